"""The coverage, width and cost of measure="sampled", against exact regret on the same runs.

    python benchmarks/sampled.py [coverage] [precision]

Times are CPU times, and costs are ratios within one run.
"""

import sys
import time

import gymnasium as gym
import numpy as np

import ucbq_gym as uq

TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"
AGENTS = ["adaptive-q", "slow-switch", "ucb-q", "q-learning", "double-q", "mbie-eb"]


def rare_disaster(chance=1e-4, loss=1000.0):
    """A Garnet in which any step may, rarely, lead to a state where three actions lose much."""
    transitions, rewards = gym.make("ucbq/Garnet-v0", n_states=10).unwrapped.mdp.to_arrays()
    transitions = np.pad(transitions * (1 - chance), [(0, 1), (0, 0), (0, 1)])
    transitions[:-1, :, -1], transitions[-1, :, 0] = chance, 1
    return uq.FiniteMDPEnv(uq.FiniteMDP(transitions, np.vstack([rewards, [-loss] * 3 + [0]])))


def portable(name, **options):
    """The env's kernel and time limit, so that it is read and solved only once."""
    env = gym.make(name, **options)
    bare, limit = uq.FiniteMDPEnv(uq.FiniteMDP.from_env(env)), env.spec.max_episode_steps
    return gym.wrappers.TimeLimit(bare, limit) if limit else bare


def small_envs():
    return {
        "RiverSwim": portable("ucbq/RiverSwim-v0"),
        "SixArms": portable("ucbq/SixArms-v0"),
        "Garnet": portable("ucbq/Garnet-v0"),
        "FrozenLake 8x8": portable("FrozenLake8x8-v1"),
        "slippery CliffWalking": portable("CliffWalking-v1", is_slippery=True),
        "rare disaster": rare_disaster(),
    }


def run(env, name, gamma, steps, seed, measure):
    agent = uq.make_agent(name, env, gamma=gamma, horizon=steps, seed=seed)
    began = time.process_time()
    result = uq.simulate(env, agent, steps, seed=seed, measure=measure, checkpoints=20)
    return result, time.process_time() - began


def half_width(result):
    low, high = result.regret_interval
    return (high - low) / 2 / result.regret_estimate if high else 0.0


def coverage(steps=100_000, seeds=10):
    print(f"\n| MDP, T={steps:,} | Runs | Covered | At all checkpoints | Median ± | Bias |")
    print("|---|---|---|---|---|---|")
    everything = []

    def report(label, rows):
        covered, along, width, error = np.array(rows).T
        bias = f"{error.mean():+.2%} ± {1.96 * error.std() / len(rows) ** 0.5:.2%}"
        shares = f"{covered.mean():.1%} | {along.mean():.1%} | {np.median(width):.1%}"
        print(f"| {label} | {len(rows)} | {shares} | {bias} |", flush=True)

    for label, env in small_envs().items():
        rows = []
        for name, gamma in [(name, gamma) for name in AGENTS for gamma in (0.9, 0.99)]:
            # Each run has a seed of its own, so that errors are independent.
            for seed in range(len(everything) + len(rows), len(everything) + len(rows) + seeds):
                exact = run(env, name, gamma, steps, seed, "exact")[0].regret
                result, _ = run(env, name, gamma, steps, seed, "sampled")
                low, high = (result.curves[f"regret_estimate_{end}"] for end in ("low", "high"))
                holds = (low <= exact * (1 + 1e-9)) & (exact * (1 - 1e-9) <= high)
                error = result.regret_estimate / exact[-1] - 1 if exact[-1] else 0.0
                rows.append((holds[-1], holds.mean(), half_width(result), error))
        report(label, rows)
        everything += rows
    report("All", everything)


def precision(steps=10**7, agents=AGENTS[:4]):
    print(f"\n± and time over that of action-gap, T={steps:,}\n")
    print("| MDP | γ |", " | ".join(agents), f"|\n|---|---|{'---|' * len(agents)}")
    envs = {**small_envs(), "rainy Taxi": portable(TAXI, is_rainy=True)}
    envs |= {f"{n:,}-state Garnet": portable("ucbq/Garnet-v0", n_states=n) for n in (2000, 10**5)}
    for label, env in envs.items():
        for gamma in (0.9, 0.99):
            cells = []
            for name in agents:
                run(env, name, gamma, 10, 0, "sampled")  # compiles and solves
                _, bare = run(env, name, gamma, steps, 0, "action-gap")
                result, seconds = run(env, name, gamma, steps, 0, "sampled")
                cells.append(f"{half_width(result):.1%}, {seconds / bare:.1f}×")
            print(f"| {label} | {gamma} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["coverage", "precision"]:
        {"coverage": coverage, "precision": precision}[part]()
