"""Reading and writing MDP files, by their extension. docs/formats.md describes them."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ucbq_gym._archive import check_header, read_arrays, take_header, write_archive
from ucbq_gym._atomic import atomic_write
from ucbq_gym._checks import check_choice
from ucbq_gym._text import read_text
from ucbq_gym._types import AnyPath
from ucbq_gym.mdp.io.grid import grid_mdp, parse_grid
from ucbq_gym.mdp.io.table import read_table, write_table
from ucbq_gym.mdp.model import FiniteMDP

FORMAT, VERSION = "ucbq-gym mdp", 1
EXTENSIONS = (".csv", ".tsv", ".json", ".npz", ".txt", ".map")
_COLUMNS = ("state", "action", "next_state", "probability", "reward", "terminated")
_DESCRIPTION = ("n_states", "n_actions", "state_names", "action_names")
_ARRAY_KEYS = ("transitions", "rewards", "start", "layout", "state_names", "action_names")


def load_mdp(path: AnyPath, encoding: str | None) -> FiniteMDP:
    extension = check_choice("MDP file extension", Path(path).suffix.lower(), EXTENSIONS)
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        if extension == ".npz":
            arrays = read_arrays(path, FORMAT)
            return _from_document(path, {**arrays} if "header" not in arrays else _joined(arrays))
        text, assumed = read_text(path, encoding)
        if extension == ".json":
            mdp = _from_document(path, json.loads(text, object_pairs_hook=_unique_keys))
        # Spreadsheets save tab-separated tables as .txt.
        elif extension == ".map" or (extension == ".txt" and "reward" not in text.lower()):
            mdp = FiniteMDP.of(grid_mdp(parse_grid(text)))
        else:
            mdp = read_table(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    names = (*(mdp.state_names or ()), *(mdp.action_names or ()))
    if assumed and (odd := next((name for name in names if not name.isascii()), None)):
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If the name {odd!r} looks "
            "wrong, save the file as UTF-8, or pass encoding= to FiniteMDP.load.",
            stacklevel=3,
        )
    return mdp


def save_mdp(mdp: FiniteMDP, path: AnyPath) -> None:
    extension = check_choice("extension", Path(path).suffix.lower(), [".csv", ".json", ".npz"])
    header = {"format": FORMAT, "version": VERSION, **{k: getattr(mdp, k) for k in _DESCRIPTION}}
    _, probability, next_state, reward, terminated = mdp.outcomes
    state, action = np.divmod(mdp.outcomes.pairs(), mdp.n_actions)
    columns = (state, action, next_state, probability, reward, terminated, mdp.start)
    arrays = dict(zip((*_COLUMNS, "start"), columns, strict=True))
    if extension == ".npz":
        write_archive(path, header, arrays)
        return
    if extension == ".csv":
        text = write_table(mdp)
        data = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
    else:
        document = {**header, **{name: array.tolist() for name, array in arrays.items()}}
        entries = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
        data = ("{\n" + ",\n".join(entries) + "\n}\n").encode()
    with atomic_write(path) as file:
        file.write(data)


def _joined(arrays: dict[str, Any]) -> Any:
    header = take_header(arrays)
    return {**arrays, **header} if isinstance(header, dict) else None


def _from_document(path: AnyPath, document: Any) -> FiniteMDP:
    try:
        if isinstance(document, dict) and {"transitions", "rewards"} <= document.keys():
            options = {check_choice("key", key, _ARRAY_KEYS): v for key, v in document.items()}
            return FiniteMDP(**{**options, "layout": str(options.get("layout", "ucbq"))})
        document = check_header(document, path, FORMAT, VERSION)
        known = ("format", "version", "start", *_DESCRIPTION, *_COLUMNS)
        options = {check_choice("key", key, known): value for key, value in document.items()}
        if missing := [name for name in _COLUMNS[:5] if name not in options]:
            raise ValueError(f"It lacks {', '.join(missing)}.")
        del options["format"], options["version"]
        return FiniteMDP.from_outcomes(**options)
    except TypeError as error:
        raise ValueError(f"An entry is of the wrong type: {error}.") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip().lower() in document:
            raise ValueError(f"The key {key!r} appears twice. Keep one.")
        document[key.strip().lower()] = value
    return document
