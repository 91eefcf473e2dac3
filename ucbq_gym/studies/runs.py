"""A study as a list of validated runs, each of which a worker can do with no shared disk."""

import hashlib
import importlib
import inspect
import json
import platform
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from ucbq_gym._archive import plain
from ucbq_gym._checks import check_choice
from ucbq_gym._types import AnyEnv
from ucbq_gym.agents.interface import calibrated_default
from ucbq_gym.agents.registry import AGENTS, find_agent, make_agent
from ucbq_gym.envs.finite import FiniteMDPEnv
from ucbq_gym.mdp.kernels import layers, read_kernel
from ucbq_gym.mdp.outcomes import MAX_REWARD
from ucbq_gym.regret.simulation import MEASURES, make_driver, simulate
from ucbq_gym.regret.stack import follows_kernel, time_limit
from ucbq_gym.studies.description import Entry, Study
from ucbq_gym.studies.sources import make_env

MAX_RUNS = 1_000_000
REFERENCE = ""  # the agent label of the random policy's run, which normalises regret
_REFERENCE_STEPS, _MAX_REFERENCE_SEEDS = 1_000_000, 50
_PACKAGES = ("ucbq_gym", "gymnasium", "numpy", "scipy", "numba")


@dataclass(frozen=True)
class Run:
    """``config`` says, in plain values, all that the result depends on."""

    config: dict[str, Any]
    env: bytes = field(repr=False)
    agent: bytes = field(repr=False)


def identity(config: dict[str, Any]) -> tuple[str, float, str, int]:
    return config["env"]["label"], config["gamma"], config["agent"]["label"], config["seed"]


def plan(study: Study, *, references: bool = True) -> list[Run]:
    """Build every env and agent once, so that nothing starts unless all of it can."""
    cells = [(env, gamma) for env in study.envs for gamma in env.gammas or study.gammas]
    if (count := len(cells) * len(study.agents) * len(study.seeds)) > MAX_RUNS:
        raise ValueError(f"The study has {count:,} runs; the limit is {MAX_RUNS:,}. Split it.")
    _check_labels("env", [(env.label, gamma) for env, gamma in cells])
    for agent in study.agents:
        for label in agent.envs or ():
            check_choice("env label", label, [env.label for env in study.envs])
        if not any(applies(agent, env, gamma) for env, gamma in cells):
            raise ValueError(f"The agent {agent.label!r} is limited to a gamma that no env has.")
    runs = [run for env in study.envs for run in _plan_env(study, env)]
    return [run for run in runs if references or identity(run.config)[2] != REFERENCE]


def applies(agent: Entry, env: Entry, gamma: float) -> bool:
    return env.label in (agent.envs or [env.label]) and gamma in (agent.gammas or [gamma])


def execute(run: Run) -> dict[str, Any]:
    """The run's record. It holds ``error`` instead of curves if the run failed."""
    try:
        is_reference = identity(run.config)[2] == REFERENCE
        measured = _measure_reference(run) if is_reference else _measure(run, run.config["seed"])
    except (Exception, SystemExit) as error:
        return failure(run, error)
    versions = {"python": platform.python_version()}
    versions.update({name: importlib.import_module(name).__version__ for name in _PACKAGES})
    return {"config": run.config, "versions": versions, **measured}


def failure(run: Run, error: BaseException) -> dict[str, Any]:
    message = f"{type(error).__name__}: {error}"
    return {"config": run.config, "error": message, "traceback": traceback.format_exception(error)}


