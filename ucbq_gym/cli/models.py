"""``ucbq solve``: what is known of one MDP without learning."""

import json
from typing import Annotated

import typer

from ucbq_gym.cli.options import AsJson, Env, open_env
from ucbq_gym.mdp.model import FiniteMDP


def solve(
    env: Env,
    gamma: Annotated[float, typer.Option(help="The discount.")] = 0.9,
    as_json: AsJson = False,
) -> None:
    """Print the optimal values and an optimal policy."""
    mdp = FiniteMDP.from_env(open_env(env)[1])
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
