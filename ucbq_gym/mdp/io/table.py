"""MDPs as CSV tables with one row for each outcome. docs/formats.md describes the form."""

import csv
import difflib
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ucbq_gym._text import as_cell
from ucbq_gym.mdp.io.cells import clean, decimal_mark, read_flag, read_label, read_number
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.mdp.outcomes import OutcomeError

REQUIRED = ("state", "action", "next_state", "probability", "reward")
OPTIONAL = ("terminated", "start")
_ALIASES = {
    "prob": "probability",
    "done": "terminated",
    "terminal": "terminated",
    "nextstate": "next_state",
}
_HEADER_LINES = 100


def read_table(text: str) -> FiniteMDP:
    delimiter, columns, lines = _read_columns(text)
    starts = columns.get("start", [])
    numbers = {*columns["probability"], *columns["reward"], *starts}
    # Only files with another delimiter come from places that write decimal commas unquoted.
    mark = decimal_mark(numbers) or (
        "." if delimiter == "," and not any("," in number for number in numbers) else None
    )

    def convert(name: str, read: Callable[[str], Any]) -> list[Any]:
        values = {}
        for line, cell in zip(lines, columns[name], strict=True):
            try:
                if cell not in values:
                    if not cell and name in REQUIRED:
                        raise ValueError("the cell is empty. Fill in every row")
                    values[cell] = read(cell)
            except ValueError as error:
                raise ValueError(f"line {line}, column {name}: {error}.") from None
        return [values[cell] for cell in columns[name]]

    def read_weight(cell: str) -> float:
        flag = read_flag(cell)
        return read_number(cell, mark) if flag is None else float(flag)

    state, action, next_state = (convert(name, read_label) for name in REQUIRED[:3])
    probability = convert("probability", lambda cell: read_number(cell, mark))
    reward = convert("reward", lambda cell: read_number(cell, mark))
    ended = convert("terminated", _read_yes_no) if "terminated" in columns else [False] * len(lines)

    listed = set(state)
    for line, label, ends in zip(lines, next_state, ended, strict=True):
        if label not in listed and not ends:
            near = difflib.get_close_matches(str(label), map(str, listed), n=1)
            raise ValueError(
                f"line {line}: no transitions are given for state {label!r}, action "
                f"{action[0]!r}. Add rows for that state, or mark this row as terminated."
                + (f" Did you mean {near[0]!r}?" if near else "")
            )
    states, state_names = _number(state + next_state)
    actions, action_names = _number(action)
    rows = [
        (states[s], actions[a], states[to], *rest)
        for s, a, to, *rest in zip(
            state, action, next_state, probability, reward, ended, strict=True
        )
    ]
    # A state that is only ever reached by termination needs no rows of its own.
    ends_only = [index for label, index in states.items() if label not in listed]
    rows += [(s, a, s, 1.0, 0.0, True) for s in ends_only for a in range(len(actions))]
    weights = convert("start", read_weight) if starts else []
    try:
        return FiniteMDP.from_outcomes(
            *zip(*rows, strict=True),
            start=_start([states[s] for s in state], weights, lines, len(states)),
            state_names=state_names,
            action_names=action_names,
        )
    except OutcomeError as error:
        where = ", ".join(str(lines[index]) for index in error.entries[:8] if index < len(lines))
        raise ValueError(f"line {where}: {error}" if where else str(error)) from None


def write_table(mdp: FiniteMDP) -> str:
    states = _labels("state", mdp.state_names, mdp.n_states)
    actions = _labels("action", mdp.action_names, mdp.n_actions)
    buffer, start = io.StringIO(), mdp.start.tolist()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(REQUIRED + OPTIONAL)
    columns = (column.tolist() for column in (mdp.outcomes.pairs(), *mdp.outcomes[1:]))
    for pair, probability, successor, reward, terminated in zip(*columns, strict=True):
        s, a = divmod(pair, mdp.n_actions)
        labels = (states[s], actions[a], states[successor])
        writer.writerow((*labels, probability, reward, int(terminated), start[s] or ""))
    return buffer.getvalue()


