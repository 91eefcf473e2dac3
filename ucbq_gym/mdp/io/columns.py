"""Finding a table's columns in CSV text, in a sheet's rows or in a data frame."""

import csv
import difflib
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ucbq_gym._checks import brief
from ucbq_gym._warn import warn
from ucbq_gym.mdp.io.cells import clean

REQUIRED = ("state", "action", "next_state", "probability", "reward")
OPTIONAL = ("terminated", "start", "n_actions")
HEADER_LINES = 100
_CRAAM = {"idstatefrom": "state", "idaction": "action", "idstateto": "next_state"}
_ALIASES = {
    "prob": "probability",
    "done": "terminated",
    "terminal": "terminated",
    "nextstate": "next_state",
    "costs": "cost",
    "rewards": "reward",
    **_CRAAM,
}
# Names that would be ignored as notes, though they were probably meant to count.
_MISTAKEN = {
    "terminated": ("end", "ends", "final", "finished", "absorbing", "is_done", "episode_end"),
    "start": ("initial", "init", "is_initial", "initial_state", "start_probability", "p0"),
}

Rows = Iterable[tuple[int, list[Any]]]  # each with its number


class Cells(NamedTuple):
    """A table's known columns. A cell is text, or a value that was stored as such."""

    columns: dict[str, list[Any]]  # a cost column is under "reward"
    lines: list[int]
    unit: str  # what messages call a row
    costs: bool
    craam: bool
    delimiter: str | None = None


def text_cells(text: str) -> Cells:
    _, line, delimiter, header = _best_header(text)
    _check_header(header, line, "line")
    return _collect(header, line, _rows(text, delimiter), "line", delimiter)


def has_header(text: str) -> bool:
    """Whether a line names several of the columns, so that the text was meant as a table."""
    return _best_header(text)[0] >= 3


def sheet_header(rows: Sequence[list[Any]]) -> tuple[int, int]:
    """How many of the required columns the best row names, and its number."""
    scores = [(_score(row), -line) for line, row in enumerate(rows[:HEADER_LINES], 1)]
    found, line = max(scores, default=(0, 0))
    return found, -line


def sheet_cells(rows: Sequence[list[Any]]) -> Cells:
    line = sheet_header(rows)[1]
    header = [_cell(value) for value in rows[line - 1]] if rows else []
    _check_header(header, line, "row")
    numbered = ((n, [_cell(value) for value in row]) for n, row in enumerate(rows, 1))
    return _collect(header, line, numbered, "row", None)


def is_frame(table: Any) -> bool:
    """A pandas, Polars or Arrow table, a dict of columns, or a list of dicts for rows."""
    if isinstance(table, list | tuple) and table:
        table = table[0]
    if isinstance(table, Mapping):
        key, first = next(iter(table.items()), (None, None))
        flat = isinstance(first, list | np.ndarray) and len(first) > 0 and np.isscalar(first[0])
        return (isinstance(key, str) and flat) or _score(list(itertools.islice(table, 1000))) >= 3
    return hasattr(type(table), "columns")


