"""Optimal values and policy values of a known MDP.

With mean rewards r and P the probabilities of going on without termination,

    V^π = r_π + γ P_π V^π,      Q*(s, a) = r(s, a) + γ P(s, a) V*,      V*(s) = max_a Q*(s, a).

`solve` is policy iteration that evaluates early policies roughly. It stops on the Bellman
residual, not on a repeated policy, so tied actions cannot keep it going. Rewards are first
centred and scaled, which makes accuracy relative to their span whatever their offset.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._compile import compiled, inlined
from ucbq_gym._types import Floats, Ints
from ucbq_gym.mdp.outcomes import Outcomes
from ucbq_gym.mdp.solvers.chain import INVERSE, ROUNDING, SWEEPS
from ucbq_gym.mdp.solvers.evaluator import PolicyEvaluator
from ucbq_gym.mdp.solvers.solution import Solution as Solution

RESIDUAL = 1e-11  # values are within RESIDUAL × reward span / (1 − γ)
LOOKAHEAD_SWEEPS = 30
# A gap that is rounded to 0 hides up to gap / (1 − γ) of regret, so only this little may be.
MAX_ROUNDED_GAP = 1e-10


class _Rewards(NamedTuple):
    """Mean rewards, as ``offset + scale * unit``."""

    unit: Floats
    offset: float
    scale: float

    def restore(self, values: Floats, gamma: float) -> Floats:
        """Convert ``values`` to reward units, in place."""
        values *= self.scale
        values += self.offset / (1 - gamma)
        return values


def evaluate(outcomes: Outcomes, n_actions: int, checked: NDArray[Any], gamma: float) -> Floats:
    rewards = _mean_rewards(outcomes, n_actions)
    evaluator = PolicyEvaluator(
        outcomes, rewards.unit, gamma, mixed=checked.ndim == 2, tolerance=RESIDUAL
    )
    return rewards.restore(evaluator.evaluate(checked).copy(), gamma)


def solve(outcomes: Outcomes, n_actions: int, gamma: float) -> Solution:
    rewards = _mean_rewards(outcomes, n_actions)
    values = _optimal_values(outcomes, rewards.unit, gamma)
    gaps = rewards.unit  # overwritten, since a large MDP has little memory to spare
    _replace_with_gaps(outcomes, gaps, gamma, values)
    gaps *= rewards.scale
    return Solution(rewards.restore(values, gamma), gaps.argmin(axis=1), gaps)


def _optimal_values(outcomes: Outcomes, rewards: Floats, gamma: float) -> Floats:
    policy = np.where(outcomes.allowed().reshape(rewards.shape), rewards, -np.inf).argmax(axis=1)
    best = np.empty(len(rewards))
    if outcomes.terminated.any():
        # Where optimal play ends surely within a few steps, sweeps from below reach V* exactly.
        values = np.full(len(rewards), min(rewards.min(), 0.0) / (1 - gamma))
        _look_ahead(outcomes, rewards, gamma, values, LOOKAHEAD_SWEEPS)
        _improve(outcomes, rewards, gamma, values, best, policy)
        if np.array_equal(best, values):
            return best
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
        gain = _improve(outcomes, rewards, gamma, values, best, policy)
        if repeated or (exact and gain <= (0.0 if evaluator.method == INVERSE else RESIDUAL)):
            return best
        tolerance = max(RESIDUAL, min(tolerance, 0.1 * gain * min(gain, 1.0)))
        if evaluator.method != SWEEPS:
            # Policy iteration spreads news by one state a round; these sweeps carry it across.
            ahead = values.copy()
            _look_ahead(outcomes, rewards, gamma, ahead, LOOKAHEAD_SWEEPS)
            _improve(outcomes, rewards, gamma, ahead, best, policy)


def _mean_rewards(outcomes: Outcomes, n_actions: int) -> _Rewards:
    # The absorbing state pays 0, so rewards cannot be shifted where episodes end.
    offset = 0.0 if outcomes.terminated.any() else float(outcomes.reward.min())
    means = np.empty(len(outcomes.offsets) - 1)
    _average(outcomes, offset, means)
    # A power of two scales without rounding.
    scale = float(np.ldexp(1.0, np.frexp(max(means.max(), -means.min()))[1] - 1))
    means /= scale
    return _Rewards(means.reshape(-1, n_actions), offset, scale)


@compiled
def _average(outcomes: Outcomes, offset: float, means: Floats) -> None:
    for pair in range(len(means)):
        total = 0.0
        for entry in range(outcomes.offsets[pair], outcomes.offsets[pair + 1]):
            total += outcomes.probability[entry] * (outcomes.reward[entry] - offset)
        means[pair] = total


@inlined
def _backup(outcomes: Outcomes, pair: int, reward: float, gamma: float, values: Floats) -> float:
    if outcomes.offsets[pair] == outcomes.offsets[pair + 1]:
        return -np.inf
    total = 0.0
    for entry in range(np.uint64(outcomes.offsets[pair]), np.uint64(outcomes.offsets[pair + 1])):
        if not outcomes.terminated[entry]:
            total += outcomes.probability[entry] * values[np.uint32(outcomes.next_state[entry])]
    return reward + gamma * total


@compiled
def _replace_with_gaps(outcomes: Outcomes, table: Floats, gamma: float, values: Floats) -> None:
    """Turn mean rewards into V* − Q*, by differences of values, which keep digits near γ = 1."""
    n_states, n_actions = table.shape
    for state in range(n_states):
        best = -np.inf
        for action in range(n_actions):
            pair, rise = state * n_actions + action, 0.0
            first, end = outcomes.offsets[pair], outcomes.offsets[pair + 1]
            for entry in range(first, end):
                onward = 0.0 if outcomes.terminated[entry] else values[outcomes.next_state[entry]]
                rise += outcomes.probability[entry] * (onward - values[state])
            table[state, action] = table[state, action] + gamma * rise if end > first else -np.inf
            best = max(best, table[state, action])
        noise = min(2 * ROUNDING * abs(values[state]), MAX_ROUNDED_GAP)
        for action in range(n_actions):
            gap = best - table[state, action]
            table[state, action] = gap if gap > noise else 0.0


@compiled
def _improve(
    outcomes: Outcomes,
    rewards: Floats,
    gamma: float,
    values: Floats,
    best: Floats,
    policy: Ints,
) -> float:
    """Back up ``values`` into ``best``, make ``policy`` greedy, and return the greatest gain."""
    n_states, n_actions = rewards.shape
    gain = 0.0
    for state in range(n_states):
        top, choice, current = -np.inf, 0, 0.0
        for action in range(n_actions):
            q = _backup(outcomes, state * n_actions + action, rewards[state, action], gamma, values)
            if q > top:
                top, choice = q, action
            if action == policy[state]:
                current = q
        best[state] = top
        if top - current > ROUNDING * abs(top) + 1e-18:
            policy[state] = choice
            gain = max(gain, top - current)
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
                pair = state * n_actions + action
                best = max(best, _backup(outcomes, pair, rewards[state, action], gamma, values))
            rise = max(rise, best - values[state])
            values[state] = best
        if rise <= RESIDUAL:
            return