def _labels(kind: str, names: Sequence[str] | None, size: int) -> list[str]:
    if names is None:
        return [str(index) for index in range(size)]
    cells = [name if isinstance(read_label(name), int) else as_cell(name) for name in names]
    order, _ = _number([read_label(clean(cell)) for cell in cells])
    if [str(label) for label in order] != list(names) or not all(names):
        raise ValueError(
            f"These {kind} names would read back from CSV changed or in another order: they are "
            "empty, padded with spaces, or numbers out of order. Save as JSON or NPZ."
        )
    return cells


def _read_columns(text: str) -> tuple[str, dict[str, list[str]], list[int]]:
    delimiter, header_line, header = _find_header(text)
    names = [_column_name(cell) for cell in header]
    for name, cell in zip(names, header, strict=True):
        if name in REQUIRED + OPTIONAL and names.count(name) > 1:
            raise ValueError(f"line {header_line}: the column {name} appears twice. Keep one.")
        # Other columns are notes, unless they look like a misspelling of one that matters.
        missing = [known for known in OPTIONAL if known not in names]
        if name not in REQUIRED and (near := difflib.get_close_matches(name, missing, 1, 0.6)):
            raise ValueError(
                f"line {header_line}: unknown column {cell!r}. Did you mean {near[0]!r}? If it is "
                "a note, call it 'note'."
            )
    places = {name: place for place, name in enumerate(names) if name in REQUIRED + OPTIONAL}
    columns: dict[str, list[str]] = {name: [] for name in places}
    lines = []
    for line, row in _rows(text, delimiter):
        if line <= header_line or not any(row):
            continue
        if row[0].startswith("#") and sum(map(bool, row)) < len(REQUIRED):
            continue
        if row == header:  # repeated where tables were joined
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
        raise ValueError(f"There are no rows below the header on line {header_line}.")
    return delimiter, columns, lines


def _find_header(text: str) -> tuple[str, int, list[str]]:
    head = "\n".join(text.split("\n", _HEADER_LINES)[:_HEADER_LINES])
    candidates = [
        (len({_column_name(cell) for cell in row} & set(REQUIRED)), -line, delimiter, row)
        for delimiter in ",;\t|"
        for line, row in _rows(head, delimiter)
    ]
    found, line, delimiter, row = max(candidates, default=(0, 0, ",", []))
    if found < len(REQUIRED):
        missing = [name for name in REQUIRED if name not in map(_column_name, row)]
        detail = f"line {-line} lacks {', '.join(missing)}" if found else "none was found"
        raise ValueError(f"The header must name the columns {', '.join(REQUIRED)}; {detail}.")
    return delimiter, -line, row


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [clean(cell) for cell in row]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}. Is a quote left open?") from None


def _column_name(cell: str) -> str:
    name = re.sub(r"[\s_.-]+", "_", cell.lower().lstrip("# "))
    return _ALIASES.get(name, name)


def _read_yes_no(cell: str) -> bool:
    if (flag := read_flag(cell)) is None:
        raise ValueError(f"{cell!r} is neither true nor false. Write 1, 0 or nothing")
    return flag


def _number(labels: list[int | str]) -> tuple[dict[int | str, int], list[str] | None]:
    """Index labels: whole numbers in numerical order, names in order of appearance."""
    distinct = list(dict.fromkeys(labels))
    if all(isinstance(label, int) for label in distinct):
        distinct.sort()
    index = {label: place for place, label in enumerate(distinct)}
    return index, None if distinct == list(range(len(distinct))) else list(map(str, distinct))


def _start(states: list[int], weights: list[float], lines: list[int], n_states: int) -> Any:
    start = np.zeros(n_states)
    for state, weight, line in zip(states, weights, lines, strict=False):
        if weight and start[state] not in (0, weight):
            raise ValueError(
                f"line {line}: start is {weight:g}, but {start[state]:g} on an earlier row of "
                "the same state. Give each state one value."
            )
        start[state] = weight or start[state]
    if not start.any():
        return None
    return start / start.sum() if set(start.tolist()) <= {0.0, 1.0} else start