def frame_cells(frame: Any) -> Cells:
    """Rows are counted from 0, as the libraries do."""
    if hasattr(frame, "collect"):  # Polars' LazyFrame
        frame = frame.collect()
    if hasattr(frame, "reset_index"):
        named = [name for name in frame.index.names if name and name not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        columns = [(name, frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    elif isinstance(frame, list | tuple):
        keys = dict.fromkeys(key for row in frame for key in row)
        columns = [(key, [row.get(key) for row in frame]) for key in keys]
    else:
        names = (
            frame if isinstance(frame, Mapping) else getattr(frame, "column_names", frame.columns)
        )
        columns = [(name, frame[name]) for name in names]
    header = [_cell(name) for name, _ in columns]
    _check_header(header, None, "row")
    values = [[_cell(value) for value in _as_list(name, column)] for name, column in columns]
    if len({len(column) for column in values}) > 1:
        lengths = dict(zip(header, map(len, values), strict=True))
        raise ValueError(f"The columns must have one length, got {brief(lengths)}.")
    return _collect(header, -1, enumerate(map(list, zip(*values, strict=True))), "row", None)


def _collect(
    header: list[Any], header_line: int, rows: Rows, unit: str, delimiter: str | None
) -> Cells:
    names, where = list(map(_column_name, header)), f"{unit} {header_line}: " * (header_line > 0)
    costs = "reward" not in names
    if "cost" in names and not costs:
        warn(
            "The table has both a reward and a cost column. The reward is used, and the cost is "
            "ignored: subtract it from the reward if it should count, or call it 'note'."
        )
    names = ["reward" if costs and name == "cost" else name for name in names]
    for name, cell in zip(names, header, strict=True):
        if name in REQUIRED + OPTIONAL and names.count(name) > 1:
            raise ValueError(f"{where}the column {name} appears twice. Keep one.")
        # Other columns are notes, unless they look like a misspelling of one that matters.
        missing = [known for known in ("terminated", "start") if known not in names]
        near = difflib.get_close_matches(name, missing, 1, 0.6)
        if name not in REQUIRED and near:
            raise ValueError(
                f"{where}unknown column {brief(cell)}. Did you mean {near[0]!r}? If it is a note, "
                "call it 'note'."
            )
        if meant := next((key for key in missing if name in _MISTAKEN[key]), None):
            warn(f"The column {brief(cell)} is ignored. If it is meant as {meant!r}, call it that.")
    places = {name: place for place, name in enumerate(names) if name in REQUIRED + OPTIONAL}
    columns: dict[str, list[Any]] = {name: [] for name in places}
    lines = []
    for line, row in rows:
        filled = len(row) - row.count("")
        if line <= header_line or not filled or row == header:  # repeated in joined tables
            continue
        if isinstance(row[0], str) and row[0].startswith("#") and filled < len(REQUIRED):
            continue
        if any(row[len(names) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header has {len(names)}. Put quotes "
                f"round any number or name that holds {delimiter!r}."
            )
        lines.append(line)
        for name, place in places.items():
            columns[name].append(row[place] if place < len(row) else "")
    if not lines:
        raise ValueError(f"{where}there are no rows below the header.")
    craam = any(str(cell).lower() in _CRAAM for cell in header)
    return Cells(columns, lines, unit, costs, craam, delimiter)


def _best_header(text: str) -> tuple[int, int, str, list[str]]:
    head = "\n".join(text[:1_000_000].split("\n", HEADER_LINES)[:HEADER_LINES])
    candidates = []
    for delimiter in ",;\t|":
        candidates += [(_score(row), -n, delimiter, row) for n, row in _rows(head, delimiter)]
    found, line, delimiter, row = max(candidates, default=(0, 0, ",", []))
    return found, -line, delimiter, row


def _score(header: list[Any]) -> int:
    names = {_column_name(cell) for cell in header}
    return len({"reward" if name == "cost" else name for name in names} & set(REQUIRED))


def _check_header(header: list[Any], line: int | None, unit: str) -> None:
    if _score(header) < len(REQUIRED):
        missing = [name for name in REQUIRED if _score([*header, name]) > _score(header)]
        detail = f"{f'{unit} {line}' if line else 'this one'} lacks {', '.join(missing)}"
        raise ValueError(
            f"The header must name the columns {', '.join(REQUIRED)} (or cost); "
            f"{detail if _score(header) else 'none was found'}."
        )


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [clean(cell) for cell in row]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}. Is a quote left open?") from None


def _column_name(cell: Any) -> str:
    name = re.sub(r"[\s_.-]+", "_", str(cell).lower().strip().lstrip("# "))
    return _ALIASES.get(name, name)


def _as_list(name: Any, column: Any) -> list[Any]:
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(column, method):
            column = getattr(column, method)()
            break
    if isinstance(column, Mapping):  # DataFrame.to_dict()
        return list(column.values())
    if isinstance(column, str) or not isinstance(column, Iterable):
        raise ValueError(f"The column {brief(name)} must be a list, got {brief(column)}.")
    return list(column)


def _cell(value: Any) -> Any:
    """A hashable Python value, and "" for any library's missing value."""
    if type(value) in (int, bool):
        return value
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | dict):
        return tuple(map(_cell, value.values() if isinstance(value, dict) else value))
    return "" if value is None or type(value).__name__ == "NAType" or value != value else value
