"""Tuning every agent of a study with one budget, on seeds that the study does not report."""

import itertools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ucbq_gym._checks import brief, check_count
from ucbq_gym._imports import import_extra
from ucbq_gym._types import AnyPath
from ucbq_gym._warn import warn
from ucbq_gym.agents.outside import OutsideAgent
from ucbq_gym.studies import writing
from ucbq_gym.studies.configs import pack_agent
from ucbq_gym.studies.description import MAX_SEEDS, Entry, Study, describe
from ucbq_gym.studies.executors import Workers, WorkersLostError
from ucbq_gym.studies.notices import Announcer
from ucbq_gym.studies.planning import applies, expand, plan
from ucbq_gym.studies.runs import Record, Run, group, identity, total
from ucbq_gym.studies.shipping import unpack
from ucbq_gym.studies.sources import agent_creator

_FIRST_TUNING_SEED = 1_000_000
_SPREAD_TRIALS = 10  # then Optuna's sampler has enough to model


@dataclass(frozen=True, repr=False)
class Tuned:
    """A study in which each agent has its best options for each env and γ. `compare` runs it.

    Attributes:
        seeds: those that it was tuned on, none of which `compare` then uses.
        trials: each search's trials in order, by (env, gamma, agent), as (options, mean). The
            first is the defaults, and the mean of one that failed is NaN.
        costs: the envs whose rewards are the negatives of costs.
    """

    study: Study
    seeds: tuple[int, ...]
    trials: dict[tuple[str, float, str], list[tuple[dict[str, Any], float]]]

    costs: frozenset[str]

    def __repr__(self) -> str:
        return f"<Tuned: {len(self.trials)} searches; see summary(), or pass it to compare>"

    @property
    def measure(self) -> str:
        return self.study.measure

    @property
    def agents(self) -> list[dict[str, Any]]:
        """The tuned agents as `compare` takes them, each limited to its env and γ."""
        return [writing.as_table(agent) for agent in self.study.agents]

    def summary(self) -> list[dict[str, Any]]:
        """For each search: the mean with the defaults, the best mean, and the options for it."""
        rows = []
        for (env, gamma, agent), trials in self.trials.items():
            options, best = _best(trials, self.measure)
            row = {"env": env, "gamma": gamma, "agent": agent, "costs": env in self.costs}
            rows.append({**row, "default": trials[0][1], "tuned": best, "options": dict(options)})
        return rows

    def save(self, path: AnyPath) -> None:
        """Write a study file. Your classes and env builders must then be in modules."""
        count = max(map(len, self.trials.values()))
        note = f"Tuned with {count} trials for each agent, env and gamma, on seeds"
        writing.write_study(self.study, Path(path), f"{note} {list(self.seeds)}.")


