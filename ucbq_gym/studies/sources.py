"""Turning what a user calls an env into an env."""

import copy
import inspect
from pathlib import Path
from typing import Any

import gymnasium as gym

from ucbq_gym._checks import check_choice, check_count, check_flag, takes_any_option
from ucbq_gym._imports import import_object
from ucbq_gym._types import AnyEnv
from ucbq_gym.envs.finite import FiniteMDPEnv
from ucbq_gym.envs.registration import BUILDERS
from ucbq_gym.mdp.io.files import EXTENSIONS
from ucbq_gym.mdp.kernels import read_spaces
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.studies.description import Entry

_BUILT_IN_NAMES = {name.lower(): name for name in BUILDERS}


def make_env(entry: Entry, folder: Path) -> AnyEnv:
    """Every env takes the options ``continuing`` and ``max_episode_steps`` besides its own."""
    options = dict(entry.options)
    continuing = check_flag("continuing", options.pop("continuing", False))
    limit = options.pop("max_episode_steps", None)
    made = _make(entry.source, options, folder, unlimited=limit is not None)
    if continuing:
        made = (made if isinstance(made, FiniteMDP) else FiniteMDP.from_env(made)).continuing()
    env: AnyEnv = FiniteMDPEnv(made) if isinstance(made, FiniteMDP) else made
    read_spaces(env)
    if limit not in (None, -1):
        env = gym.wrappers.TimeLimit(env, check_count("max_episode_steps", limit))
    return env


def _make(source: Any, options: dict[str, Any], folder: Path, unlimited: bool) -> Any:
    if isinstance(source, str):
        if source.lower().endswith(EXTENSIONS):
            _check_options("file", options, FiniteMDP.load)
            return FiniteMDP.load(folder / source, **options)
        module, _, name = source.rpartition(":")
        if module and name.isidentifier():
            source = import_object(source, folder)
        else:
            if module:  # Gymnasium's module:Id-v0
                import_object(f"{module}:__name__", folder)
            return _make_registered(name, options, unlimited)
    if callable(source):
        _check_options(getattr(source, "__name__", "env"), options, source)
        return source(**options)
    if options:
        raise ValueError(f"An env that is already built takes no options, got {options}.")
    return copy.deepcopy(source)


def _make_registered(name: str, options: dict[str, Any], unlimited: bool) -> AnyEnv:
    short = name.removeprefix("ucbq/").removesuffix("-v0").lower()
    if name not in gym.registry and short in _BUILT_IN_NAMES:
        name = f"ucbq/{_BUILT_IN_NAMES[short]}-v0"
    if name not in gym.registry:
        tabular = [key for key, spec in gym.registry.items() if _is_tabular(spec.entry_point)]
        check_choice("env", name, [*BUILDERS, *tabular])
    creator: Any = gym.spec(name).entry_point
    if isinstance(creator, str):
        creator = gym.envs.registration.load_env_creator(creator)
    _check_options(name, options, creator)
    try:
        return gym.make(name, max_episode_steps=-1 if unlimited else None, **options)
    except (LookupError, AssertionError, TypeError, ValueError) as error:
        raise ValueError(f"{name} cannot be made with the options {options}: {error}") from error


def _is_tabular(entry_point: Any) -> bool:
    return "toy_text" in str(entry_point) or "FiniteMDPEnv" in str(entry_point)


def _check_options(name: str, options: dict[str, Any], creator: Any) -> None:
    if not takes_any_option(creator):
        for option in options:
            check_choice(f"{name} option", option, inspect.signature(creator).parameters)
