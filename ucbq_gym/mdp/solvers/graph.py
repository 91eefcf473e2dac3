"""What is possible in an MDP, whatever the probabilities: paths, closed classes and loops."""

from typing import Any

import numpy as np

from ucbq_gym._types import Flags, Floats, Ints
from ucbq_gym.mdp.solvers.dynamics import Dynamics


def state_graph(dynamics: Dynamics, usable: Flags | None = None) -> Any:
    """Sparse ``(S, S)``, with an entry for each step that the ``usable`` pairs can take."""
    from scipy import sparse

    onward, (n_states, n_actions) = dynamics.onward, dynamics.rewards.shape
    used = np.ones(onward.nnz) if usable is None else usable.ravel().repeat(np.diff(onward.indptr))
    graph = sparse.csr_matrix(
        (used, onward.indices, onward.indptr[::n_actions]), (n_states, n_states), float, copy=True
    )
    graph.eliminate_zeros()
    graph.sum_duplicates()
    return graph


def steps_from(graph: Any, sources: Flags) -> Floats:
    """The fewest steps from any source to each state, or inf."""
    from scipy.sparse.csgraph import dijkstra

    if not sources.any():
        return np.full(len(sources), np.inf)
    return dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)


def actions_towards(dynamics: Dynamics, steps: Floats) -> Ints:
    """Of each state's actions that may bring it a step nearer, the one that does best on average.

    ``steps`` is the fewest steps to the targets. Where it is 0 or inf, any allowed action is given.
    """
    onward, shape = dynamics.onward, dynamics.rewards.shape
    capped, goes_on = np.minimum(steps, len(steps)).astype(np.int32), np.diff(onward.indptr) > 0
    nearest = np.full(onward.shape[0], len(steps))
    nearest[goes_on] = np.minimum.reduceat(capped.take(onward.indices), onward.indptr[:-1][goes_on])
    nearer = nearest.reshape(shape) < capped[:, None]
    mean = dynamics.expect(capped.astype(float)) - 2.0 * len(steps) * nearer
    return np.asarray(np.where(dynamics.allowed, mean, np.inf).argmin(axis=1))


def components(graph: Any) -> Ints:
    """The same number for states that can reach each other."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, connection="strong")[1].astype(np.int64)


def closed_classes(chain: Dynamics) -> Ints:
    """For a chain: a number for each class of states that it never leaves, and −1 elsewhere."""
    labels = components(chain.onward)
    source = labels.repeat(np.diff(chain.onward.indptr))
    leaks = np.zeros(len(labels), bool)
    leaks[source[source != labels[chain.onward.indices]]] = True
    leaks[labels[chain.ends[:, 0]]] = True
    return np.where(leaks[labels], -1, labels)


def endless_pairs(dynamics: Dynamics, usable: Flags) -> tuple[Flags, Ints]:
    """The usable pairs that can be played again and again for ever, and each state's component.

    These are the maximal end components of de Alfaro (1997).
    """
    onward, (n_states, n_actions) = dynamics.onward, dynamics.rewards.shape
    pair = np.arange(onward.shape[0]).repeat(np.diff(onward.indptr))
    state, entering = pair // n_actions, onward.T.tocsr()
    moves = np.zeros(usable.shape, bool)
    moves.flat[pair[onward.indices != state]] = True
    kept, alone = usable & ~dynamics.ends, np.zeros(n_states, bool)
    while True:
        # No loop passes through a state that cannot move on. Following that up at once spares a
        # search for components for each state of a long corridor.
        found = np.flatnonzero(~alone & ~(kept & moves).any(axis=1))
        while len(found):
            alone[found] = True
            into = entering[found].indices
            kept.flat[into[moves.flat[into]]] = False
            before = np.unique(into // n_actions)
            found = before[~alone[before] & ~(kept[before] & moves[before]).any(axis=1)]
        labels = components(state_graph(dynamics, kept))
        leaving = pair[kept.ravel()[pair] & (labels[state] != labels[onward.indices])]
        if not len(leaving):
            return kept, labels
        kept.flat[leaving] = False
