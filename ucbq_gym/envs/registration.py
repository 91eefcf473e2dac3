"""The ids that `gym.make` knows."""

import inspect
import os
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from ucbq_gym._checks import check_choice
from ucbq_gym._types import AnyPath
from ucbq_gym.envs import catalogue, operations
from ucbq_gym.envs.finite import FiniteMDPEnv
from ucbq_gym.envs.gridworld import GridWorldEnv
from ucbq_gym.envs.point_maze import PointMazeEnv
from ucbq_gym.mdp.model import FiniteMDP

# Each builds an MDP or an env from keywords.
BUILDERS: dict[str, Callable[..., Any]] = {
    "RiverSwim": catalogue.river_swim,
    "RiverSwimStrehl": catalogue.river_swim_strehl,
    "JumpRiverSwim": catalogue.jump_river_swim,
    "SixArms": catalogue.six_arms,
    "Chain": catalogue.chain,
    "Loop": catalogue.loop,
    "Garnet": catalogue.garnet,
    "AccessControl": catalogue.access_control,
    "GridWorld": GridWorldEnv,
    "HardInstance": catalogue.hard_instance,
    "DeepSea": catalogue.deep_sea,
    "Inventory": operations.inventory,
    "Queue": operations.queue,
    "RareBernoulli": catalogue.rare_bernoulli,
    "Jackpot": catalogue.jackpot,
    "CarRental": operations.car_rental,
    "PointMaze": PointMazeEnv,
}


def env_options(name: str) -> dict[str, Any]:
    parameters = inspect.signature(BUILDERS[name]).parameters
    return {key: value.default for key, value in parameters.items() if key != "render_mode"}


def make_built_in(name: str, render_mode: str | None = None, **options: Any) -> FiniteMDPEnv:
    for option in options:
        check_choice(f"{name} option", option, env_options(name))
    if inspect.isclass(BUILDERS[name]):
        return BUILDERS[name](render_mode=render_mode, **options)  # type: ignore[no-any-return]
    return FiniteMDPEnv(BUILDERS[name](**options), render_mode)


# `gym.make` reads the render modes off its entry point.
vars(make_built_in)["metadata"] = FiniteMDPEnv.metadata


def register_built_ins() -> None:
    for name in BUILDERS:
        if f"ucbq/{name}-v0" not in gym.registry:
            gym.register(f"ucbq/{name}-v0", f"{__name__}:make_built_in", kwargs={"name": name})


def register_mdp(
    id: str, mdp_or_path: FiniteMDP | AnyPath, *, max_episode_steps: int | None = None
) -> None:
    """Make ``gym.make(id)`` return a `FiniteMDPEnv`. A file is read now, and only once.

    Example:
        >>> register_mdp("Coin-v0", FiniteMDP([[[1.0], [1.0]]], [[0, 1]]))
        >>> gym.make("Coin-v0").action_space
        Discrete(2)
    """
    mdp = FiniteMDP.load(mdp_or_path) if isinstance(mdp_or_path, str | os.PathLike) else mdp_or_path
    if not isinstance(mdp, FiniteMDP):
        raise ValueError(f"Expected a FiniteMDP or the path of one, got {mdp!r}.")
    entry_point = f"{FiniteMDPEnv.__module__}:FiniteMDPEnv"
    gym.register(id, entry_point, max_episode_steps=max_episode_steps, kwargs={"mdp": mdp})
