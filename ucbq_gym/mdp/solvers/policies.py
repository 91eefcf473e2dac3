"""Policies as users give them, checked and brought into one of two forms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._checks import brief
from ucbq_gym._types import Flags
from ucbq_gym.mdp.outcomes import Names, as_floats, as_indices

POLICY_SUM_TOLERANCE = 1e-5  # admits float32


def check_policy(
    policy: Any,
    n_states: int,
    n_actions: int,
    action_mask: Flags | None = None,
    names: Names | None = None,
) -> NDArray[Any]:
    """Return a fresh ``(S,)`` int64 array of actions or ``(S, A)`` array of probabilities.

    Args:
        policy: such an array, an agent that has one as ``policy``, or a function of the state.
        action_mask: the pairs that the policy may put weight on.
    """
    if not isinstance(policy, np.ndarray):
        policy = getattr(policy, "policy", policy)
        if callable(policy):
            policy = tabulate(policy, range(n_states), n_actions, check_repeatable=True)
    array = np.asarray(policy) if isinstance(policy, np.ndarray) else as_floats("policy", policy)
    if array.shape == (n_states,):
        checked = as_indices("action of the policy", array, n_actions).astype(np.int64)
    elif array.shape == (n_states, n_actions):
        checked = _normalised(as_floats("policy", array))
    else:
        raise ValueError(
            f"The policy must have shape ({n_states},) for actions or ({n_states}, {n_actions}) "
            f"for probabilities, got {array.shape}. Is it meant for an MDP of another size?"
        )
    if action_mask is not None:
        check_allowed(checked, action_mask, names)
    return checked


def check_allowed(
    policy: NDArray[Any], action_mask: Flags, names: Names | None, states: Any = None
) -> None:
    """Refuse a policy, or its rows for the given ``states``, with weight on a forbidden pair."""
    states = np.arange(len(policy)) if states is None else states
    if policy.ndim == 1:
        rows = np.flatnonzero(~action_mask[states, policy])
        actions = policy[rows]
    else:
        rows, actions = np.nonzero((policy > 0) & ~action_mask[states])
    if len(rows):
        pair = (names or Names(None, None)).pair(int(states[rows[0]]), int(actions[0]))
        raise ValueError(
            f"The policy plays {pair}, which is not allowed. In every state, visited or not, it "
            "must keep to the actions of mdp.action_mask."
        )


def tabulate(
    function: Callable[[Any], Any],
    observations: range,
    n_actions: int,
    *,
    action_start: int = 0,
    batched: bool = False,
    check_repeatable: bool = False,
) -> NDArray[Any]:
    """Ask ``function`` for each observation's action or probabilities. The result is unchecked.

    Args:
        batched: whether it takes an array of observations, and answers for all at once.
        check_repeatable: ask again, to catch a function that draws its action at random.
    """

    def ask() -> NDArray[Any]:
        if batched:
            return _numbers(function(np.array(observations)), "all observations")
        answers = [_numbers(function(obs), f"observation {obs}").ravel() for obs in observations]
        if len({answer.size for answer in answers}) > 1:
            raise ValueError(
                "The policy function gave an action for some observations and probabilities for "
                "others. Return the same form for all."
            )
        return np.array(answers)

    table, n_states = ask(), len(observations)
    if table.shape not in ((n_states,), (n_states, 1), (n_states, n_actions)):
        raise ValueError(
            f"The policy function must give one action or {n_actions} probabilities for each of "
            f"{n_states} observations, but its answers have shape {table.shape}."
        )
    # A small table could repeat by chance, so it is asked for more often.
    for _ in range(-(-200 // n_states) if check_repeatable else 0):
        if not np.allclose(table, ask(), rtol=0, atol=1e-6, equal_nan=True):
            raise ValueError(
                "The policy function gave different answers for the same observation. If it draws "
                "an action at random, return the probabilities that it draws from."
            )
    is_probability = n_actions == 1 and table.ndim == 2 and (table != action_start).any()
    return table if table.size > n_states or is_probability else table.ravel() - action_start


def _numbers(answer: Any, asked: str) -> NDArray[Any]:
    try:
        array = np.array(np.asarray(answer))  # a copy, since a function may reuse one buffer
        if array.dtype.kind in "biuf":
            return array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(
        f"For {asked}, the policy function returned {brief(answer)}. It must return an action or "
        "probabilities, and nothing else: take [0] of a pair such as (action, state), and "
        ".detach() of a tensor."
    )


def _normalised(array: NDArray[Any]) -> NDArray[Any]:
    sums = np.einsum("sa->s", array)  # several times faster than `sum` on short rows
    if not (array.min() >= 0 and np.abs(sums - 1).max() <= POLICY_SUM_TOLERANCE):
        valid = (array >= 0).all(axis=1) & (np.abs(sums - 1) <= POLICY_SUM_TOLERANCE)
        state = int(valid.argmin())
        raise ValueError(
            f"The policy's row for state {state} is {brief(array[state].tolist())}, with sum "
            f"{sums[state]:.6g}; probabilities must be non-negative and sum to 1."
        )
    return np.ascontiguousarray(array / sums[:, None])
