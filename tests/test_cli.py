import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import ucbq_gym as uq
from ucbq_gym import cli

TESTS = Path(__file__).parent


@pytest.fixture
def ucbq(monkeypatch, capsys, tmp_path, recwarn):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ucbq", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            cli.main()
        return exit_info.value.code, *capsys.readouterr()

    return run


def test_compare_prints_a_table_and_writes_a_report(ucbq):
    code, out, err = ucbq("compare", "--steps", "1e3", "--seeds", 2, "--jobs", 1)
    assert code == 0 and "6/6 runs" in err
    assert out.startswith("RiverSwim, γ = 0.9, 1,000 steps")
    for word in ("regret", "95% interval", "reward", "switches", "time", "ucb-q", "q-learning"):
        assert word in out
    assert Path("results/curves.csv").is_file() and list(Path("results").glob("figures/*.png"))


def test_a_failed_run_sets_the_exit_status(ucbq):
    agent = "[red]x=study_agents:Fixed(fault=raise)"
    code, out, err = ucbq("compare", "--agents", agent, "--steps", 9, "--seeds", 2, "--jobs", 1)
    assert code == 1 and "[red]x" in out and "seed 1: RuntimeError" in err


def test_solve_list_and_tune(ucbq):
    solution = json.loads(ucbq("solve", "FrozenLake-v1", "--gamma", 0.99, "--json")[1])
    assert solution["values"][0] == pytest.approx(0.542025932) and solution["policy"][0] == 0
    lines = ucbq("solve", TESTS.parent / "envs" / "machine_replacement.csv")[1].splitlines()
    assert lines[1].split()[::2] == ["new", "run"]
    listing = ucbq("list")[1]
    assert all(word in listing for word in [*uq.AGENTS, "c_b=", "ucbq/Garnet-v0", "branching=5"])
    options = ["--agents", "ucb-q", "--steps", 200, "--trials", 2, "--jobs", 1]
    assert ucbq("tune", *options)[0] == 0 and "ucb-q" in Path("tuned.toml").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve Chain --gamma 1", "--horizon"),
        ("solve missing.csv", "no file"),
        ("solve CartPole-v1", "Discrete"),
        ("solve Chain(n_states=many)", "n_states"),
        ("solve FrozenLake-v1(map_name=9x9)", "9x9"),
        ("solve FrozenLake-v1(desc=5)", "desc"),
        ("solve GridWorld(map=5)", "map"),
        ("solve os:sep", "Gymnasium env"),
        ("compare missing.toml", "missing.toml"),
        ("compare --agents q-lerning", "Did you mean 'q-learning'"),
        ("compare --steps many", "steps"),
    ],
)
def test_bad_input_is_one_message(ucbq, arguments, message):
    code, out, err = ucbq(*arguments.split())
    assert (code, out) == (2, "") and message in err and err.count("Error: ") == 1


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_study_finishes_only_what_is_missing(stop, tmp_path):
    agent = "study_agents:Fixed(pause=0.3)"
    command = [sys.executable, "-m", "ucbq_gym", "compare", "--agents", agent, "--steps", "99"]
    process = subprocess.Popen(
        [*command, "--seeds", "1000", "--out", tmp_path, "--jobs", "2"],
        cwd=TESTS,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while len(list(tmp_path.glob("runs/*.json"))) < 3 and process.poll() is None:
        time.sleep(0.05)
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    _, err = process.communicate(timeout=60)  # returns only when the workers are gone too
    assert process.returncode != 0 and "Traceback" not in err
    before = {path: path.read_bytes() for path in tmp_path.glob("runs/*.json")}
    seeds, seen = max(run["config"]["seed"] for run in uq.load_results(tmp_path).runs) + 2, []
    options = {"steps": 99, "seeds": seeds, "jobs": 1, "report": False, "out": tmp_path}
    uq.compare(agents=agent, progress=lambda done, _: seen.append(done), **options)
    assert seen == list(range(len(before), seeds + 1))
    assert all(path.read_bytes() == content for path, content in before.items())
