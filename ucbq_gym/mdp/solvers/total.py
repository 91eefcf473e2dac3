"""Undiscounted planning: the expected total reward until the episode ends.

A policy's total is finite if play surely ends, or settles in a loop that pays nothing. `solve`
is policy iteration among such policies, in which a state of a free loop may also rest, for 0.
An action changes only for a strictly better one. So a loop that merely ties is never entered, and
the policy achieves its values; and a loop that is entered gains on every round, without bound.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._types import Flags, Floats, Ints
from ucbq_gym.mdp.outcomes import Names
from ucbq_gym.mdp.solvers.dynamics import Dynamics, PrecisionError, sum_until_exit
from ucbq_gym.mdp.solvers.graph import (
    actions_towards,
    closed_classes,
    endless_pairs,
    state_graph,
    steps_from,
)
from ucbq_gym.mdp.solvers.solution import Solution

_NOISE = 1e-13  # relative to the terms of a backup
_CURE = "Use a gamma below 1, or horizon=."


def evaluate(dynamics: Dynamics, policy: NDArray[Any], names: Names) -> Floats:
    chain = dynamics.under(policy)
    endless, rewards = closed_classes(chain) >= 0, chain.rewards[:, 0]
    if (paid := endless & (rewards != 0)).any():
        raise ValueError(
            f"With gamma=1 this policy's total reward is unbounded or has no limit: from "
            f"{names.state(int(paid.argmax()))} it never ends the episode, and is paid "
            f"{rewards[paid][0]:g} there again and again. {_CURE}"
        )
    return sum_until_exit(chain.onward, ~endless, rewards)


def solve(dynamics: Dynamics, guess: Ints, names: Names) -> Solution:
    """``guess`` is any policy. A good one saves rounds, and avoids those that are slow to end."""
    free, loops = endless_pairs(dynamics, dynamics.rewards == 0)
    may_rest, states = np.asarray(free.any(axis=1)), np.arange(len(guess))
    policy, resting = _finite_policy(dynamics, may_rest, names)
    stuck = _never_ending(dynamics, guess, resting)
    trapped = np.isfinite(steps_from(dynamics.under(guess).onward.T, stuck))
    try:
        values = _values(dynamics, hoped := np.where(trapped, policy, guess), resting)
        policy = hoped
    except PrecisionError:  # patient play can be slow where direct play is not
        values = _values(dynamics, policy, resting)
    seen = set()
    while True:
        q_values = dynamics.rewards + dynamics.expect(values)
        sizes = np.where(dynamics.allowed, np.abs(dynamics.rewards), 0) + dynamics.expect(
            abs(values)
        )
        noise = _NOISE * sizes.max(axis=1)
        best = q_values.max(axis=1)
        rests = may_rest & (best < 0)
        rise = np.where(rests, 0.0, best) - np.where(resting, 0.0, q_values[states, policy])
        change = rise > noise
        while change.any():
            new = (
                np.where(change, q_values.argmax(axis=1), policy),
                np.where(change, rests, resting),
            )
            if not (looping := _never_ending(dynamics, *new) & change).any():
                break
            paid = dynamics.rewards[states, new[0]][_never_ending(dynamics, *new)]
            if paid.any() and ((paid >= 0).all() or (rise > 1e4 * noise)[looping].any()):
                state = int(np.where(looping, rise, 0).argmax())
                pair = names.pair(state, new[0][state])
                raise ValueError(
                    f"With gamma=1 the optimal value is unbounded: {pair} is part of a loop "
                    f"that gains reward for ever. {_CURE}"
                )
            change &= ~looping  # a tie, but for rounding
        if not change.any() or (key := hash((new[0].tobytes(), new[1].tobytes()))) in seen:
            break
        seen.add(key)
        policy, resting = new
        values = _values(dynamics, policy, resting)

    gaps = np.maximum(best, values)[:, None] - q_values
    gaps[gaps <= 2 * noise[:, None]] = 0.0
    settled = may_rest & np.isin(loops, loops[resting])
    policy = np.where(settled, free.argmax(axis=1), policy)
    gaps[states, policy] = 0.0
    _refuse_swings(dynamics, gaps == 0, values < -1e-9 * sizes.max(), names)
    return Solution(values, policy, gaps)


def _finite_policy(dynamics: Dynamics, may_rest: Flags, names: Names) -> tuple[Ints, Flags]:
    """Head for the end of the episode, or where there is no way to it, for a free loop."""
    backward, exits = state_graph(dynamics).T.tocsr(), np.asarray(dynamics.ends.any(axis=1))
    to_end = steps_from(backward, exits)
    endless = np.isinf(to_end)
    resting = may_rest & endless
    to_rest = steps_from(backward, resting)
    if (lost := endless & np.isinf(to_rest)).any():
        raise ValueError(
            f"With gamma=1 the values are unbounded or have no limit: from "
            f"{names.state(int(lost.argmax()))}, no policy ends the episode or stops being paid. "
            f"{_CURE} If episodes do end, say where with terminal=."
        )
    policy = np.where(endless, *(actions_towards(dynamics, steps) for steps in (to_rest, to_end)))
    going_on = np.where(dynamics.ends, dynamics.expect(np.ones(len(exits))), np.inf)
    return np.where(exits, going_on.argmin(axis=1), policy), resting


def _never_ending(dynamics: Dynamics, policy: Ints, resting: Flags) -> Flags:
    chain = dynamics.under(policy)
    return closed_classes(chain._replace(ends=chain.ends | resting[:, None])) >= 0


def _values(dynamics: Dynamics, policy: Ints, resting: Flags) -> Floats:
    chain = dynamics.under(policy)
    # Exact zeros, since rounding errors about 0 would pass for differences between actions.
    pays = np.isfinite(steps_from(chain.onward.T, ~resting & (chain.rewards[:, 0] != 0)))
    return sum_until_exit(chain.onward, pays & ~resting, chain.rewards[:, 0])


def _refuse_swings(dynamics: Dynamics, optimal: Flags, losing: Flags, names: Names) -> None:
    """Gains and losses that cancel round a loop could put off a loss for ever."""
    if losing.any() and (swings := endless_pairs(dynamics, optimal)[0].any(axis=1) & losing).any():
        raise ValueError(
            f"With gamma=1 the optimal value has no limit: {names.state(int(swings.argmax()))} is "
            f"on a loop whose rewards cancel, and staying on it may beat ending. {_CURE}"
        )
