"""Backward induction over H steps: V_H = 0, and Q_t = r + γ P V_{t+1}."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._memory import check_memory
from ucbq_gym._types import Floats
from ucbq_gym.mdp.solvers.dynamics import EPSILON, Dynamics
from ucbq_gym.mdp.solvers.solution import Solution

MAX_HORIZON = 10_000_000


def evaluate(dynamics: Dynamics, policies: Sequence[NDArray[Any]], gamma: float) -> Floats:
    """``(H, S)`` values of one policy for each step."""
    check_memory("This horizon", 8 * len(policies) * len(dynamics.rewards))
    values = np.zeros((len(policies) + 1, len(dynamics.rewards)))
    for step in reversed(range(len(policies))):
        if step == len(policies) - 1 or policies[step] is not policies[step + 1]:
            chain = dynamics.under(policies[step])
        values[step] = chain.rewards[:, 0] + gamma * (chain.onward @ values[step + 1])
    return values[:-1]


def solve(dynamics: Dynamics, gamma: float, horizon: int) -> Solution:
    check_memory("This horizon", 24 * horizon * dynamics.rewards.size)
    q_values = np.empty((horizon, *dynamics.rewards.shape))
    values = np.zeros((horizon + 1, len(dynamics.rewards)))
    for step in reversed(range(horizon)):
        q_values[step] = dynamics.rewards + gamma * dynamics.expect(values[step + 1])
        values[step] = q_values[step].max(axis=1)
    gaps = values[:-1, :, None] - q_values
    gaps[gaps <= 8 * EPSILON * np.abs(values[:-1, :, None])] = 0.0
    return Solution(values[:-1], gaps.argmin(axis=2), gaps)
