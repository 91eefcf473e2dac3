import csv
import shutil
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import random_mdp

import ucbq_gym as uq
from ucbq_gym.studies import plots, store
from ucbq_gym.studies.description import describe
from ucbq_gym.studies.executors import Workers
from ucbq_gym.studies.statistics import bootstrap
from ucbq_gym.studies.tuning import tune

SMALL = {"steps": 500, "seeds": 3, "jobs": 1, "report": False}


def compare(envs="Chain", agents="slow-switch", **options):
    return uq.compare(envs, agents, **{**SMALL, **options})


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.json")}


def test_a_study_is_the_same_runs_as_simulate():
    results = compare("FrozenLake-v1(max_episode_steps=9)", "a=ucb-q(bonus=0.001), random")
    env, totals = gym.make("FrozenLake-v1", max_episode_steps=9), {}
    for name, options in [("ucb-q", {"bonus": 0.001}), ("random", {})]:
        agents = [uq.make_agent(name, env, gamma=0.9, seed=seed, **options) for seed in range(3)]
        runs = [uq.simulate(env, agent, 500, seed=seed) for seed, agent in enumerate(agents)]
        totals[name] = np.array([run.total_regret for run in runs])
    first, second = results.summary()
    assert (first["agent"], first["regret"]) == ("a", pytest.approx(totals["ucb-q"].mean()))
    assert first["worst_seed"] == totals["ucb-q"].argmax()
    assert second["regret_vs_random"] == pytest.approx(1, abs=0.05)
    difference = (totals["random"] - totals["ucb-q"]).mean()
    assert results.paired()[0]["regret_difference"] == pytest.approx(difference)


def test_results_do_not_depend_on_the_executor():
    def rows(**where):
        study = ["Garnet(n_states=140)", "study_agents:coin"], "q-learning,study_agents:Fixed"
        return list(compare(*study, gamma=[0.5, 0.9], **where).tidy())

    with ThreadPoolExecutor(2) as threads:
        assert rows(jobs=1) == rows(jobs=2) == rows(jobs=None, executor=threads)


def test_constructors_of_any_shape_get_their_options():
    class Passing(uq.SlowSwitchQ):
        def __init__(self, *sizes, extra=0, **options):
            self.more = extra, options.pop("hidden")
            super().__init__(*sizes, **options)

    class Loose:
        def __init__(self, n_states, n_actions, **options):
            self.options = options

    env = gym.make("ucbq/Chain-v0")
    assert uq.make_agent(Passing, env, gamma=0.5, extra=1, hidden=2).more == (1, 2)
    given = {"gamma": 0.5, "horizon": 9, "seed": 1, "rate": 3}
    assert uq.make_agent(Loose, env, **given).options == {**given, "reward_range": (0, 10)}


def test_bootstrap_intervals_cover_the_mean():
    _, low, high = bootstrap(np.random.default_rng(0).normal(size=(10, 2000)))
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(0.95, abs=0.02)
    assert np.isnan(bootstrap([3.0]).low)


