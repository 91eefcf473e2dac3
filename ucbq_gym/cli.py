"""The ``ucbq`` command: argument parsing and printing."""

import contextlib
import inspect
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from ucbq_gym.agents.base import option_defaults
from ucbq_gym.agents.registry import AGENTS
from ucbq_gym.envs.registration import BUILDERS, env_options
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.regret.simulation import MEASURES
from ucbq_gym.studies import comparison, tables, tuning
from ucbq_gym.studies.description import DEFAULTS, describe, read_entry
from ucbq_gym.studies.executors import Workers
from ucbq_gym.studies.runs import identity
from ucbq_gym.studies.sources import make_env

app = typer.Typer(
    help="Tabular reinforcement learning with exact regret.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _option(name: str, text: str) -> Any:
    return typer.Option(f"--{name}", help=text, show_default=str(DEFAULTS[name]))


_ENV_HELP = "A name or id, with options as in 'Garnet(n_states=50)'; a file; or module:Name."
Envs = Annotated[
    list[str] | None,
    typer.Argument(help=f"{_ENV_HELP} Or one TOML study file.", show_default="RiverSwim"),
]
Agents = Annotated[
    list[str] | None,
    _option("agents", "Comma-separated: name, 'label=name(option=value)', module:Name or all."),
]
Gamma = Annotated[list[str] | None, _option("gamma", "Comma-separated discounts.")]
Steps = Annotated[str | None, _option("steps", "Steps in each run.")]
Seeds = Annotated[str | None, _option("seeds", "How many seeds, or a comma-separated list.")]
Measure = Annotated[str | None, _option("measure", "exact, checkpoints or action-gap.")]
Jobs = Annotated[int | None, typer.Option(help="Worker processes.", show_default="all cores")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")]


@app.command()
def compare(
    envs: Envs = None,
    agents: Agents = None,
    gamma: Gamma = None,
    steps: Steps = None,
    seeds: Seeds = None,
    measure: Measure = None,
    out: Annotated[Path, typer.Option(help="Finished runs in it are kept.")] = Path("results"),
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run agents on envs, print their regret, and write curves, figures and a report."""
    with _progress("runs") as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ run\(s\) failed")  # they are listed below
        results = comparison.compare(
            envs or None,
            _joined(agents),
            gamma=_joined(gamma),
            steps=steps,
            seeds=seeds,
            measure=measure,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    for cell in results.cells:
        rows = tables.in_cell(results.summary(), cell)
        heading = f"{tables.title(cell)}, {rows[0]['steps']:,} steps"
        _print_table(heading, tables.summary_text(results, rows, full=False))
    typer.echo(tables.measure_note(results))
    typer.echo(f"Wrote summary.csv, curves.csv, figures and report.html for all runs in {out}")
    if results.failures:
        for record in results.failures[:20]:
            typer.echo(f"Failed: {tables.failure_text(record)}", err=True)
        typer.echo(f"{len(results.failures)} run(s) failed; see {out / 'failures.txt'}", err=True)
        raise typer.Exit(1)


@app.command()
def tune(
    envs: Envs = None,
    agents: Agents = None,
    gamma: Gamma = None,
    steps: Steps = None,
    seeds: Seeds = None,
    measure: Measure = None,
    trials: Annotated[int, typer.Option(help="Trials for each agent, env and gamma.")] = 30,
    tuning_seeds: Annotated[int, typer.Option(help="Runs in each trial.")] = 3,
    out: Annotated[Path, typer.Option(help="The study file to write.")] = Path("tuned.toml"),
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Search each agent's options with an equal budget, and write a study file ready to run."""
    settings = {"steps": steps, "seeds": seeds, "measure": measure}
    study = describe(envs or None, agents=_joined(agents), gamma=_joined(gamma), **settings)
    workers = Workers(jobs, None, scheduler)
    with _progress("trials") as progress:
        searches = tuning.tune(study, out, trials, tuning_seeds, workers, progress)
    rows = [
        {
            "agent": search.agent.label,
            "env": tables.title(identity(search.runs[0].config)[:2]),
            "default": tables.number(search.scores[0][0]),
            "tuned": tables.number(search.best[0]),
            "options": _options_text(search.best[1]) or "defaults",
        }
        for search in searches
    ]
    _print_table(f"Mean {MEASURES[study.measure][1]} on the tuning seeds", rows)
    typer.echo(f"Wrote {out}. Run it on other seeds with: ucbq compare {out}")


@app.command()
def solve(
    env: Annotated[str, typer.Argument(help=_ENV_HELP)],
    gamma: Annotated[float, typer.Option(help="The discount.")] = 0.9,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Print the optimal values and an optimal policy."""
    mdp = FiniteMDP.from_env(make_env(read_entry(env, "env"), Path()))
    solution = mdp.solve(gamma)
    values, policy = solution.values.tolist(), solution.policy.tolist()
    if as_json:
        names = {"states": mdp.state_names, "actions": mdp.action_names}
        given = {key: value for key, value in names.items() if value}
        typer.echo(json.dumps({"values": values, "policy": policy, "gamma": gamma, **given}))
        return
    states = mdp.state_names or [str(state) for state in range(mdp.n_states)]
    width = max(map(len, ["state", *states]))
    lines = [f"{'state':<{width}}  {'V*':>16}  action"]
    for state, value, action in zip(states, values, policy, strict=True):
        name = mdp.action_names[action] if mdp.action_names else action
        lines.append(f"{state:<{width}}  {value:>16.10g}  {name}")
    lines.append(f"V* at the start, for gamma = {gamma:g}: {mdp.start @ solution.values:.10g}")
    typer.echo("\n".join(lines))


@app.command("list")
def list_all() -> None:
    """Show the agents and envs, with their options and defaults."""
    common = option_defaults(AGENTS["random"])
    typer.echo("Agents (all also take horizon, reward_range and tie_break):")
    for name, kind in AGENTS.items():
        own = {key: value for key, value in option_defaults(kind).items() if key not in common}
        _print_entry(name, kind, own)
    typer.echo("\nEnvs (all also take continuing and max_episode_steps here):")
    for name, builder in BUILDERS.items():
        _print_entry(f"ucbq/{name}-v0", builder, env_options(name))
    typer.echo("\nAlso any Gymnasium env with a kernel, such as FrozenLake-v1, and any MDP file.")


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
    if hasattr(sys.stdout, "reconfigure"):  # a legacy console must not lose a finished table
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ucbq")
    except (ValueError, OSError, ImportError, MemoryError, gym.error.Error) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)


@contextlib.contextmanager
def _progress(unit: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a line for each tenth."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    waiting = "Checking the study (the first use of an agent compiles it)"
    if not console.is_terminal:
        typer.echo(waiting, err=True)
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, shown = bar.add_task(waiting, total=None), set()

        def update(done: int, total: int) -> None:
            bar.update(task, description=unit.capitalize(), completed=done, total=total)
            if not console.is_terminal and 10 * done // total not in shown:
                shown.add(10 * done // total)
                typer.echo(f"{done}/{total} {unit} done", err=True)

        try:
            yield update
        except (KeyboardInterrupt, OSError):
            if unit == "runs" and bar.tasks[0].total:
                typer.echo("Stopped. Finished runs are kept; the same command resumes.", err=True)
            raise


def _print_table(heading: str, rows: list[dict[str, str]]) -> None:
    table = Table(box=None, header_style="bold", pad_edge=False)
    for name in rows[0]:
        is_text = name in ("agent", "env", "options")
        table.add_column(name, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*row.values())
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 400
    console.print(heading, style="bold")
    console.print(table, "")


def _print_entry(name: str, source: Any, options: dict[str, Any]) -> None:
    summary = (inspect.getdoc(source) or "").partition("\n")[0].replace("``", "")
    typer.echo(f"  {name}: {summary}")
    if options:
        typer.echo(f"      {_options_text(options)}")


def _options_text(options: dict[str, Any]) -> str:
    return ", ".join(
        f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in options.items()
    )


def _joined(values: list[str] | None) -> str | None:
    return ",".join(values) if values else None
