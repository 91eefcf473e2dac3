"""What a study of 20 seeds on a 100,000-state MDP costs beyond its runs.

    python benchmarks/large_study.py [ANOTHER_CHECKOUT]

Two workers do the study in a new process, for this checkout and then for the other. It counts the
solves in the workers and the bytes sent with the runs, and takes the CPU time of all processes.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

STUDY = {"agents": "ucb-q", "steps": 100_000, "measure": "action-gap"}


class Counting(ProcessPoolExecutor):
    sent = 0

    def submit(self, *task):
        self.sent += len(pickle.dumps(task))
        return super().submit(*task)


def count_solves(tally):
    import ucbq_gym as uq

    def solve(*arguments, original=uq.FiniteMDP.solve, **options):
        with open(tally, "a") as file:
            file.write(".")
        return original(*arguments, **options)

    uq.FiniteMDP.solve = solve


def measure():
    import ucbq_gym as uq

    uq.compare("Garnet(n_states=3000)", seeds=1, jobs=1, **STUDY)  # fills the compile cache
    with tempfile.TemporaryDirectory() as folder:
        tally, began = Path(folder, "tally"), sum(os.times()[:4])
        tally.touch()
        with Counting(2, get_context("spawn"), count_solves, (tally,)) as pool:
            results = uq.compare("Garnet(n_states=100000)", seeds=20, executor=pool, **STUDY)
        found = {
            "CPU seconds": sum(os.times()[:4]) - began,
            "solves in workers": len(tally.read_text()),
            "MB sent with runs": pool.sent / 1e6,
            "mean action gap": results.summary()[0]["action_gap"],
        }
    print(json.dumps(found))


def main():
    rows = []
    for checkout in [Path(__file__).resolve().parents[1], *sys.argv[1:]]:
        environment = {**os.environ, "PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output([sys.executable, __file__, "--measure"], env=environment)
        rows.append(json.loads(output))
        print(f"{checkout}: " + ", ".join(f"{name} {v:,.6g}" for name, v in rows[-1].items()))
    for other in rows[1:]:
        print(f"The other takes {other['CPU seconds'] / rows[0]['CPU seconds']:.1f}× the CPU time.")


if __name__ == "__main__":
    measure() if sys.argv[1:] == ["--measure"] else main()
