"""Whether an agent's defaults lock in, on the catalogue and on 39 other MDPs.

    python benchmarks/lock_in.py slow-switch adaptive-q [--gamma 0.9 0.99]

A run locks in if the choices that its policy keeps through the whole second half of the run
forfeit more than 5% of the optimal value, counted from the least reward, in the states where it is
then found. Choices that still change are taken as optimal, so exploring does not count.
"""

import argparse

import gymnasium as gym
import numpy as np
from families import families
from held_out import held_out

import ucbq_gym as uq

STEPS, SEEDS, SNAPSHOTS, FORFEIT = 1_000_000, 20, 20, 0.05
FIRST_TEN = [
    "SixArms", "Chain", "RiverSwimStrehl", "JumpRiverSwim", "RiverSwim", "Loop", "HardInstance",
    "Garnet", "AccessControl", "GridWorld",
]  # fmt: skip


def built_in(name, **options):
    return gym.make(f"ucbq/{name}-v0", **options).unwrapped.mdp


def added_later():
    """The rest of the catalogue, as in the leaderboards."""
    names = ["DeepSea", "Inventory", "Queue", "RareBernoulli", "Jackpot"]
    mdps = {name: built_in(name) for name in names}
    return mdps | {"CarRental": built_in("CarRental", max_cars=6, max_move=3)}


def random_mdp(seed, n_states, n_actions):
    """Lopsided rows and mostly small rewards, so that the best actions are easy to miss."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(n_states, 0.2), (n_states, n_actions))
    return uq.FiniteMDP(transitions, rng.random((n_states, n_actions)) ** 4)


def variants():
    return {
        "RiverSwim(10)": built_in("RiverSwim", n_states=10),
        "RiverSwimStrehl(4)": built_in("RiverSwimStrehl", n_states=4),
        "Chain(8, 0.1)": built_in("Chain", n_states=8, slip=0.1),
        "Chain(4, 0.35)": built_in("Chain", n_states=4, slip=0.35),
        "Garnet(20, 3, 2)": built_in("Garnet", n_states=20, n_actions=3, branching=2, seed=101),
        "Garnet(50, 5, 3)": built_in("Garnet", n_states=50, n_actions=5, branching=3, seed=102),
        "random(8, 3)": random_mdp(103, 8, 3),
        "random(15, 4)": random_mdp(104, 15, 4),
        "FrozenLake": uq.FiniteMDP.from_env(gym.make("FrozenLake-v1")).continuing(),
    }


def forfeit(name, mdp, gamma, seed, **options):
    """The share of the optimal value that the run's lasting choices give up."""
    env = uq.FiniteMDPEnv(mdp)
    agent = uq.make_agent(name, env, gamma=gamma, horizon=STEPS, seed=seed, **options)
    quick = {"measure": "action-gap", "checkpoints": 1}
    uq.simulate(env, agent, STEPS // 2, seed=seed, **quick)
    choices, states = [], []
    for _ in range(SNAPSHOTS):
        uq.simulate(env, agent, STEPS // 2 // SNAPSHOTS, **quick)
        choices.append(agent.policy if agent.policy.ndim == 1 else agent.policy.argmax(axis=1))
        states.append(env.s)
    best = mdp.solve(gamma)
    lasting = np.where((choices == choices[0]).all(axis=0), choices[0], best.policy)
    lost = best.values - mdp.evaluate(lasting, gamma)
    return lost[states].sum() / (best.values - mdp.reward_range[0] / (1 - gamma))[states].sum()


def main(names, gammas):
    groups = {
        "first ten": {name: built_in(name) for name in FIRST_TEN},
        "nine variants": variants(),
        "other six": added_later(),
        "twenty families": families(),
        "held out": held_out(),
    }
    for name in names:
        for gamma in gammas:
            for group, mdps in groups.items():
                seeds = range(SEEDS)  # calibration uses others
                counts = {
                    label: sum(forfeit(name, mdp, gamma, seed) > FORFEIT for seed in seeds)
                    for label, mdp in mdps.items()
                }
                locked = {label: int(count) for label, count in counts.items() if count}
                total = f"{sum(locked.values())} of {SEEDS * len(mdps)} runs"
                print(f"{name}, γ={gamma}, {group}: {total} lock in", locked or "", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("agents", nargs="*", default=["slow-switch"])
    parser.add_argument("--gamma", nargs="+", type=float, default=[0.8, 0.9, 0.95, 0.99])
    arguments = parser.parse_args()
    main(arguments.agents, arguments.gamma)
