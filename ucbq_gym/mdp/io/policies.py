"""Policies written in an MDP's own labels: functions of the state, dicts, and lists of names."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._checks import brief
from ucbq_gym._types import Flags, Floats
from ucbq_gym.mdp.core import Model
from ucbq_gym.mdp.solvers.policies import check_policy, tabulate


def read_policy(policy: Any, model: Model) -> NDArray[Any]:
    """Valid ``(S,)`` actions or ``(S, A)`` probabilities."""
    policy = getattr(policy, "policy", policy)
    if hasattr(policy, "to_dict") and hasattr(policy, "loc"):  # pandas: rows are found by label
        policy = _from_pandas(policy, model)
    if isinstance(policy, Mapping):
        policy = _by_label_or_number(policy.__getitem__, model)
    elif callable(policy):
        policy = _by_label_or_number(policy, model)
    elif isinstance(policy, list | tuple) and policy and isinstance(policy[0], str):
        actions = {name: index for index, name in enumerate(model.action_names or ())}
        policy = [_weights(name, actions, model.n_actions).argmax() for name in policy]
    return check_policy(policy, model.n_states, model.n_actions, model.action_mask, model.names)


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


def _by_label_or_number(function: Callable[[Any], Any], model: Model) -> NDArray[Any]:
    """Ask with the states' labels; if the function cannot use those, with their numbers."""
    numbers = range(model.n_states)
    if _has_numbers(model.states):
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
    idle, mask = idle_states(model), model.action_mask

    def row(state: int) -> Any:
        if idle[state]:  # such as a gambler with nothing left, for whom no rule need be written
            return np.arange(model.n_actions) == mask[state].argmax()
        try:
            answer = function(states[state])
        except KeyError as error:
            raise ValueError(f"The policy has no entry for {model.names.state(state)}.") from error
        try:
            return _weights(answer, actions, model.n_actions)
        except ValueError as error:
            raise ValueError(f"In {model.names.state(state)}, {error}") from None

    table = tabulate(row, range(model.n_states), model.n_actions, check_repeatable=True)
    certain = table.ndim == 2 and ((table == 1).sum(axis=1) == 1).all()
    return table.argmax(axis=1) if certain and np.count_nonzero(table) == len(table) else table


def _weights(answer: Any, actions: Mapping[Any, int], n_actions: int) -> Floats:
    """``(A,)`` probabilities, from an action, from probabilities, or from a dict of them."""
    weights = np.zeros(n_actions)
    if isinstance(answer, Mapping):
        for action, weight in answer.items():
            weights += weight * _weights(action, actions, n_actions)
        return weights
    with contextlib.suppress(KeyError, TypeError):
        weights[actions[answer]] = 1.0
        return weights
    try:
        numbers = np.asarray(answer).ravel()
    except (TypeError, ValueError, RuntimeError):
        numbers = np.array([None])
    if numbers.dtype.kind in "biuf":
        if len(numbers) == n_actions > 1:
            return numbers.astype(float)
        # Where actions are numbers of the user's own, another number is a mistake, not an index.
        known = actions if _has_numbers(actions) else {index: index for index in range(n_actions)}
        if len(numbers) == 1 and numbers.item() in known:
            weights[known[numbers.item()]] = 1.0
            return weights
        if numbers.tolist() == [1.0] * n_actions:
            return numbers.astype(float)
    raise ValueError(
        f"the policy gave {brief(answer)}, which is neither one of the actions "
        f"{brief(list(actions))} nor {n_actions} probabilities. Of a pair such as "
        "(action, state), return [0]."
    )


def _has_numbers(labels: Iterable[Hashable]) -> bool:
    return any(isinstance(label, int | float | np.number) for label in labels)
