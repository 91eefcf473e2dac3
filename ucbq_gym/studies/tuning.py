"""Tuning every agent of a study with one budget, on seeds that the study does not report."""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ucbq_gym._atomic import atomic_write
from ucbq_gym._checks import check_count
from ucbq_gym._imports import import_extra
from ucbq_gym.agents.registry import find_agent
from ucbq_gym.mdp.io.files import EXTENSIONS
from ucbq_gym.regret.simulation import MEASURES
from ucbq_gym.studies.description import MAX_SEEDS, VERSION, Entry, Study
from ucbq_gym.studies.executors import Workers
from ucbq_gym.studies.runs import Run, applies, identity, pack, plan

_FIRST_TUNING_SEED = 1_000_000


@dataclass
class Search:
    """The search for one agent's options on one env at one discount."""

    agent: Entry
    kind: Any
    runs: list[Run]
    optimiser: Any
    scores: list[tuple[float, dict[str, Any]]] = field(default_factory=list)
    error: str = ""

    @property
    def space(self) -> dict[str, Any]:
        declared = getattr(self.kind, "search_space", {})
        return {name: span for name, span in declared.items() if name not in self.agent.options}

    @property
    def best(self) -> tuple[float, dict[str, Any]]:
        return min(self.scores, key=lambda score: score[0])


def tune(
    study: Study,
    out: Path,
    trials: int,
    n_seeds: int,
    workers: Workers,
    progress: Callable[[int, int], object],
) -> list[Search]:
    """Write the tuned study to ``out``. Each search's first trial is the agent's defaults."""
    optuna = import_extra("optuna", "tune", "Tuning")
    toml = import_extra("tomli_w", "tune", "Tuning")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    trials = check_count("trials", trials, 1, 100_000)
    if out.suffix.lower() != ".toml" or out.exists() or not out.parent.is_dir():
        raise ValueError(f"Cannot write {out}: give a new .toml file, in a folder that exists.")
    unused = (seed for seed in itertools.count(_FIRST_TUNING_SEED) if seed not in study.seeds)
    seeds = tuple(itertools.islice(unused, check_count("tuning seeds", n_seeds, 1, MAX_SEEDS)))
    searches = _searches(replace(study, seeds=seeds), optuna)
    with workers:
        for index in range(trials):
            progress(index, trials)
            _run_trials([s for s in searches if s.space or not index], workers, defaults=not index)
    progress(trials, trials)
    for search in searches:
        if math.isinf(search.best[0]):
            raise ValueError(f"Every trial of {search.agent.label!r} failed: {search.error}")
    note = f"# Tuned with {trials} trials for each agent, env and gamma, on seeds {list(seeds)}.\n"
    with atomic_write(out) as file:
        file.write((note + toml.dumps(_document(study, searches, out))).encode())
    return searches


def _searches(study: Study, optuna: Any) -> list[Search]:
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in plan(study, references=False):
        groups.setdefault(identity(run.config)[:3], []).append(run)
    return [
        Search(
            replace(agent, envs=(env.label,), gammas=(gamma,)),
            find_agent(agent.source, study.folder),
            groups[env.label, gamma, agent.label],
            optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0)),
        )
        for env in study.envs
        for gamma in env.gammas or study.gammas
        for agent in study.agents
        if applies(agent, env, gamma)
    ]


def _run_trials(searches: list[Search], workers: Workers, defaults: bool) -> None:
    """One trial of every search, side by side. Lockstep keeps the outcome free of timing."""
    trials = [None if defaults else search.optimiser.ask() for search in searches]
    choices, runs = [], []
    for search, trial in zip(searches, trials, strict=True):
        space = {} if defaults else search.space
        choices.append({name: _suggest(trial, name, span) for name, span in space.items()})
        agent = pack((search.kind, {**search.agent.options, **choices[-1]}), search.kind)
        runs += [replace(run, agent=agent) for run in search.runs]
    records = {identity(record["config"]): record for record in workers.run(runs)}
    for search, trial, choice in zip(searches, trials, choices, strict=True):
        own = [records[identity(run.config)] for run in search.runs]
        errors = [record["error"] for record in own if "error" in record]
        if errors:
            score, search.error = math.inf, errors[0]
        else:
            metric = MEASURES[own[0]["config"]["measure"]][0]
            score = sum(record["curves"][metric][-1] for record in own) / len(own)
        search.scores.append((score, choice))
        if trial is not None:
            search.optimiser.tell(trial, score)


def _suggest(trial: Any, name: str, span: Any) -> Any:
    if isinstance(span, list):
        return trial.suggest_categorical(name, span)
    if not isinstance(span, tuple) or len(span) != 2:
        raise ValueError(f"search_space[{name!r}] must be (low, high) or a list, got {span!r}.")
    whole = all(isinstance(end, int) for end in span)
    return (trial.suggest_int if whole else trial.suggest_float)(name, *span, log=span[0] > 0)


def _document(study: Study, searches: list[Search], out: Path) -> dict[str, Any]:
    def table(entry: Entry, name: str, options: dict[str, Any]) -> dict[str, Any]:
        narrowed = {"gamma": entry.gammas, "steps": entry.steps, "envs": entry.envs}
        return {
            "name": name,
            "label": entry.label,
            **{key: value for key, value in narrowed.items() if value is not None},
            "options": {key: value for key, value in options.items() if value is not None},
        }

    def relocated(name: str) -> str:
        is_file = name.lower().endswith(EXTENSIONS)
        return os.path.relpath(study.folder / name, out.parent) if is_file else name

    return {
        "version": VERSION,
        "gamma": study.gammas,
        "steps": study.steps,
        "seeds": study.seeds,
        "measure": study.measure,
        "envs": [table(env, relocated(env.source), env.options) for env in study.envs],
        "agents": [
            table(s.agent, s.agent.source, {**s.agent.options, **s.best[1]}) for s in searches
        ],
    }
