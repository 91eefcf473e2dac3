"""Transition and reward arrays, dense or SciPy-sparse, in three libraries' axis orders."""

from typing import Any, NamedTuple

import numpy as np

from ucbq_gym._checks import check_choice
from ucbq_gym._memory import check_memory
from ucbq_gym._types import Floats
from ucbq_gym.mdp.outcomes import Outcomes, as_floats, check_size

LAYOUTS = {
    "ucbq": "transitions[s, a, s'] of shape (S, A, S), or sparse (S·A, S)",
    "quantecon": "Q[s, a, s'] of shape (S, A, S), or sparse (S·A, S)",
    "mdptoolbox": "P[a, s, s'] of shape (A, S, S), or a list of A sparse (S, S) matrices",
    "matrix-mdp": "p[s', s, a] of shape (S, S, A)",
}
_TO_OUR_AXES = {"mdptoolbox": (1, 0, 2), "matrix-mdp": (1, 2, 0)}


class _Table(NamedTuple):
    """An ``[s, a, s']`` table as a dense or sparse matrix, with row ``s * A + a``."""

    matrix: Any
    n_states: int
    n_actions: int


def read_arrays(transitions: Any, rewards: Any, layout: str) -> dict[str, Any]:
    """Return the arguments of `FiniteMDP.from_outcomes`."""
    check_choice("layout", layout, LAYOUTS)
    matrix, n_states, n_actions = _read_table("transitions", transitions, layout)
    check_size(n_states, n_actions)
    pair, next_state = matrix.nonzero()
    probability = _entries(matrix, pair, next_state)
    ends = np.zeros(n_states, bool)
    if layout == "matrix-mdp":  # a state with no way out is terminal
        ends[np.setdiff1d(np.arange(n_states), pair // n_actions)] = True
        idle = np.flatnonzero(ends.repeat(n_actions))
        pair, next_state = np.append(pair, idle), np.append(next_state, idle // n_actions)
        probability = np.append(probability, np.ones(len(idle)))
    # A pair with no transitions gets an empty one, so that its -inf reward is reported as such.
    empty = np.flatnonzero(np.bincount(pair, minlength=n_states * n_actions) == 0)
    pair, next_state = np.append(pair, empty), np.append(next_state, np.zeros_like(empty))
    state, action = np.divmod(pair, n_actions)
    reward = _read_rewards(rewards, layout, (n_states, n_actions), pair, next_state)
    return {
        "state": state,
        "action": action,
        "next_state": next_state,
        "probability": np.append(probability, np.zeros(len(empty))),
        "reward": np.where(ends[state], 0.0, reward),
        "terminated": ends[next_state],
        "n_states": n_states,
        "n_actions": n_actions,
    }


def write_arrays(
    outcomes: Outcomes, n_actions: int, layout: str, as_sparse: bool
) -> tuple[Any, Floats]:
    from scipy import sparse

    check_choice("layout", layout, [name for name in LAYOUTS if name != "matrix-mdp"])
    pair, n_pairs = outcomes.pairs(), len(outcomes.offsets) - 1
    n_states, probability = n_pairs // n_actions, outcomes.probability
    means = np.bincount(pair, probability * outcomes.reward)
    next_state = np.where(outcomes.terminated, n_states, outcomes.next_state)
    if outcomes.terminated.any():
        pair = np.append(pair, n_pairs + np.arange(n_actions))
        next_state = np.append(next_state, np.full(n_actions, n_states))
        probability = np.append(probability, np.ones(n_actions))
        means, n_states = np.append(means, np.zeros(n_actions)), n_states + 1
    matrix = sparse.csr_matrix((probability, (pair, next_state)), (len(means), n_states))
    rewards = means.reshape(n_states, n_actions).astype(float)
    if as_sparse:
        by_action = layout == "mdptoolbox"
        return [matrix[a::n_actions] for a in range(n_actions)] if by_action else matrix, rewards
    check_memory("Without sparse=True, the transition array", 8 * len(means) * n_states)
    dense = matrix.toarray().reshape(n_states, n_actions, n_states)
    return dense.transpose(_TO_OUR_AXES.get(layout, (0, 1, 2))), rewards


def _read_table(name: str, table: Any, layout: str) -> _Table:
    from scipy import sparse

    shape: Any
    if _is_sparse_list(table):
        shape = f"a list of sparse matrices of shapes {[np.shape(part) for part in table]}"
        n_states, n_actions = np.shape(table[0])[0], len(table)
        if layout == "mdptoolbox" and all(np.shape(p) == (n_states, n_states) for p in table):
            rows = np.arange(n_actions * n_states).reshape(n_actions, n_states).T.ravel()
            stacked = sparse.vstack([sparse.csr_matrix(part) for part in table], format="csr")
            return _Table(stacked[rows], n_states, n_actions)
    elif _is_sparse(table):
        shape, n_states = f"sparse shape {table.shape}", table.shape[-1]
        if layout in ("ucbq", "quantecon") and 0 not in table.shape:
            if table.ndim == 3 and table.shape[0] == n_states:
                table = table.reshape((-1, n_states))
            if table.ndim == 2 and table.shape[0] % n_states == 0:
                matrix = sparse.csr_matrix(table, copy=True)
                matrix.sum_duplicates()
                return _Table(matrix, n_states, table.shape[0] // n_states)
    else:
        array = as_floats(name, table)
        shape = f"shape {array.shape}"
        if array.ndim == 3 and array.size:
            array = array.transpose(_TO_OUR_AXES.get(layout, (0, 1, 2)))
            if array.shape[0] == array.shape[2]:
                return _Table(array.reshape(-1, len(array)), len(array), array.shape[1])
    raise ValueError(
        f"{name} has {shape}, but layout={layout!r} expects {LAYOUTS[layout]}. The axis order is "
        f"never guessed; the layouts are {', '.join(LAYOUTS)}."
    )


def _read_rewards(
    rewards: Any, layout: str, shape: tuple[int, int], pair: Any, next_state: Any
) -> Floats:
    if _is_sparse(rewards) and rewards.shape == shape:
        rewards = rewards.toarray()
    if not _is_sparse(rewards) and not _is_sparse_list(rewards):
        rewards = as_floats("rewards", rewards)
        if rewards.shape == shape or (layout == "quantecon" and rewards.shape == (np.prod(shape),)):
            return rewards.ravel()[pair]  # type: ignore[no-any-return]
        if layout == "mdptoolbox" and rewards.shape == shape[:1]:
            return rewards[pair // shape[1]]  # type: ignore[no-any-return]
    if np.ndim(rewards) == 3 or not isinstance(rewards, np.ndarray) or rewards.dtype == object:
        table = _read_table("rewards", rewards, layout)
        if table[1:] == shape:
            return _entries(table.matrix, pair, next_state)
    raise ValueError(
        f"rewards has shape {np.shape(rewards)}, but the transitions have {shape[0]} states and "
        f"{shape[1]} actions. Give it the shape {shape}, or that of the transitions."
    )


def _entries(matrix: Any, rows: Any, columns: Any) -> Floats:
    return as_floats("Each array", matrix[rows, columns]).ravel() if len(rows) else np.empty(0)


def _is_sparse(table: Any) -> bool:
    from scipy import sparse

    return bool(sparse.issparse(table))


def _is_sparse_list(table: Any) -> bool:
    listed = isinstance(table, list | tuple) or (
        isinstance(table, np.ndarray) and table.dtype == object and table.ndim == 1
    )
    return listed and any(_is_sparse(part) for part in table)
