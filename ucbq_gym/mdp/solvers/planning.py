"""Optimal values and policy values of a known MDP.

With mean rewards r and P the probabilities of going on without termination,

    V^π = r_π + γ P_π V^π,      Q*(s, a) = r(s, a) + γ P(s, a) V*,      V*(s) = max_a Q*(s, a).

`solve` is policy iteration that evaluates early policies roughly. It stops on the Bellman
residual, not on a repeated policy, so tied actions cannot keep it going. Rewards are first
centred and scaled, which makes accuracy relative to their span whatever their offset.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ucbq_gym._compile import compiled, inlined
from ucbq_gym._types import Floats, Ints
from ucbq_gym.mdp.outcomes import Outcomes
from ucbq_gym.mdp.solvers.chain import INVERSE, ROUNDING, SWEEPS
from ucbq_gym.mdp.solvers.evaluator import PolicyEvaluator, check_policy

RESIDUAL = 1e-11  # values are within RESIDUAL × reward span / (1 − γ)
LOOKAHEAD_SWEEPS = 30


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of an MDP, in its reward units.

    Attributes:
        values: V*, shape ``(S,)``.
        q_values: Q*, shape ``(S, A)``.
        policy: the first optimal action of each state, shape ``(S,)``.
        action_gaps: V* − Q*, shape ``(S, A)``; exactly 0 for optimal actions.
    """

    values: Floats
    q_values: Floats
    policy: Ints
    action_gaps: Floats


class _Rewards(NamedTuple):
    """Mean rewards, as ``offset + scale * unit``."""

    unit: Floats
    offset: float
    scale: float

    def restore(self, values: Floats, gamma: float) -> Floats:
        return values * self.scale + self.offset / (1 - gamma)


def evaluate(outcomes: Outcomes, n_actions: int, policy: ArrayLike, gamma: float) -> Floats:
    rewards = _mean_rewards(outcomes, n_actions)
    checked = check_policy(policy, *rewards.unit.shape)
    evaluator = PolicyEvaluator(
        outcomes, rewards.unit, gamma, mixed=checked.ndim == 2, tolerance=RESIDUAL
    )
    return rewards.restore(evaluator.evaluate(checked), gamma)


def solve(outcomes: Outcomes, n_actions: int, gamma: float) -> Solution:
    rewards = _mean_rewards(outcomes, n_actions)
    q_values = _optimal_q_values(outcomes, rewards.unit, gamma)
    values = q_values.max(axis=1)
    gaps = values[:, None] - q_values
    gaps[gaps <= 2 * ROUNDING * np.abs(values)[:, None]] = 0.0
    return Solution(
        rewards.restore(values, gamma),
        rewards.restore(q_values, gamma),
        gaps.argmin(axis=1),
        gaps * rewards.scale,
    )


def _optimal_q_values(outcomes: Outcomes, rewards: Floats, gamma: float) -> Floats:
    q_values, policy = np.empty_like(rewards), rewards.argmax(axis=1)
    if outcomes.terminated.any():
        # Where optimal play ends surely within a few steps, sweeps from below reach V* exactly.
        values = np.full(len(rewards), min(rewards.min(), 0.0) / (1 - gamma))
        _look_ahead(outcomes, rewards, gamma, values, LOOKAHEAD_SWEEPS)
        _improve(outcomes, rewards, gamma, values, q_values, policy)
        if np.array_equal(q_values.max(axis=1), values):
            return q_values
    evaluator = PolicyEvaluator(outcomes, rewards, gamma, mixed=False, tolerance=RESIDUAL)
    tolerance, seen = 0.05, set()
    while True:
        evaluator.chain.status["tolerance"] = tolerance if evaluator.method == SWEEPS else RESIDUAL
        evaluator.chain.status["solved"] = False
        values = evaluator.evaluate(policy)
        exact = evaluator.method != SWEEPS or tolerance <= RESIDUAL
        # Rounding can make tied policies take turns for ever; meeting one again ends that.
        repeated = exact and (key := hash(policy.tobytes())) in seen
        if exact:
            seen.add(key)
        gain = _improve(outcomes, rewards, gamma, values, q_values, policy)
        if repeated or (exact and gain <= (0.0 if evaluator.method == INVERSE else RESIDUAL)):
            return q_values
        tolerance = max(RESIDUAL, min(tolerance, 0.1 * gain * min(gain, 1.0)))
        if evaluator.method != SWEEPS:
            # Policy iteration spreads news by one state a round; these sweeps carry it across.
            ahead = values.copy()
            _look_ahead(outcomes, rewards, gamma, ahead, LOOKAHEAD_SWEEPS)
            _improve(outcomes, rewards, gamma, ahead, q_values, policy)


def _mean_rewards(outcomes: Outcomes, n_actions: int) -> _Rewards:
    # The absorbing state pays 0, so rewards cannot be shifted where episodes end.
    offset = 0.0 if outcomes.terminated.any() else float(outcomes.reward.min())
    means = np.empty(len(outcomes.offsets) - 1)
    _average(outcomes, offset, means)
    # A power of two scales without rounding.
    scale = float(np.ldexp(1.0, np.frexp(np.abs(means).max())[1] - 1))
    return _Rewards((means / scale).reshape(-1, n_actions), offset, scale)


@compiled
def _average(outcomes: Outcomes, offset: float, means: Floats) -> None:
    for pair in range(len(means)):
        total = 0.0
        for entry in range(outcomes.offsets[pair], outcomes.offsets[pair + 1]):
            total += outcomes.probability[entry] * (outcomes.reward[entry] - offset)
        means[pair] = total


@inlined
def _expected_value(outcomes: Outcomes, pair: int, values: Floats) -> float:
    total = 0.0
    for entry in range(np.uint64(outcomes.offsets[pair]), np.uint64(outcomes.offsets[pair + 1])):
        if not outcomes.terminated[entry]:
            total += outcomes.probability[entry] * values[np.uint32(outcomes.next_state[entry])]
    return total


@compiled
def _improve(
    outcomes: Outcomes,
    rewards: Floats,
    gamma: float,
    values: Floats,
    q_values: Floats,
    policy: Ints,
) -> float:
    """Back up ``values``, make ``policy`` greedy, and return the most that any state gained."""
    n_states, n_actions = rewards.shape
    gain = 0.0
    for state in range(n_states):
        q, best = q_values[state], 0
        for action in range(n_actions):
            onward = _expected_value(outcomes, state * n_actions + action, values)
            q[action] = rewards[state, action] + gamma * onward
            if q[action] > q[best]:
                best = action
        advantage = q[best] - q[policy[state]]
        if advantage > ROUNDING * abs(q[best]) + 1e-18:
            policy[state] = best
            gain = max(gain, advantage)
    return gain


@compiled
def _look_ahead(
    outcomes: Outcomes, rewards: Floats, gamma: float, values: Floats, sweeps: int
) -> None:
    """Gauss-Seidel value iteration, in alternating directions."""
    n_states, n_actions = rewards.shape
    for sweep in range(sweeps):
        rise = 0.0
        for index in range(n_states):
            state = n_states - 1 - index if sweep % 2 else index
            best = -np.inf
            for action in range(n_actions):
                onward = _expected_value(outcomes, state * n_actions + action, values)
                best = max(best, rewards[state, action] + gamma * onward)
            rise = max(rise, best - values[state])
            values[state] = best
        if rise <= RESIDUAL:
            return
