"""Regret on large MDPs, beside another checkout of the project in the same run.

    git worktree add ../before ecb6023
    python benchmarks/large.py ../before [exact] [rewrites] [first_use] [million]

Each measurement is a process of its own, the two checkouts take turns, and times are CPU times.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import ucbq_gym as uq

HERE = Path(__file__).parents[1]
TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"
ENVS = {
    "RiverSwim": ("ucbq/RiverSwim-v0", {}),
    "FrozenLake 8x8": ("FrozenLake8x8-v1", {}),
    "rainy Taxi": (TAXI, {"is_rainy": True}),
    "1,000-state Garnet": ("ucbq/Garnet-v0", {"n_states": 1000}),
    "10,000-state Garnet": ("ucbq/Garnet-v0", {"n_states": 10_000}),
}


class Cooling(uq.Agent):
    """ε-greedy Q-learning in plain Python, whose ε falls at every step."""

    def __init__(self, n_states, n_actions, **common):
        super().__init__(n_states, n_actions, **common)
        self.q, self.epsilon = np.zeros((n_states, n_actions)), 1.0
        self.greedy = np.eye(n_actions)[self.q.argmax(axis=1)]
        self.policy = np.full((n_states, n_actions), 1 / n_actions)

    def act(self, obs):
        if self.rng.random() < self.epsilon:
            return int(self.rng.integers(self.n_actions))
        return int(self.q[obs].argmax())

    def observe(self, obs, action, reward, next_obs, terminated=False):
        target = reward + (0 if terminated else self.gamma * self.q[next_obs].max())
        self.q[obs, action] += 0.1 * (target - self.q[obs, action])
        self.greedy[obs] = np.arange(self.n_actions) == self.q[obs].argmax()
        self.epsilon *= 0.9999
        self.policy = (1 - self.epsilon) * self.greedy + self.epsilon / self.n_actions


def in_wrapper(env, agent, steps):
    env = uq.RegretWrapper(env, agent)
    obs, _ = env.reset(seed=0)
    for _ in range(steps):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        agent.observe(obs, action, reward, next_obs, terminated)
        obs = env.reset()[0] if terminated or truncated else next_obs
    return env.cumulative_regret


def timed(label, name, gamma, steps, how="exact", warm=True):
    """The CPU seconds, regret and switches of one run."""
    env = gym.make(ENVS[label][0], **ENVS[label][1])
    kind = Cooling if name == "cooling" else name
    # Warming up compiles the agent, and with one that switches at once, the solvers.
    for each, count in [("q-learning", 50), (kind, 100)] * warm + [(kind, steps)]:
        agent = uq.make_agent(each, env, gamma=gamma, seed=0)
        began = time.process_time()
        if how == "wrapper":
            regret, switches = in_wrapper(env, agent, count), count
        else:
            checkpoints = 200 if count == steps else 1
            result = uq.simulate(env, agent, count, seed=0, measure=how, checkpoints=checkpoints)
            regret = result.total_regret if how == "exact" else None
            switches = result.switches
    return time.process_time() - began, regret, switches


def million_states(name):
    marks = [time.process_time()]
    env = gym.make("ucbq/Garnet-v0", n_states=10**6)
    agent = uq.make_agent(name, env, gamma=0.9, horizon=10**7, seed=0)
    marks.append(time.process_time())
    result = uq.simulate(env, agent, 10**7, seed=0, measure="sampled")
    marks.append(time.process_time())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return *np.diff(marks), peak, np.ptp(result.regret_interval) / 2 / result.regret_estimate


def ask(checkout, function, *arguments, **variables):
    command = [sys.executable, __file__, "--call", function.__name__, json.dumps(arguments)]
    variables = {**os.environ, "PYTHONPATH": str(checkout), **variables}
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout)


def side_by_side(before, *run):
    """The time for each switch, since an agent whose rule has changed plays another run."""
    old, new = (ask(checkout, timed, *run) for checkout in (before, HERE))
    assert old[2] != new[2] or abs(new[1] - old[1]) <= 1e-8 * old[1], (run, old, new)
    return old[0] / old[2], new[0] / new[2]


def exact(before):
    print("\n| Run | Steps | γ | Before | Now | Speed-up | Over action-gap |\n" + "|---" * 7 + "|")
    gains = []
    for name, label, steps in [
        ("ucb-q", "1,000-state Garnet", 500_000),
        ("adaptive-q", "1,000-state Garnet", 100_000),
        ("adaptive-q", "10,000-state Garnet", 5000),
        ("q-learning", "rainy Taxi", 200_000),
    ]:
        for gamma in (0.9, 0.99):
            old, new = side_by_side(before, label, name, gamma, steps)
            bare, _, switches = timed(label, name, gamma, steps, "action-gap")
            gains.append(old / new)
            figures = f"{old * 1e6:.0f} µs | {new * 1e6:.0f} µs | {old / new:.1f}×"
            figures += f" | {new * switches / bare:.0f}×"
            print(f"| {name}, {label} | {steps:,} | {gamma} | {figures} |", flush=True)
    print(f"\nGeometric mean: {np.exp(np.log(gains).mean()):.1f}×")


def rewrites(before, steps=5000):
    print("\n| A new policy at every step | Before | Now |\n|---|---|---|")
    for label in ("rainy Taxi", "FrozenLake 8x8", "1,000-state Garnet"):
        for how, place in [("exact", "simulate"), ("wrapper", "RegretWrapper")]:
            old, new = side_by_side(before, label, "cooling", 0.99, steps, how)
            print(f"| {label}, {place} | {1 / old:,.0f}/s | {1 / new:,.0f}/s |", flush=True)


def first_use(before):
    print("\n| From an empty compile cache | Before | Now |\n|---|---|---|")
    for label in ("RiverSwim", "rainy Taxi", "1,000-state Garnet"):
        cells = []
        for checkout in (before, HERE):
            with tempfile.TemporaryDirectory() as cache:
                run = (label, "ucb-q", 0.9, 3000, "exact", False)
                cells.append(f"{ask(checkout, timed, *run, NUMBA_CACHE_DIR=cache)[0]:.1f} s")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def million(before):
    print("\n| 10⁶ states | Build | Solve and 10⁷ sampled steps | Peak | ± |\n" + "|---" * 5 + "|")
    for name in ("slow-switch", "q-learning"):
        build, run, peak, width = ask(HERE, million_states, name)
        print(f"| {name} | {build:.0f} s | {run:.0f} s | {peak:.2f} GB | {width:.1%} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--call":
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
    else:
        for part in sys.argv[2:] or ["exact", "rewrites", "first_use", "million"]:
            globals()[part](Path(sys.argv[1]).resolve())
