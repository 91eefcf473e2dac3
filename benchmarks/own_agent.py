"""Users' compiled agents beside the built-in ones, and the built-in ones beside a past commit.

    python benchmarks/own_agent.py [own] [built_in] [compiling] [--commit ecb6023]

Times are CPU time with exact regret at γ = 0.9. Both trees take turns, and each keeps its best.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVS = ("RiverSwim", "Garnet")

# Reads "agent env steps" lines, and answers each with the seconds of a step.
WORKER = """
import sys, time, gymnasium as gym, ucbq_gym as uq
for line in sys.stdin:
    name, env_name, steps = line.split()
    if name == "MyQ":
        from own_agents import MyQ
        name = uq.compiled(MyQ)
    began, env = time.process_time(), gym.make(f"ucbq/{env_name}-v0")
    uq.simulate(env, uq.make_agent(name, env, gamma=0.9, seed=0), int(steps), seed=0)
    print((time.process_time() - began) / int(steps), flush=True)
"""


class Tree:
    def __init__(self, folder, **variables):
        path = os.pathsep.join(str(Path(folder, part)) for part in ("", "examples", "tests"))
        self.process = subprocess.Popen(
            [sys.executable, "-c", WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1", **variables},
        )

    def time(self, agent, env, steps):
        print(agent, env, steps, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def best(*runs, repeats=7):
    times = [[tree.time(*run) for tree, *run in runs] for _ in range(repeats)]
    return [min(column) for column in zip(*times, strict=True)]


def report(what, measured, target, is_met):
    print(f"| {what} | {measured} | {target} | {'met' if is_met else 'MISSED'} |", flush=True)


def own(past):
    now, then = Tree(ROOT), Tree(past)
    for env in ENVS:
        mine, ours = best((now, "MyQ", env, 10**6), (now, "ucb-q", env, 10**6))
        text = f"{mine / ours:.2f}× ucb-q's time ({1e-6 / mine:.1f}M steps/s)"
        report(f"MyQ, {env}", text, "≤ 1.5×", mine <= 1.5 * ours)
        softmax = "custom_agent:SoftmaxQ"
        fast, slow = best((now, softmax, env, 300_000), (then, softmax, env, 10_000), repeats=3)
        text = f"{slow / fast:.0f}× faster ({1e-6 / fast:.2f}M steps/s)"
        report(f"SoftmaxQ, {env}", text, "≥ 30×", slow >= 30 * fast)


def built_in(past):
    now, then = Tree(ROOT), Tree(past)
    samples = (ROOT / "tests" / "data" / "v1" / "agents").iterdir()
    for name in sorted(path.stem for path in samples):
        pairs = [best((now, name, env, 10**6), (then, name, env, 10**6)) for env in ENVS]
        text = ", ".join(
            f"{new / old:.2f}× on {e}" for e, (new, old) in zip(ENVS, pairs, strict=True)
        )
        report(name, text, "≤ 1.15×", all(new <= 1.15 * old for new, old in pairs))


def compiling(past):
    names, seconds = ["slow-switch", "ucb-q", "q-learning", "adaptive-q", "mbie-eb"], []
    for folder in (ROOT, past):
        with tempfile.TemporaryDirectory() as cache:
            tree = Tree(folder, NUMBA_CACHE_DIR=cache)
            seconds.append([tree.time(name, "RiverSwim", 1) for name in names])
    for count in (1, len(names)):
        new, old = (sum(each[:count]) for each in seconds)
        text = f"{new / old:.2f}× ({new:.0f} s)"
        report(f"First use of {count} agent(s)", text, "≤ 1×", new <= old)


if __name__ == "__main__":
    rows = {row.__name__: row for row in (own, built_in, compiling)}
    parser = argparse.ArgumentParser()
    parser.add_argument("rows", nargs="*", default=list(rows))
    parser.add_argument("--commit", default="ecb6023")
    given = parser.parse_args()
    folder = ROOT / "results" / f"commit-{given.commit}"  # kept, with its compiled code
    if not folder.exists():
        with tempfile.TemporaryDirectory() as scratch:
            archive = Path(scratch, "tree.zip")
            subprocess.run(["git", "archive", "-o", archive, given.commit], cwd=ROOT, check=True)
            shutil.unpack_archive(archive, folder)
    for name in given.rows:
        rows[name](folder)
