"""AdaptiveQ beside slow-switch, Q-learning and MBIE-EB, and with each of its parts taken out.

    pip install '.[tune]' && python benchmarks/adaptive_q.py

Runs are kept in results/adaptive-q, so a second call only prints.
"""

import tomllib
from pathlib import Path

import numpy as np

import ucbq_gym as uq
from ucbq_gym.studies.tables import number
from ucbq_gym.studies.tuning import tune

OUT, GAMMAS = Path(__file__).parents[1] / "results" / "adaptive-q", [0.9, 0.99]
DEVELOPMENT = ["GridWorld", "Garnet", "RiverSwim", "Chain", "SixArms"]
HELD_OUT = ["AccessControl", "RiverSwimStrehl", "JumpRiverSwim", "Loop", "HardInstance"]
FRESH = [
    f"Garnet(n_states={n}, n_actions={a}, branching={b}, seed={900 + b})"
    for n, a, b in [(15, 3, 2), (25, 5, 3), (40, 2, 6), (20, 4, 12)]
]
TOY_TEXT = ["Taxi-v4", "FrozenLake-v1", "CliffWalking-v1"]
MBIE_EB = ["mbie-eb", "mbie-eb(beta=0.4)"]  # the safe default, and a common, bolder setting
ABLATED_ON = {  # all were looked at in development
    "development half": DEVELOPMENT,
    "dense": ["Garnet(branching=20)"],
    "CliffWalking": ["CliffWalking-v1"],
}
PARTS = {
    "no variance bonus": {"noise": 0},
    "no unseen outcome": {"doubt": 0, "doubt_if_deterministic": 0},
    "full doubt from the start": {"doubt_if_deterministic": 0.6},
    "constant L": {"growth": 0},
    "ceiling never lowered": {"lower_ceiling": False},
    "one counted successor": {"slots": 1},
    "no sweeps": {"sweep_rate": 0},
    "no laziness": {"patience": 0},
}


class Ablated(uq.AdaptiveQ):
    def __init__(self, n_states, n_actions, *, part, **common):
        super().__init__(n_states, n_actions, **common)
        for name, value in PARTS[part].items():
            setattr(self, "counted" if name == "slots" else name, value)


def run(folder, envs, agents, seeds=20):
    results = uq.compare(envs, agents, gamma=GAMMAS, seeds=seeds, out=OUT / folder, report=False)
    assert not results.failures
    return results


def geometric(results, agent, envs, gamma, name="regret"):
    wanted = {(agent, env, gamma) for env in envs}
    rows = [row for row in results.summary() if (row["agent"], row["env"], row["gamma"]) in wanted]
    assert len(rows) == len(envs)
    return np.exp(np.log([row[name] for row in rows]).mean())


def print_ratios(results, groups, others):
    print(
        "\n| Regret ÷ adaptive-q's | "
        + " | ".join(others)
        + " |\n"
        + "|---" * (len(others) + 1)
        + "|"
    )
    for group, envs in groups.items():
        for gamma in GAMMAS:
            own = geometric(results, "adaptive-q", envs, gamma)
            ratios = [number(geometric(results, other, envs, gamma) / own) for other in others]
            print(f"| {group}, γ={gamma} | " + " | ".join(ratios) + " |", flush=True)


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    envs, tuned = DEVELOPMENT + HELD_OUT + FRESH, OUT / "tuned.toml"
    if not tuned.exists():
        tune(
            envs, "tuned q-learning=q-learning", gamma=GAMMAS, trials=24, tuning_seeds=2, out=tuned
        )
    agents = ["adaptive-q", "slow-switch", *MBIE_EB, *tomllib.loads(tuned.read_text())["agents"]]
    results = run("main", envs, agents)
    groups = {
        "Catalogue": DEVELOPMENT + HELD_OUT,
        "Development half": DEVELOPMENT,
        "Held-out half": HELD_OUT,
        "Fresh random MDPs": FRESH,
    }
    print_ratios(results, groups, ["slow-switch", "tuned q-learning", *MBIE_EB])
    for gamma in GAMMAS:
        lost = [
            env
            for env in envs
            if geometric(results, "adaptive-q", [env], gamma)
            > geometric(results, "tuned q-learning", [env], gamma)
        ]
        growth = []
        for env in groups["Catalogue"]:
            steps, curves = results.curves("switches", env, gamma)
            switches = curves["adaptive-q"].mean(axis=0)
            growth.append(switches[-1] / switches[steps.searchsorted(10**5)])
        print(f"γ={gamma}: tuned q-learning is ahead on {lost}")
        print(f"γ={gamma}: from 10⁵ to 10⁶ steps, switches grow at most {max(growth):.2f}×")

    results = run("toy-text", TOY_TEXT[1:], ["adaptive-q", "q-learning"])
    print_ratios(results, {env: [env] for env in TOY_TEXT[1:]}, ["q-learning"])
    # Q-learning switches at nearly every step in Taxi, so its exact regret is dear there.
    results = run("taxi", TOY_TEXT[:1], ["adaptive-q", "q-learning"], seeds=4)
    print_ratios(results, {"Taxi-v4": TOY_TEXT[:1]}, ["q-learning"])

    variants = [{"name": Ablated, "label": part, "options": {"part": part}} for part in PARTS]
    envs = [env for group in ABLATED_ON.values() for env in group]
    results = run("ablation", envs, ["adaptive-q", *variants], seeds=10)
    columns = {
        f"{label}, γ={gamma}": (group, gamma, "regret")
        for label, group in ABLATED_ON.items()
        for gamma in GAMMAS
    }
    columns["switches, γ=0.9"] = (envs, 0.9, "switches")
    print(
        f"\n| Variant ÷ adaptive-q | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|"
    )
    for part in PARTS:
        ratios = [
            geometric(results, part, *column) / geometric(results, "adaptive-q", *column)
            for column in columns.values()
        ]
        print(f"| {part} | " + " | ".join(map(number, ratios)) + " |")


if __name__ == "__main__":
    main()
