"""The examples, the docs, the layout and the compile cache."""

import ast
import doctest
import importlib
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ucbq_gym as uq
from ucbq_gym.studies.description import describe

ROOT, PACKAGE = Path(__file__).parents[1], Path(uq.__file__).parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MAY_IMPORT = {
    "mdp": set(),
    "envs": {"mdp"},
    "agents": {"mdp"},
    "regret": {"mdp", "agents"},
    "studies": {"mdp", "envs", "agents", "regret"},
}


def python(code, **options):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert "regret" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_docs_have_working_links_and_snippets(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    shutil.copytree(ROOT / "envs", tmp_path / "envs")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    for snippet in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if "dask_jobqueue" not in snippet:  # that one needs a cluster
            exec(compile(snippet, page.name, "exec"), names)
    for snippet in re.findall(r"^```toml\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        Path("study.toml").write_text(snippet, "utf-8")
        assert uq.compare("study.toml", steps=50, seeds=1, jobs=1).runs


def test_docstring_examples():
    names = [p.relative_to(PACKAGE.parent).with_suffix("").parts for p in PACKAGE.rglob("[!_]*.py")]
    results = [doctest.testmod(importlib.import_module(".".join(name))) for name in names]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("path", sorted(ROOT.glob("experiments/*.toml")), ids=lambda p: p.name)
def test_experiment_files_are_studies(path):
    assert describe(path).seeds


def test_imports_follow_the_layout():
    for layer, allowed in MAY_IMPORT.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            modules = [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {parts[1] for parts in modules if parts[0] == "ucbq_gym"}
            assert {name for name in used if name[0] != "_"} <= allowed | {layer}, path


def test_importing_loads_no_plotting_and_compiles_nothing():
    code = """
import sys, numba.core.event as event
with event.install_recorder("numba:compile") as compiles:
    import ucbq_gym.cli
print(len(compiles.buffer), {"matplotlib", "scipy.sparse", "optuna", "mujoco"} & set(sys.modules))
"""
    assert python(code).strip() == "0 set()"


def test_the_cache_is_warm_never_stale_and_optional(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "ucbq_gym", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
import numba.core.event as event, ucbq_gym as uq
agent = uq.AGENTS["delayed-q"](1, 2, gamma=0.5, m=1, tie_break="first")
with event.install_recorder("numba:compile") as compiles:
    agent.observe(0, 0, 0.0, 0)
print(bool(compiles.buffer), agent.act(0))
"""
    bare = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    assert python(code, cwd=tmp_path, env=bare).split() == ["True", "1"]
    assert python(code, cwd=tmp_path, env=bare).split() == ["False", "1"]
    callee = tmp_path / "ucbq_gym" / "agents" / "actor.py"
    callee.write_text(
        callee.read_text("utf-8").replace("]] > q[best]", "]] < q[best] - 9"), "utf-8"
    )
    assert python(code, cwd=tmp_path, env=bare).split() == ["True", "0"]

    # A file where each cache folder would go stops even root from writing there.
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    nowhere = {**bare, "HOME": str(callee), "XDG_CACHE_HOME": str(callee)}
    assert python(code, cwd=tmp_path, env=nowhere).split() == ["True", "0"]
