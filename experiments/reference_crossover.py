"""After how many visits to a pair does slow-switch's reference estimate become the lower bound?

    python experiments/reference_crossover.py

Its two bonuses are equal at ι⁶ / (1−γ)² visits. At a real ι that is out of reach, so here ι is made
small through δ. docs/experiments.md has the derivation.
"""

import math

import gymnasium as gym
import numpy as np

import ucbq_gym as uq

SETTINGS = [(0.5, 3), (0.5, 6), (0.5, 10), (0.9, 3), (0.9, 5)]  # γ and ι
MDPS = {
    # Its targets never vary, so only the two bonuses differ.
    "One pair that ends the episode": uq.FiniteMDP.from_outcomes([0], [0], [0], [1], [0], [True]),
    "RiverSwim": gym.make("ucbq/RiverSwim-v0").unwrapped.mdp,
}


def crossover(mdp, gamma, iota):
    """The visits of the most visited pair when its Q^R last went below its Q^UCB, to within 2%."""
    env, predicted = uq.FiniteMDPEnv(mdp), iota**6 / (1 - gamma) ** 2
    delta = mdp.n_states * mdp.n_actions * math.exp(-iota)
    agent = uq.SlowSwitchQ.from_env(
        env, gamma=gamma, horizon=1, delta=delta, reward_range=(0, 1), seed=0
    )
    env.reset(seed=0)
    steps, since = 0, None
    while agent.pairs["visits"].max() < 8 * predicted:
        uq.simulate(env, agent, 1 + steps // 50, measure="reward", checkpoints=1)
        steps += 1 + steps // 50
        pair = agent.pairs.flat[np.argmax(agent.pairs["visits"])]
        since = (since or pair["visits"]) if pair["q_ref"] < pair["q_ucb"] else None
    return f"{since / predicted:.2f}" if since else "over 8"


if __name__ == "__main__":
    print(f"| γ | ι | ι⁶/(1−γ)² | {' | '.join(MDPS)} |\n" + "|---" * (3 + len(MDPS)) + "|")
    for gamma, iota in SETTINGS:
        measured = " | ".join(crossover(mdp, gamma, iota) for mdp in MDPS.values())
        print(f"| {gamma} | {iota} | {iota**6 / (1 - gamma) ** 2:,.0f} | {measured} |", flush=True)
