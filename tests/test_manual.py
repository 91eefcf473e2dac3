"""The tutorial runs, and the reference leaves nothing out."""

import json
import re
from pathlib import Path

import matplotlib
from matplotlib import pyplot

import ucbq_gym as uq

DOCS = Path(__file__).parents[1] / "docs"


def test_the_tutorial_runs(tmp_path, monkeypatch, capsys):
    """In this process, which has most of it compiled. Like a cell's, its code has no file."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "tutorial"}
    for cell in json.loads((DOCS / "tutorial.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), "<cell>", "exec"), names)
    pyplot.close("all")
    rows = names["results"].summary()
    assert all(row["compiled"] and row["regret_vs_random"] < 1 for row in rows)
    assert len(rows) == 6 and r"\toprule" in capsys.readouterr().out
    assert Path("regret.pdf").read_bytes().startswith(b"%PDF")


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))
    assert set(re.findall(r"^::: ucbq_gym\.(\w+)$", text, re.MULTILINE)) >= {*uq.__all__, "plots"}
