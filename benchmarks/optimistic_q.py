"""optimistic-q beside figures from the code of Wei et al. (2020).

    python benchmarks/optimistic_q.py

Their code, github.com/bahh723/model-free-rl-algos, was run on JumpRiverSwim with γ = 0.99, c = 1,
T = 10⁶ and 8 seeds. Its regret is T g* − Σ r. It shifts rewards to [−1, 0], which raises the
initial values by 1 / (1−γ); it was also run without that shift.
"""

import math
import sys

import gymnasium as gym
import numpy as np

import ucbq_gym as uq

GAMMA, STEPS, SEEDS, THEIR_SEEDS = 0.99, 1_000_000, 40, 8
H = GAMMA / (1 - GAMMA)
# The initial value here, and the mean and standard deviation of their runs.
THEIRS = {"[0, 1]": (H, 6277, 271), "[−1, 0]": (H + 1 / (1 - GAMMA), 7677, 393)}


def regret(env, initial, seed):
    options = {"bonus": 1.0, "initial": initial, "tie_break": "first"}
    agent = uq.make_agent("optimistic-q", env, gamma=GAMMA, seed=seed, **options)
    result = uq.simulate(env, agent, STEPS, seed=seed, measure="action-gap", checkpoints=1)
    return result.curves["realised_average_regret"][-1]


def main():
    env, agree = gym.make("ucbq/JumpRiverSwim-v0"), True
    print(f"g* = {env.unwrapped.mdp.optimal_gain():.7f}\n")
    print("| Rewards | Their code | optimistic-q | Difference, in standard errors |")
    print("|---|---|---|---|")
    for rewards, (initial, mean, deviation) in THEIRS.items():
        runs = np.array([regret(env, initial, seed) for seed in range(SEEDS)])
        z = (runs.mean() - mean) / (runs.std(ddof=1) * math.sqrt(1 / SEEDS + 1 / THEIR_SEEDS))
        ours = f"{runs.mean():,.0f} ({runs.std(ddof=1):.0f})"
        print(f"| {rewards} | {mean:,} ({deviation}) | {ours} | {z:+.1f} |")
        agree &= abs(z) < 3
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
