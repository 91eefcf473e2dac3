"""Policies as users give them: arrays, agents, functions of the state, and dicts."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._checks import brief, check_index
from ucbq_gym._types import Flags
from ucbq_gym.mdp.core import Model
from ucbq_gym.mdp.outcomes import as_floats
from ucbq_gym.mdp.solvers.evaluator import check_policy
from ucbq_gym.mdp.solvers.planning import check_allowed


def read_policy(policy: Any, model: Model) -> NDArray[Any]:
    """Valid ``(S,)`` actions or ``(S, A)`` probabilities."""
    policy = getattr(policy, "policy", policy)
    if hasattr(policy, "to_dict") and hasattr(policy, "loc"):  # pandas: rows are found by label
        policy = _from_pandas(policy, model)
    if isinstance(policy, Mapping):
        policy = _tabulate(policy.__getitem__, model)
    elif callable(policy):
        policy = _tabulate(policy, model)
    elif isinstance(policy, list | tuple) and policy and isinstance(policy[0], str):
        actions = {name: index for index, name in enumerate(model.action_names or ())}
        policy = [_choice(name, actions, model.n_actions) for name in policy]
    checked = check_policy(policy, model.n_states, model.n_actions)
    check_allowed(checked, model.action_mask, model.names)
    return checked


def read_policies(policy: Any, model: Model, horizon: int) -> list[NDArray[Any]]:
    """One policy for each step, from one for all or an array with a first axis of steps."""
    policy = getattr(policy, "policy", policy)
    if isinstance(policy, np.ndarray | list | tuple) and np.ndim(policy) > 1:
        array = np.asarray(policy)
        stationary = array.shape == (model.n_states, model.n_actions)
        # If H = S = A, the shape does not tell actions for each step from probabilities.
        if stationary and array.shape == (horizon, model.n_states):
            stationary = array.dtype.kind not in "iu"
        if not stationary:
            if len(array) != horizon:
                raise ValueError(
                    f"With horizon={horizon}, the policy must have shape (S,) or (S, A), or "
                    f"({horizon}, S) or ({horizon}, S, A) if it changes; got {array.shape}."
                )
            return [read_policy(step, model) for step in array]
    return [read_policy(policy, model)] * horizon


def idle_states(model: Model) -> Flags:
    """States in which every action ends the episode and pays 0."""
    outcomes = model.outcomes
    if not model.terminates:
        return np.zeros(model.n_states, bool)
    idle = outcomes.terminated & (outcomes.reward == 0)
    return np.logical_and.reduceat(idle, outcomes.offsets[: -1 : model.n_actions])


def _from_pandas(table: Any, model: Model) -> Any:
    if table.ndim == 1:
        return table.to_dict()
    known = {*model.actions, *range(model.n_actions)} >= set(table.columns)
    return (
        table.to_dict("index") if known else dict(zip(table.index, table.to_numpy(), strict=True))
    )


def _tabulate(function: Callable[[Any], Any], model: Model) -> NDArray[Any]:
    """Ask with the states' labels; if the function cannot use those, with their numbers."""
    numbers = range(model.n_states)
    if any(isinstance(label, int | float | np.number) for label in model.states):
        return _ask(function, model.states, model)
    try:
        by_label = _ask(function, model.states, model)
    except Exception as error:
        try:
            return _ask(function, numbers, model)
        except Exception:
            raise error from None
    asked = by_label[~idle_states(model)]
    if (asked != asked[:1]).any():
        return by_label
    try:  # a test such as `state == 3` fails on no name, and matches none
        return _ask(function, numbers, model)
    except Exception:
        return by_label


def _ask(function: Callable[[Any], Any], states: Sequence[Hashable], model: Model) -> NDArray[Any]:
    actions = {label: index for index, label in enumerate(model.actions)}
    choices: list[Any] = model.action_mask.argmax(axis=1).tolist()
    for state in np.flatnonzero(~idle_states(model)).tolist():
        try:
            answer = function(states[state])
        except KeyError as error:
            raise ValueError(f"The policy has no entry for {model.names.state(state)}.") from error
        try:
            choices[state] = _choice(answer, actions, model.n_actions)
        except ValueError as error:
            raise ValueError(f"In {model.names.state(state)}: {error}") from None
    if all(isinstance(choice, int) for choice in choices):
        return np.array(choices)
    weights = np.zeros((model.n_states, model.n_actions))
    for row, choice in zip(weights, choices, strict=True):
        if isinstance(choice, int):
            row[choice] = 1.0
        else:
            row[:] = choice
    return weights


def _choice(answer: Any, actions: Mapping[Any, int], n_actions: int) -> Any:
    """An action's index, or ``(A,)`` probabilities."""
    if isinstance(answer, np.ndarray) and answer.ndim == 0:
        answer = answer.item()
    if isinstance(answer, Mapping):
        weights = np.zeros(n_actions)
        for action, weight in answer.items():
            weights[_choice(action, actions, n_actions)] += weight
        return weights
    if isinstance(answer, Hashable) and _is_key(answer, actions):
        return actions[answer]
    # Where actions are numbers of the user's own, another number is a mistake and not an index.
    numbered = any(isinstance(label, int | float | np.number) for label in actions)
    if isinstance(answer, int | np.integer | np.bool_) and not numbered:
        return check_index("the policy's action", int(answer), 0, n_actions)
    if isinstance(answer, list | tuple | np.ndarray) and len(answer) == n_actions:
        return as_floats("the policy's probabilities", answer)
    raise ValueError(
        f"the policy gave {brief(answer)}, which is neither one of the actions "
        f"{brief(list(actions))} nor {n_actions} probabilities."
    )


def _is_key(answer: Any, actions: Mapping[Any, int]) -> bool:
    try:
        return answer in actions
    except TypeError:  # a tuple that holds an array
        return False