def pack(value: Any, *classes: Any) -> bytes:
    """Serialise for a worker, with the source of any module that only this machine has."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    modules = {
        module
        for cls in classes
        for ancestor in getattr(cls, "__mro__", [cls])
        if (module := sys.modules.get(getattr(ancestor, "__module__", "")))
        and not (getattr(module, "__file__", None) or installed[0]).startswith(installed)
        and not module.__name__.startswith(("ucbq_gym", "gymnasium"))
    }
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise ValueError(f"It cannot be sent to a worker process: {error}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _plan_env(study: Study, entry: Entry) -> Iterator[Run]:
    context = f"Env {entry.label!r}"
    try:
        env = _portable(make_env(entry, study.folder))
        env_config = _env_config(entry, env)
        packed_env = pack(env, *map(type, layers(env)))
        for gamma in entry.gammas or study.gammas:
            agents = [agent for agent in study.agents if applies(agent, entry, gamma)]
            _check_labels("agent", [(agent.label, gamma) for agent in agents])
            shared = {"env": env_config, "gamma": gamma, "measure": study.measure}
            shared["steps"] = entry.steps or study.steps
            for agent in [*agents, Entry("random", REFERENCE)] if agents else []:
                context = f"Agent {agent.label!r} on {entry.label!r}"
                seeds = (0,) if agent.label == REFERENCE else study.seeds
                packed, config = _plan_agent(study, agent, env, {**shared, "seed": seeds[0]})
                for seed in seeds:
                    yield Run({**shared, "agent": config, "seed": seed}, packed_env, packed)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{context}: {error}") from error


def _plan_agent(
    study: Study, entry: Entry, env: AnyEnv, config: dict[str, Any]
) -> tuple[bytes, dict[str, Any]]:
    if fixed := {"gamma", "seed"} & entry.options.keys():
        raise ValueError(f"The study sets {fixed.pop()}; leave it out of the agent's options.")
    kind = find_agent(entry.source, study.folder)
    options = entry.options
    if entry.label == REFERENCE and not follows_kernel(env):
        # Rewards may be noisy, and the random policy ignores them.
        options = {"reward_range": (-MAX_REWARD, MAX_REWARD)}
    agent = _build(kind, options, env, config, config["seed"])
    # This also compiles, once, what the workers then load from the cache.
    make_driver(env, agent, config["seed"]).advance(0, exact=False)
    name = next((key for key, cls in AGENTS.items() if cls is kind), None)
    described = {
        "label": entry.label,
        "name": name or getattr(kind, "__qualname__", type(kind).__name__),
        "options": _plain(entry.options),
        "calibrated_default": calibrated_default(agent) if name else None,
        "code": _source_digest(kind),
    }
    return pack((kind, options), kind), described


def _build(kind: Any, options: dict[str, Any], env: AnyEnv, config: Any, seed: int) -> Any:
    agent = make_agent(
        kind, env, gamma=config["gamma"], seed=seed, **{"horizon": config["steps"], **options}
    )
    if getattr(agent, "gamma", None) != config["gamma"]:
        raise ValueError(
            f"Its `gamma` is {getattr(agent, 'gamma', None)}, not the study's {config['gamma']}. "
            "The constructor must take gamma, and keep it in that attribute."
        )
    return agent


def _measure(run: Run, seed: int) -> dict[str, Any]:
    env, config = cloudpickle.loads(run.env), run.config
    kind, options = cloudpickle.loads(run.agent)
    agent = _build(kind, options, env, config, seed)
    result = simulate(env, agent, config["steps"], seed=seed, measure=config["measure"])
    env.close()
    return {
        "steps": result.steps.tolist(),
        "curves": {name: curve.tolist() for name, curve in result.curves.items()},
        "nonstationary_regret_estimate": result.nonstationary_regret_estimate,
        "seconds": result.seconds,
        "compiled": result.compiled,
        "memory_bytes": _plain(getattr(agent, "nbytes", None)),
        "diagnostics": {k: float(v) for k, v in getattr(agent, "diagnostics", {}).items()},
    }


def _measure_reference(run: Run) -> dict[str, Any]:
    seeds = min(max(1, _REFERENCE_STEPS // run.config["steps"]), _MAX_REFERENCE_SEEDS)
    metric = MEASURES[run.config["measure"]][0]
    totals = [_measure(run, seed)["curves"][metric][-1] for seed in range(seeds)]
    return {"total": float(np.mean(totals))}


def _portable(env: AnyEnv) -> AnyEnv:
    """Just the kernel and the time limit, if they are all that matters."""
    if not follows_kernel(env):
        return env
    bare, limit = FiniteMDPEnv(read_kernel(env)), time_limit(env)
    return bare if limit is None else gym.wrappers.TimeLimit(bare, limit)


def _env_config(entry: Entry, env: AnyEnv) -> dict[str, Any]:
    stepped = not follows_kernel(env)
    return {
        "label": entry.label,
        "name": entry.source if isinstance(entry.source, str) else None,
        "options": _plain(entry.options),
        "mdp": read_kernel(env).fingerprint,
        "time_limit": time_limit(env),
        "code": _source_digest(*map(type, layers(env))) if stepped else None,
    }


def _source_digest(*kinds: Any) -> str | None:
    """A digest of the user's own classes, so that results of edited code are not mixed in."""
    sources = []
    for kind in kinds:
        for ancestor in getattr(kind, "__mro__", [kind]):
            package = getattr(ancestor, "__module__", "").partition(".")[0]
            if package not in ("ucbq_gym", "gymnasium", *sys.stdlib_module_names):
                try:
                    sources.append(inspect.getsource(ancestor))
                except (OSError, TypeError):
                    sources.append(getattr(ancestor, "__qualname__", ""))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:16] if sources else None


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=plain))


def _check_labels(kind: str, labels: list[tuple[str, float]]) -> None:
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(
                f"Two {kind}s have the label {label[0]!r}. Give each its own, as in first=name."
            )
