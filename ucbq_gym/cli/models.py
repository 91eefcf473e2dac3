"""``ucbq solve`` and ``ucbq describe``: what is known of one MDP without learning."""

import json
import math
from typing import Annotated, Any

import numpy as np
import typer

from ucbq_gym._display import text_table
from ucbq_gym.cli import grids
from ucbq_gym.cli.files import Picture, check_outputs, write_picture
from ucbq_gym.cli.options import AsJson, Env, env_files, open_env
from ucbq_gym.cli.terminal import print_lines
from ucbq_gym.mdp.io.policies import idle_states
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.studies.appraisal import Appraisal, appraise, in_env_terms

Gamma = Annotated[float, typer.Option(help="The discount. 1 means total reward.")]


def solve(
    env: Env,
    gamma: Gamma = 0.9,
    as_json: AsJson = False,
    horizon: Annotated[int | None, typer.Option(help="Plan for this many steps.")] = None,
    step: Annotated[int, typer.Option(help="Which step of the horizon to show, from 0.")] = 0,
    table: Annotated[bool, typer.Option("--table", help="List a grid's states too.")] = False,
    picture: Picture = None,
) -> None:
    """Print the optimal values and an optimal policy."""
    check_outputs({"--picture": picture}, env_files(env))
    if step and horizon is None:
        raise ValueError(
            "--step needs --horizon: without one, the policy is the same at each step."
        )
    made = open_env(env)[1]
    mdp = in_env_terms(FiniteMDP.from_env(made), made)
    solution = mdp.solve(gamma, horizon=horizon)
    seen = appraise(mdp, solution, None, step)
    if as_json:
        document = {"values": solution.values.tolist(), "policy": solution.policy.tolist()}
        optional = {
            "horizon": horizon,
            "states": mdp.state_names,
            "actions": mdp.action_names,
            "action_mask": None if mdp.action_mask.all() else mdp.action_mask.tolist(),
            "costs": mdp.costs,
            "expected_costs": mdp.costs and (0.0 - solution.values).tolist(),
        }
        given = {key: value for key, value in optional.items() if value}
        typer.echo(json.dumps({**document, "gamma": gamma, **given}))
    else:
        print_lines(_solution_lines(mdp, seen, table))
        name, sign = ("The least expected cost", -1) if mdp.costs else ("V*", 1)
        start = sign * mdp.start @ np.atleast_2d(solution.values)[0] + 0.0
        objective = f"gamma = {gamma:g}"
        if horizon is not None:
            objective += f" and horizon {horizon:,}"
            typer.echo(f"That is step {step:,}. --step shows another, and --json all of them.")
        typer.echo(f"{name} at the start, for {objective}: {start:.10g}")
    if picture:
        write_picture(picture, lambda plots: plots.plot_policy(mdp, None, solution, step=step))


def describe(
    env: Env, gamma: Gamma = 0.9, as_json: AsJson = False, picture: Picture = None
) -> None:
    """Print an MDP's size, values and hardness."""
    check_outputs({"--picture": picture}, env_files(env))
    entry, made = open_env(env)
    facts = _facts(mdp := in_env_terms(FiniteMDP.from_env(made), made), gamma)
    if as_json:  # which has no number for infinity
        typer.echo(json.dumps({k: "inf" if v == math.inf else v for k, v in facts.items()}))
    else:
        rows = _fact_texts(facts)
        print_lines(
            [f"{entry.label}, γ = {gamma:g}", *(f"{name:<18}{rows[name]}" for name in rows)]
        )
        if mdp.costs:
            typer.echo("Given as costs: rewards, values and the gain above are minus costs.")
        if mdp.terminates:
            typer.echo("The gain and the diameter are those of a run that restarts at each end.")
    if picture:
        write_picture(picture, lambda plots: plots.plot_mdp(mdp))


def _solution_lines(mdp: FiniteMDP, seen: Appraisal, table: bool) -> list[str]:
    name, values = ("expected cost", -seen.values) if mdp.costs else ("V*", seen.values)
    lines = []
    if mdp.grid is not None:
        rows = grids.value_rows(mdp.grid, values, seen)
        lines += grids.side_by_side({"policy": grids.arrow_rows(mdp.grid, seen), name: rows})
        lines += ["The map is too wide for its values; --table lists them."] * (
            not rows and not table
        )
    if mdp.grid is None or table:
        idle, allowed = idle_states(mdp), mdp.action_mask.sum(axis=1)
        masked = not mdp.action_mask.all()
        states = [
            {
                "state": mdp.names.state_label(state),
                name: f"{values[state] + 0.0:.10g}",
                "action": "(end)" if idle[state] else mdp.names.action_label(seen.actions[state]),
                **({"allowed": f"{allowed[state]} of {mdp.n_actions}"} if masked else {}),
            }
            for state in range(mdp.n_states)
        ]
        lines += text_table(states, left=("state", "action"))
    return (
        lines + ["The model is given as costs, so less is better; V* is minus these."] * mdp.costs
    )


def _facts(mdp: FiniteMDP, gamma: float) -> dict[str, Any]:
    hardness, values = mdp.hardness(gamma), mdp.solve(gamma).values
    return {
        "gamma": gamma,
        "states": mdp.n_states,
        "reachable_states": int(hardness.reachable.sum()),
        "actions": mdp.n_actions,
        "forbidden_pairs": int((~mdp.action_mask).sum()),
        "outcomes": len(mdp.outcomes.reward),
        "reward_range": mdp.reward_range,
        "costs": mdp.costs,
        "terminates": mdp.terminates,
        "start_value": float(mdp.start @ values),
        "value_span": hardness.value_span,
        "least_gap": hardness.least_gap,
        "optimal_gain": hardness.optimal_gain,
        "diameter": hardness.diameter,
    }


def _fact_texts(facts: dict[str, Any]) -> dict[str, str]:
    def text(name: str, meaning: str, otherwise: str = "") -> str:
        return (
            otherwise if facts[name] is None else f"{facts[name] + 0.0:<12.6g}  {meaning}".rstrip()
        )

    forbidden = f", with {facts['forbidden_pairs']:,} state-action pairs forbidden"
    too_large = "not computed: the MDP is too large, or its steps too many"
    return {
        "states": f"{facts['states']:,}",
        "reachable states": f"{facts['reachable_states']:<12,}  those that a run can act in",
        "actions": f"{facts['actions']:,}" + forbidden * bool(facts["forbidden_pairs"]),
        "outcomes": f"{facts['outcomes']:,}",
        "rewards": "{:g} to {:g}".format(*(end + 0.0 for end in facts["reward_range"])),
        "episodes": "end" if facts["terminates"] else "never end",
        "V* at the start": text("start_value", ""),
        "value span": text("value_span", "greatest V* minus least, over reachable states"),
        "least gap": text("least_gap", "least positive V* − Q*", "none: every action is optimal"),
        "optimal gain": text("optimal_gain", "best long-run reward per step", "beyond float64"),
        "diameter": "infinite      some state cannot be reached from another"
        if facts["diameter"] == math.inf
        else text("diameter", "mean steps between the two furthest states", too_large),
    }
