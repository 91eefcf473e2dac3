"""Choose the default of each agent's main option, by one procedure for all.

    python benchmarks/calibrate.py [AGENT ...]

It rewrites those agents' entries in ucbq_gym/agents/calibration.json. docs/calibration.md has the
method.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from lock_in import FIRST_TEN, FORFEIT, SEEDS, STEPS, built_in, forfeit

import ucbq_gym as uq

TABLE = Path(__file__).parents[1] / "ucbq_gym" / "agents" / "calibration.json"
GAMMAS = (0.8, 0.9, 0.99)
FIRST_SEED = 1000  # reported runs count from 0
REGRET_SEEDS, RUNGS, MARGIN = 2, 13, 1

# The lowest rung of each ladder at γ = 0.9, and the power of (1 − γ) that it moves with.
LADDERS = {
    "slow-switch": (0.002, 1), "ucb-q-advantage": (0.002, 1), "ucb-q": (0.001, 1),
    "double-q": (0.001, 1), "ucb-multistage": (0.001, 0.5), "ucb-multistage-adv": (0.001, 0.5),
    "ucbvi-gamma": (0.00005, 0.5), "q-learning": (0.0001, 0), "main": (0.25, 0),
    "delayed-q": (1, 0), "r-max": (1, 0), "mormax": (1, 0), "ucrl-gamma": (0.02, 0),
    "mbie-eb": (0.01, 0), "psrl": (0.03125, 0), "focus": (0.0001, 0), "optimistic-q": (0.002, 0),
    "ucrl2": (0.001, 0),
}  # fmt: skip


def with_default(name, value):
    return mock.patch.object(uq.AGENTS[name], "calibrated", lambda self: value)


def is_safe(name, value, gamma, mdps):
    """Stops at the first lock-in, and moves that MDP to the front for the next call."""
    with with_default(name, value):
        for seeds in (range(2), range(2, SEEDS)):
            for mdp in mdps:
                if any(forfeit(name, mdp, gamma, FIRST_SEED + seed) > FORFEIT for seed in seeds):
                    mdps.insert(0, mdps.pop(mdps.index(mdp)))
                    return False
    return True


def mean_log_regret(name, value, gamma, mdps):
    def regret(env, seed):
        agent = uq.make_agent(name, env, gamma=gamma, horizon=STEPS, seed=seed)
        return uq.simulate(env, agent, STEPS, seed=seed, checkpoints=1).total_regret

    seeds = range(FIRST_SEED, FIRST_SEED + REGRET_SEEDS)
    with with_default(name, value):
        means = [np.mean([regret(uq.FiniteMDPEnv(mdp), seed) for seed in seeds]) for mdp in mdps]
    return np.log(means).mean()


def calibrate(name, gamma):
    lowest, power = LADDERS[name]
    ladder = [float(f"{lowest * ((1 - gamma) / 0.1) ** power * 2**k:.3g}") for k in range(RUNGS)]
    mdps = [built_in(env) for env in FIRST_TEN]
    safe = next((k for k, value in enumerate(ladder) if is_safe(name, value, gamma, mdps)), None)
    floor = 0 if safe is None else min(safe + MARGIN, RUNGS - 1)
    scores = {}

    def score(rung):
        if rung not in scores:
            scores[rung] = mean_log_regret(name, ladder[rung], gamma, mdps)
        return scores[rung]

    rung, best = None, RUNGS // 2 if safe is None else floor
    while best != rung:  # downhill to the nearest least regret
        rung = best
        best = min(range(max(floor, rung - 1), min(RUNGS, rung + 2)), key=score)
    first_safe = None if safe is None else ladder[safe]
    print(f"{name} γ={gamma}: first safe {first_safe}, chosen {ladder[rung]}", flush=True)
    return ladder[rung]


if __name__ == "__main__":
    for agent_name in sys.argv[1:] or LADDERS:
        entry = {str(gamma): calibrate(agent_name, gamma) for gamma in GAMMAS}
        table = {**json.loads(TABLE.read_text()), agent_name: entry}
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
        TABLE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
