"""The optimal gain g*, the best long-run reward per step, of an MDP that never terminates.

For any h, every state's g* lies between the least and the greatest entry of max_a (r + P h) − h.
Relative value iteration closes that gap quickly if the MDP mixes well. Otherwise, and where g*
differs among states, Howard's multichain policy iteration takes over (Puterman 1994, section 9.2).
"""

from collections.abc import Callable

import numpy as np

from ucbq_gym._types import Floats, Ints
from ucbq_gym.mdp.solvers.dynamics import (
    MAX_STEPS,
    Dynamics,
    PrecisionError,
    solve_linear,
    sum_until_exit,
)
from ucbq_gym.mdp.solvers.graph import closed_classes

ACCURACY = 1e-11  # relative to the span of the mean rewards
_MAX_ROUNDS = 1000


def optimal_gains(dynamics: Dynamics, guess: Callable[[], Ints]) -> Floats:
    """``(S,)`` gains, exactly equal where they agree within the accuracy."""
    means = dynamics.rewards[dynamics.allowed]
    low, span = means.min(), np.ptp(means) or 1.0
    scaled = dynamics._replace(rewards=(dynamics.rewards - low) / span)
    try:
        gains = _by_sweeps(scaled)
        gains = _by_policies(scaled, guess()) if gains is None else gains
    except PrecisionError:
        raise PrecisionError(
            f"The optimal gain cannot be found in float64: play can take more than {MAX_STEPS:g} "
            "steps to settle. (1 - gamma) * solve(gamma).values gives the rate over shorter spans."
        ) from None
    if np.ptp(gains) <= ACCURACY:
        gains = np.full(len(gains), gains.mean())
    return np.asarray(low + span * gains)


def _by_sweeps(dynamics: Dynamics) -> Floats | None:
    bias, earlier = np.zeros(len(dynamics.rewards)), np.inf
    for sweep in range(1000):
        rise = (dynamics.rewards + dynamics.expect(bias)).max(axis=1) - bias
        if (gap := np.ptp(rise)) <= ACCURACY / 100:
            return np.asarray(rise)
        if sweep % 20 == 0:
            if gap > earlier / 2:
                break
            earlier = gap
        bias += 0.9 * (rise - rise[0])  # a whole step would never settle on a periodic chain
    return None


def _by_policies(dynamics: Dynamics, policy: Ints) -> Floats:
    states, seen = np.arange(len(policy)), set()
    for _ in range(_MAX_ROUNDS):
        gains, bias = _evaluate(dynamics.under(policy))
        seen.add(hash(policy.tobytes()))
        # A rare step to a better class adds little to the mean, so the test must be fine.
        scores = np.where(dynamics.allowed, dynamics.expect(gains), -np.inf)
        noise = 1e-14
        if not (scores.max(axis=1) > scores[states, policy] + noise).any():
            keeps_gain = scores >= scores[states, policy][:, None] - noise
            scores = np.where(keeps_gain, dynamics.rewards + dynamics.expect(bias), -np.inf)
            noise *= 1 + np.abs(bias).max()
        better = scores.max(axis=1) > scores[states, policy] + noise
        policy = np.where(better, scores.argmax(axis=1), policy)
        if hash(policy.tobytes()) in seen:
            return gains
    raise PrecisionError


def _evaluate(chain: Dynamics) -> tuple[Floats, Floats]:
    """Solve g = P g and g + h = r + P h, with h = 0 in the first state of each closed class."""
    from scipy import sparse

    classes, rewards = closed_classes(chain), chain.rewards[:, 0]
    closed = classes >= 0
    _, first, member = np.unique(classes[closed], return_index=True, return_inverse=True)
    size = len(member)
    # The unknown of each class's first state stands for the class's gain.
    others = sparse.diags(np.isin(np.arange(size), first, invert=True).astype(float))
    system = (sparse.identity(size) - chain.onward[closed][:, closed]) @ others
    system += sparse.csr_matrix((np.ones(size), (np.arange(size), first[member])), (size, size))
    solution = solve_linear(system.tocsr(), rewards[closed, None])[:, 0]
    if not np.abs(solution).max() < MAX_STEPS:
        raise PrecisionError
    gains, bias = np.zeros((2, len(rewards)))
    gains[closed], bias[closed] = solution[first[member]], others @ solution
    least = gains[closed].min()
    above = np.where(closed, gains - least, 0.0)
    gains = least + above + sum_until_exit(chain.onward, ~closed, chain.onward @ above)
    bias += sum_until_exit(chain.onward, ~closed, rewards - gains + chain.onward @ bias)
    return gains, bias
