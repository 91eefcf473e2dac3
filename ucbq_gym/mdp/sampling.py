"""Inverse-CDF tables, shared by `FiniteMDPEnv` and the compiled loop so that their runs agree."""

from typing import NamedTuple

import numpy as np

from ucbq_gym._compile import inlined
from ucbq_gym._types import Floats, Ints
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.mdp.outcomes import Outcomes

SHORT_ROW = 8


class Cumulative(NamedTuple):
    """A uniform draw selects the first entry that exceeds it, or else the last."""

    outcomes: Floats  # running sums within each pair; read them through `pick_outcome`
    starts: Floats
    start_states: Ints


def cumulative(mdp: FiniteMDP) -> Cumulative:
    offsets = mdp.outcomes.offsets
    sums = mdp.outcomes.probability.copy()
    lengths = np.diff(offsets)
    for length in np.unique(lengths[lengths > 1]):
        entries = offsets[:-1][lengths == length, None] + np.arange(length)
        sums[entries] = sums[entries].cumsum(axis=1)
    start_states = np.flatnonzero(mdp.start)
    return Cumulative(sums, mdp.start[start_states].cumsum(), start_states)


@inlined
def pick(sums: Floats, low: int, high: int, draw: float) -> int:
    """The first index in ``low..high`` whose running sum exceeds ``draw``, or else ``high``."""
    while high - low > SHORT_ROW:
        middle = (low + high) // 2
        if sums[middle] > draw:
            high = middle
        else:
            low = middle + 1
    chosen = low
    for index in range(low, high):  # counting has no branch to mispredict
        chosen += sums[np.uint64(index)] <= draw
    return chosen


@inlined
def pick_outcome(outcomes: Outcomes, sums: Floats, pair: int, draw: float) -> int:
    """The entry of ``outcomes`` that a uniform ``draw`` selects for an allowed pair."""
    low, high = outcomes.offsets[pair], outcomes.offsets[pair + 1] - 1
    if len(sums):
        return pick(sums, low, high, draw)
    chosen, total = low, 0.0
    for index in range(low, high):
        total += outcomes.probability[np.uint64(index)]
        chosen += total <= draw
    return int(chosen)
