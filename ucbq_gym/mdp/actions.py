"""Which actions each state allows, and which states end an episode."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ucbq_gym._checks import brief
from ucbq_gym._types import Flags, Ints
from ucbq_gym._warn import warn
from ucbq_gym.mdp.outcomes import Columns, Names, OutcomeError, Outcomes, as_flags, as_indices

# A sign or a decimal point is part of a number: "move -1" is not "move 1", nor "1.5" "15".
_WORD = re.compile(r"(?:(?<![^\W_])-|\+)?\d+(?:\.\d+)?|[^\W\d_]|[<>=≤≥%$€£¥←-⇿]")


def read_terminal(terminal: Any, n_states: int, names: Names) -> Flags:
    """``(S,)`` flags, from flags or from one or more states, by index or name."""
    ends = np.zeros(n_states, bool)
    if terminal is None or terminal is False:
        return ends
    if isinstance(terminal, Mapping):
        terminal = [state for state, flag in terminal.items() if flag]
    several = isinstance(terminal, Iterable) and not isinstance(terminal, str)
    given = list(terminal) if several and getattr(terminal, "shape", None) != () else [terminal]
    if any(isinstance(state, str) for state in given):
        index = {name: place for place, name in enumerate(names.states or ())}
        if unknown := [state for state in given if str(state) not in index]:
            raise ValueError(f"terminal has {brief(unknown[0])}, which is not the name of a state.")
        given = [index[str(state)] for state in given]
    # Read as indices, S zeros and ones would repeat a state or end the episode everywhere.
    elif np.asarray(given).dtype == bool or (len(given) == n_states and np.max(given) <= 1):
        if np.shape(given) != (n_states,):
            raise ValueError(
                f"terminal must list states, or hold a flag for each of the {n_states}; "
                f"got {brief(terminal)}."
            )
        return as_flags("terminal flag", given)
    ends[as_indices("terminal state", given, n_states)] = True
    return ends


def allowed_pairs(
    columns: Columns, action_mask: Flags | None, ends: Flags, shape: tuple[int, int], names: Names
) -> Flags:
    """The ``(S, A)`` mask. Without one, pairs that have no outcomes are forbidden, with a warning.

    A reward of −inf forbids its pair in either case.
    """
    listed = np.zeros(shape, bool)
    listed[columns.state, columns.action] = True
    allowed = listed.copy() if action_mask is None else _check_mask(action_mask, shape)
    if (infinite := np.isneginf(columns.reward)).any():
        finite = np.zeros(shape, bool)
        some = ~infinite & (columns.probability != 0)
        finite[columns.state[some], columns.action[some]] = True
        # −inf on a transition that cannot happen says nothing of the others.
        infinite &= (columns.probability != 0) | ~finite[columns.state, columns.action]
        allowed[columns.state[infinite], columns.action[infinite]] = False
    stuck = ~allowed.any(axis=1)
    if (stuck & ~ends).any():
        state = int((stuck & ~ends).argmax())
        raise OutcomeError(
            f"The {names.state(state)} has no allowed action. Give it one, or if episodes end "
            "there, mark it as terminal.",
            np.flatnonzero(columns.state == state)[:1].tolist(),
        )
    allowed[stuck] = True
    missing = ~listed & ~ends[:, None]
    if action_mask is not None and (missing & allowed).any():
        raise OutcomeError(
            f"No transitions are given for {names.pair(*np.argwhere(missing & allowed)[0])}. "
            "Give them, or mark that action as not allowed.",
            np.flatnonzero(columns.state == np.argwhere(missing & allowed)[0, 0])[:1].tolist(),
        )
    if action_mask is None and missing.any():
        refuse_lookalikes(
            columns.state, columns.action, names, "If both are meant, pass action_mask=."
        )
        warn(f"{describe_missing(missing, listed, names)} If that is meant, pass action_mask=.")
    return allowed


def describe_missing(missing: Flags, listed: Flags, names: Names) -> str:
    """Names the rarest action and the state with the fewest, since a misspelt name is rare."""
    action = int(missing.sum(axis=0).argmax())
    state = int(missing.sum(axis=1).argmax())
    return (
        f"The states' action sets differ: {int(missing.sum()):,} of {missing.size:,} state-action "
        "pairs have no transitions, and are taken as not allowed. Check for a misspelt name: "
        f"{names.action(action)} is in only {listed[:, action].sum():,} of {len(listed):,} "
        f"states, and {names.state(state)} has only {listed[state].sum():,} of "
        f"{listed.shape[1]:,} actions."
    )


def refuse_lookalikes(states: Any, actions: Any, names: Names, otherwise: str) -> None:
    """Where pairs may be missing, a misspelt name would pass for a new state or action."""
    for kind, texts, column in (
        ("action", names.actions, actions),
        ("state", names.states, states),
    ):
        first: dict[str, int] = {}
        for index, text in enumerate(texts or ()):
            other = first.setdefault(_plain(text), index)
            if other != index and texts:
                uses = [np.flatnonzero(column == each) for each in (index, other)]
                raise OutcomeError(
                    f"The {kind} {brief(text)} and the {kind} {brief(texts[other])} differ only by "
                    "case, spacing or punctuation, and some state-action pairs are missing. "
                    f"Spell them alike. {otherwise}",
                    min(uses, key=len)[:1].tolist(),
                )


def end_episodes(columns: Columns, ends: Flags, allowed: Flags, names: Names) -> Columns:
    """Make entry into ``ends`` terminate, and let those states pay nothing more."""
    if not ends.any():
        return columns
    inside = ends[columns.state]
    happens = allowed[columns.state, columns.action] & (columns.probability > 0)
    pays = inside & happens & np.isfinite(columns.reward) & (columns.reward != 0)
    # A reward that other states pay too is a step cost filled in everywhere, not a prize.
    pays[pays] = ~np.isin(columns.reward[pays], columns.reward[happens & ~inside])
    if pays.any():
        index = int(pays.argmax())
        warn(
            f"The terminal {names.state(int(columns.state[index]))} pays "
            f"{columns.reward[index]:g}, which is never collected: the episode ends on entry. To "
            "count it, pay it on the transitions into that state."
        )
    state, action = np.nonzero(ends[:, None] & allowed)
    loops = (state, action, state, np.ones(len(state)), np.zeros(len(state)), ends[state])
    ending = columns._replace(terminated=columns.terminated | ends[columns.next_state])
    kept = ending._replace(
        # Left in place, so that the positions of outcomes still tell a reader their lines.
        probability=np.where(inside, 0.0, columns.probability)
    )
    return Columns(*(np.concatenate(parts) for parts in zip(kept, loops, strict=True)))


def absorbing_states(outcomes: Outcomes, n_actions: int) -> Ints:
    """States that no action leaves, ends or is paid in, as array models write an episode's end."""
    bounds = outcomes.offsets[::n_actions]
    first = bounds[:-1]
    states = np.flatnonzero(outcomes.next_state[first] == np.arange(len(first)))
    lengths = bounds[states + 1] - bounds[states]
    entry = np.arange(lengths.sum()) + (bounds[states] - lengths.cumsum() + lengths).repeat(lengths)
    owner = states.repeat(lengths)
    moves = (outcomes.next_state[entry] != owner) | outcomes.terminated[entry]
    return np.setdiff1d(states, owner[moves | (outcomes.reward[entry] != 0)])


def _check_mask(mask: Flags, shape: tuple[int, int]) -> Flags:
    if mask.shape != shape:
        raise ValueError(
            f"action_mask must have shape {shape}, a flag for each state and action in any "
            f"layout, got {mask.shape}."
        )
    return mask.copy()


def _plain(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).replace("−", "-").casefold()
    # Numbers stay apart, so that "(1, 11)" is not "(11, 1)".
    words = [f"{word} " if word[-1].isdigit() else word for word in _WORD.findall(text)]
    signs = re.sub(r"[\w\s]", "", text) if re.search(r"(^|\w)[-+]+$|^\W+$", text) else ""
    return "".join(words) + signs