def tune(
    envs: Any = None,
    agents: Any = None,
    *,
    gamma: Any = None,
    steps: float | str | None = None,
    seeds: Any = None,
    measure: str | None = None,
    trials: int = 30,
    tuning_seeds: int = 3,
    out: AnyPath | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Tuned:
    """Search each agent's ``search_space`` for each env and γ, with an equal budget.

    It seeks the least mean regret, or for ``measure="reward"`` the most reward. Options that you
    give are not searched. The other arguments are those of `compare`, which takes the result.

    Args:
        seeds: those that the tuned study will report. Tuning uses others.
        trials: how many settings each search tries. The first is the agent's defaults.
        tuning_seeds: how many runs each trial averages.
        out: a new .toml file to write the tuned study to.
        progress: called with the numbers of trials done and wanted.
    """
    optuna = import_extra("optuna", "tune", "Tuning")
    workers = Workers(jobs, executor, scheduler)
    trials = check_count("trials", trials, 1, 100_000)
    count = check_count("tuning seeds", tuning_seeds, 1, MAX_SEEDS)
    given = {"agents": agents, "gamma": gamma, "steps": steps, "seeds": seeds, "measure": measure}
    study = expand(describe(envs, **given))
    if out is not None:
        writing.check_writable(study, Path(out))
    unused = (seed for seed in itertools.count(_FIRST_TUNING_SEED) if seed not in study.seeds)
    own_seeds = tuple(itertools.islice(unused, count))
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        searches = _searches(replace(study, seeds=own_seeds), optuna)
        with workers:
            _search(searches, trials, workers, progress or (lambda *_: None))
    finally:
        optuna.logging.set_verbosity(verbosity)
    agents = tuple(search.tuned(study.measure) for search in searches)
    history = {group(search.runs[0].config): search.trials for search in searches}
    configs = [search.runs[0].config["env"] for search in searches]
    costs = frozenset(config["label"] for config in configs if config["costs"])
    tuned = Tuned(replace(study, agents=agents), own_seeds, history, costs)
    if out is not None:
        tuned.save(out)
    return tuned


@dataclass
class _Search:
    """The search for one agent's options on one env at one discount."""

    agent: Entry
    kind: Any
    options: dict[str, Any]
    space: dict[str, Any]
    runs: list[Run]
    optimiser: Any
    trials: list[tuple[dict[str, Any], float]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def runs_with(self, choice: dict[str, Any]) -> list[Run]:
        """No runs, if that choice has been tried: its seeds would give the same again."""
        if any(options == choice for options, _ in self.trials):
            return []
        first = self.runs[0]
        packed = first.agent
        if choice:
            packed = pack_agent(self.kind, {**self.options, **choice})
        agent = {key: value for key, value in first.config["agent"].items() if key != "revision"}
        return [Run({**run.config, "agent": agent}, run.env, packed, 1) for run in self.runs]

    def tuned(self, measure: str) -> Entry:
        where = f"{self.agent.label!r} on {self.runs[0].config['env']['label']!r}"
        if all(math.isnan(mean) for _, mean in self.trials):
            raise ValueError(f"Every trial of {where} failed: {self.errors[0]}")
        if self.errors:
            warn(f"{len(self.errors)} trial(s) of {where} failed. The first: {self.errors[0]}")
        best = _best(self.trials, measure)[0]
        lists = {**self.agent.lists, **dict.fromkeys(best, "fixed")}
        return replace(self.agent, options={**self.agent.options, **best}, lists=lists)


def _searches(study: Study, optuna: Any) -> list[_Search]:
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in plan(study, references=False):
        groups.setdefault(group(run.config), []).append(run)
    searches = []
    for env in study.envs:
        for gamma in env.gammas or study.gammas:
            for agent in study.agents:
                if applies(agent, env, gamma):
                    runs = groups[env.label, gamma, agent.label]
                    kind, options = unpack(runs[0].agent)
                    if kind is not OutsideAgent:
                        kind = agent_creator(agent, study.folder, *study.import_from)
                    entry = replace(agent, envs=(env.label,), gammas=(gamma,))
                    space = _space(agent, kind)
                    options = {**options, **agent.options}
                    searches.append(
                        _Search(entry, kind, options, space, runs, _optimiser(space, optuna))
                    )
    return searches


def _space(agent: Entry, kind: Any) -> dict[str, Any]:
    given = {*agent.options, *getattr(kind, "keywords", ())}  # a partial has fixed those
    declared = getattr(getattr(kind, "func", kind), "search_space", {})
    for name, span in declared.items():
        is_range = isinstance(span, tuple) and len(span) == 2
        is_range = is_range and all(isinstance(end, int | float) for end in span)
        if not (span[0] <= span[1] if is_range else isinstance(span, list) and span):
            raise ValueError(
                f"search_space[{name!r}] of {agent.label!r} must be (low, high) or a list of "
                f"choices, got {brief(span)}."
            )
    return {name: span for name, span in declared.items() if name not in given}


def _optimiser(space: dict[str, Any], optuna: Any) -> Any:
    """Its first trials are spread evenly, since a few random ones may all fall mid-range."""
    from scipy.stats import qmc

    sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=_SPREAD_TRIALS)
    optimiser = optuna.create_study(sampler=sampler)
    for point in qmc.Halton(len(space) or 1, scramble=False).random(_SPREAD_TRIALS + 1)[1:]:
        optimiser.enqueue_trial(dict(zip(space, map(_at, space.values(), point), strict=True)))
    return optimiser


def _at(span: Any, share: float) -> Any:
    if isinstance(span, list):
        return int(share * len(span))
    low, high = span
    value = float(low * (high / low) ** share if low > 0 else low + (high - low) * share)
    return round(value) if isinstance(low, int) and isinstance(high, int) else value


def _search(
    searches: list[_Search], trials: int, workers: Workers, progress: Callable[[int, int], object]
) -> None:
    workers.check([search.runs[0] for search in searches])
    announcer = Announcer()
    for index in range(trials):
        progress(index, trials)
        try:
            active = [search for search in searches if search.space or not index]
            for record in _run_trials(active, workers, defaults=not index):
                announcer.announce(record)
        except WorkersLostError as error:
            if not index:
                raise
            warn(f"{error} The result is the best of the first {index} of {trials} trials.")
            return
    progress(trials, trials)


def _run_trials(searches: list[_Search], workers: Workers, defaults: bool) -> list[Record]:
    """One trial of every search, side by side. Lockstep keeps the outcome free of timing."""
    trials = [None if defaults else search.optimiser.ask() for search in searches]
    choices = [
        {name: _suggest(trial, name, span) for name, span in search.space.items() if trial}
        for search, trial in zip(searches, trials, strict=True)
    ]
    batches = [search.runs_with(choice) for search, choice in zip(searches, choices, strict=True)]
    finished = workers.run([run for batch in batches for run in batch])
    records = {identity(record["config"]): record for record in finished}
    for search, trial, choice, batch in zip(searches, trials, choices, batches, strict=True):
        own = [records[identity(run.config)] for run in batch]
        errors = [record["error"] for record in own if "error" in record]
        search.errors += errors[:1]
        if own:
            mean = math.nan if errors else sum(map(total, own)) / len(own)
        else:
            mean = next(mean for options, mean in search.trials if options == choice)
        search.trials.append((choice, mean))
        if trial is not None:
            search.optimiser.tell(trial, _loss(mean, search.runs[0].config["measure"]))
    return list(records.values())


def _suggest(trial: Any, name: str, span: Any) -> Any:
    if isinstance(span, list):  # by position, since Optuna takes only scalars for choices
        return span[trial.suggest_categorical(name, range(len(span)))]
    whole = all(isinstance(end, int) for end in span)
    return (trial.suggest_int if whole else trial.suggest_float)(name, *span, log=span[0] > 0)


def _loss(mean: float, measure: str) -> float:
    return math.inf if math.isnan(mean) else -mean if measure == "reward" else mean


def _best(trials: list[tuple[dict[str, Any], float]], measure: str) -> tuple[dict[str, Any], float]:
    return min(trials, key=lambda trial: _loss(trial[1], measure))