@pytest.mark.parametrize(
    ("envs", "agents", "options", "message"),
    [
        (["Chain", "RiverSwin"], "ucb-q", {}, "Did you mean 'RiverSwim'"),
        ("FrozenLake-v1(slippery=false)", "ucb-q", {}, "Did you mean 'is_slippery'"),
        ("Blackjack-v1", "ucb-q", {}, "Discrete"),
        ("Chain", "ucb-q,slowswitch", {}, "Did you mean 'slow-switch'"),
        ("Chain", "ucb-q,slow-switch(cb=1)", {}, "Did you mean 'c_b'"),
        ("Chain", "ucb-q(reward_range=(0, 1))", {}, "reward_range"),
        ("Chain", "ucb-q(gamma=0.5)", {}, "study sets gamma"),
        ("Chain", "ucb-q(bonus", {}, "Cannot read"),
        ("Chain", "ucb-q,ucb-q", {}, "Two agents"),
        ("Chain", "no_such_module:Agent", {}, "Cannot import"),
        ("Chain", "study_agents:Fixd", {}, "Did you mean 'Fixed'"),
        ("Chain", "ucb-q", {"gamma": [0.9, 1]}, "gamma"),
        ("Chain", "ucb-q", {"seeds": [1, 1]}, "only once"),
        ("Chain", "ucb-q", {"seeds": 10**9}, "at most"),
        ("Chain", "ucb-q", {"jobs": 0}, "jobs"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(envs, agents, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare(envs, agents, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_study_file_and_its_overrides(tmp_path):
    random_mdp(0).save(tmp_path / "my model (1).json")
    text = """
    gamma = [0.5, 0.9]
    steps = 1e3
    envs = ["my model (1).json", {name = "Chain", label = "é", options = {slip = 0}, steps = 50}]
    agents = ["random", {name = "ucb-q", envs = "é", gamma = 0.5}]
    """
    (tmp_path / "study.toml").write_text(text, "utf-16")
    rows = uq.compare(tmp_path / "study.toml", seeds=[4, 9], jobs=1).summary()
    assert [(r["env"], r["gamma"], r["agent"], r["steps"], r["seeds"]) for r in rows] == [
        ("my model (1)", 0.5, "random", 1000, 2),
        ("my model (1)", 0.9, "random", 1000, 2),
        ("é", 0.5, "random", 50, 2),
        ("é", 0.5, "ucb-q", 50, 2),
        ("é", 0.9, "random", 50, 2),
    ]
    (tmp_path / "study.toml").write_text("step = 5")
    with pytest.raises(ValueError, match="Did you mean 'steps'"):
        uq.compare(tmp_path / "study.toml")


def test_a_folder_extends_and_never_mixes(tmp_path, monkeypatch):
    model, out = tmp_path / "model.json", tmp_path / "out"
    random_mdp(0).save(model)
    compare(model, seeds=2, out=out)
    before, seen = contents(out), []
    grown = compare(model, "slow-switch,random", out=out, progress=lambda *done: seen.append(done))
    assert (seen[0], seen[-1]) == ((2, 6), (6, 6)) and before.items() < contents(out).items()
    assert list(grown.tidy()) == list(compare(model, "slow-switch,random").tidy())
    assert len(uq.load_results(out).runs) == 6

    before = contents(out)
    for change, message in [
        ({"steps": 501}, "steps 500, not 501"),
        ({"agents": "slow-switch=slow-switch(c_b=1)"}, "options"),
        ({"measure": "action-gap"}, "measure"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare(model, out=out, **change)
    monkeypatch.setattr(uq.SlowSwitchQ, "calibrated", lambda self: 9.0)
    with pytest.raises(ValueError, match="calibrated_default"):
        compare(model, out=out)
    random_mdp(1).save(model)
    with pytest.raises(ValueError, match="different MDP"):
        compare(model, "ucb-q", out=out)
    assert contents(out) == before


def test_a_damaged_run_is_done_again(tmp_path):
    expected = list(compare(out=tmp_path).tidy())
    first, second, _ = (tmp_path / "runs").iterdir()
    first.write_text(first.read_text()[:99])
    second.write_text(second.read_text().replace('"regret": [', '"regret": [1'))
    with pytest.warns(UserWarning, match="damaged"):
        assert list(compare(out=tmp_path).tidy()) == expected


def test_a_full_disk_a_second_command_and_a_foreign_folder(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    compare(seeds=2, out=tmp_path / "a")
    before = contents(tmp_path)
    with store.open_folder(tmp_path / "a"), pytest.raises(ValueError, match="Another command"):
        compare(out=tmp_path / "a")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", full_disk)
        compare(out=tmp_path / "a")
    assert contents(tmp_path) == before and len(compare(out=tmp_path / "a").runs) == 3
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(ValueError, match="no study wrote"):
        compare(out=tmp_path)


@pytest.mark.parametrize(("fault", "jobs"), [("raise", 1), ("die", 2)])
def test_one_failing_run_costs_no_other(fault, jobs):
    with pytest.warns(UserWarning, match="1 run"):
        results = compare(agents=f"study_agents:Fixed(fault={fault}),random", jobs=jobs)
    assert [run["config"]["seed"] for run in results.failures] == [1]
    assert [(row["seeds"], row["failed"]) for row in results.summary()] == [(2, 1), (3, 0)]


def test_the_report_keeps_labels_as_text(tmp_path):
    labels = ["=1+1", r"_$\oops$ <script>"]
    envs = [{"name": "Chain", "label": "../<i>&"}, "study_agents:coin"]
    agents = [{"name": "study_agents:Fixed(fault=raise)", "label": labels[0]}]
    with pytest.warns(UserWarning, match="failed"):
        results = compare(
            envs, [*agents, {"name": "ucb-q", "label": labels[1]}], out=tmp_path, report=True
        )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert not any(tag in page for tag in ("<script>", "<i>", "<b>", "http"))
    assert page.count("data:image/png") == 5 == len(list(tmp_path.glob("figures/*.pdf")))
    assert "(estimate)" in page and "boom" in (tmp_path / "failures.txt").read_text("utf-8")
    summary, curves = read_csv(tmp_path / "summary.csv"), read_csv(tmp_path / "curves.csv")
    assert [row["agent"] for row in summary] == ["'=1+1", labels[1]] * 2
    assert float(summary[2]["regret"]) == pytest.approx(500 * 10)
    assert {row["regret"] for row in curves if row["step"] == "500"} >= {summary[2]["regret"]}
    ax = plots.plot_regret(results, Figure().subplots(), "coin")
    assert [text.get_text() for text in ax.get_legend().texts] == ["=1+1", r"_\$\oops\$ <script>"]
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(5000)


@pytest.mark.parametrize(
    ("measure", "column"), [("action-gap", "action_gap"), ("checkpoints", "step_regret")]
)
def test_a_cheaper_measure_is_labelled_everywhere(measure, column, tmp_path):
    results = compare(measure=measure, seeds=1, out=tmp_path, report=True)
    for name in ("summary.csv", "curves.csv"):
        row = read_csv(tmp_path / name)[0]
        assert row["measure"] == measure and column in row and "regret" not in row
    assert "Measure: " in (tmp_path / "report.html").read_text("utf-8")
    assert plots.plot_regret(results, Figure().subplots()).get_ylabel() != "cumulative regret"


def test_a_version_1_folder_opens_and_extends(tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / "v1" / "study", tmp_path / "study")
    stored = uq.load_results(tmp_path / "study").summary()[0]
    assert (stored["seeds"], stored["regret"]) == (2, pytest.approx(5 * 20))
    seen = []
    compare(
        "study_agents:coin",
        "random",
        steps=20,
        out=tmp_path / "study",
        progress=lambda *n: seen.append(n),
    )
    assert seen == [(2, 3), (3, 3)]


def test_tuning_gives_equal_budgets_on_other_seeds(tmp_path):
    agents = "study_agents:Fixed,poor=ucb-q(h=2),kept=ucb-q(bonus=1)"
    study = describe("RiverSwim", agents=agents, steps=2000, seeds=[0, 10**6])
    out = tmp_path / "tuned.toml"
    searches = tune(study, out, 8, 2, Workers(1, None, None), lambda *_: None)
    assert [len(search.scores) for search in searches] == [8, 8, 1]
    assert not {run.config["seed"] for s in searches for run in s.runs} & {0, 10**6}
    options = [agent["options"] for agent in tomllib.loads(out.read_text())["agents"]]
    assert (options[0], options[1]["h"], options[2]) == ({"action": 1}, 2, {"bonus": 1})
    assert [row["regret"] > 0 for row in uq.compare(out, jobs=1).summary()] == [False, True, True]
    with pytest.raises(ValueError, match=r"new \.toml"):
        tune(study, out, 8, 2, Workers(1, None, None), lambda *_: None)
