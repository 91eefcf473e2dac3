"""`simulate`: the Gymnasium loop with exact regret, compiled."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ucbq_gym._checks import check_choice, check_count, check_seed
from ucbq_gym._compile import entry_point
from ucbq_gym._types import AnyEnv, Floats, Ints
from ucbq_gym.agents.interface import runs_compiled
from ucbq_gym.mdp.kernels import read_kernel
from ucbq_gym.regret.drivers import CompiledDriver, Driver, PythonDriver, follows_kernel
from ucbq_gym.regret.loop import add_up, new_totals
from ucbq_gym.regret.wrapper import RegretWrapper, make_scorer

MAX_STEPS = 10**15
MAX_CHECKPOINTS = 1_000_000

# Each measure, with the curve that stands for it and that curve's label.
MEASURES = {
    "exact": ("regret", "cumulative regret"),
    "checkpoints": ("step_regret", "regret of the checkpoint step"),
    "action-gap": ("action_gap", "cumulative action gap"),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """What one call of `simulate` measured, in the env's reward units.

    Attributes:
        measure: "exact", "checkpoints" or "action-gap".
        steps: the checkpoints. The last is the number of steps taken.
        curves: values at the checkpoints. ``reward``, ``switches`` and ``action_gap`` are
            cumulative, and so is ``regret``, which only "exact" has. ``step_regret`` is the exact
            regret of the checkpoint's own step; "action-gap" lacks it.
        nonstationary_regret_estimate: Σ V*(s_t) minus the realised discounted return from t. It
            is a noisy estimate, and None unless the measure is "exact".
        seconds: the time taken, without set-up and compilation.
        compiled: False if the agent or the env had to be stepped in Python.
    """

    measure: str
    steps: Ints = field(repr=False)
    curves: dict[str, Floats] = field(repr=False)
    nonstationary_regret_estimate: float | None
    seconds: float
    compiled: bool

    @property
    def regret(self) -> Floats:
        """Cumulative regret at the checkpoints."""
        if "regret" not in self.curves:
            raise AttributeError(
                f"measure={self.measure!r} does not give cumulative regret. Read "
                f"curves[{MEASURES[self.measure][0]!r}], or simulate with measure='exact'."
            )
        return self.curves["regret"]

    @property
    def total_regret(self) -> float:
        return float(self.regret[-1])

    @property
    def total_reward(self) -> float:
        return float(self.curves["reward"][-1])

    @property
    def total_action_gap(self) -> float:
        return float(self.curves["action_gap"][-1])

    @property
    def switches(self) -> int:
        """The number of steps after which the policy was a different one."""
        return int(self.curves["switches"][-1])


def simulate(
    env: AnyEnv,
    agent: Any,
    steps: int,
    *,
    seed: int | None = None,
    measure: str = "exact",
    checkpoints: Any = 200,
    progress: Callable[[int], object] | None = None,
) -> Simulation:
    """Train ``agent`` in place for ``steps`` steps, resetting at each episode's end.

    The loop is compiled for a built-in agent in a toy-text env or a `FiniteMDPEnv`. Anything else
    is stepped in Python and checked against its kernel, as `RegretWrapper` does. To pass that
    wrapper's ``mdp`` or ``check_rewards``, wrap the env in it.

    Args:
        seed: resets the env with this seed. None goes on from where the last call stopped.
        measure: "exact" has the regret of every step. Where that is too dear, "checkpoints" has
            exact regret at the checkpoints only, and "action-gap" evaluates no policy.
        checkpoints: about how many to keep, half evenly and half log-spaced, or the steps to keep.
        progress: called now and then with the number of steps done.

    Example:
        >>> import gymnasium as gym, ucbq_gym as uq
        >>> env = gym.make("FrozenLake-v1")
        >>> simulate(env, uq.make_agent("random", env, gamma=0.9), 1000, seed=0).switches
        0
    """
    marks = checkpoint_steps(check_count("steps", steps, 1, MAX_STEPS), checkpoints)
    check_choice("measure", measure, MEASURES)
    driver = make_driver(env, agent, check_seed(seed))
    tracker, log = driver.scorer.tracker, driver.log
    totals = new_totals(tracker.gamma)
    arguments = (totals, log, tracker.solution.values, tracker.solution.action_gaps)
    add = entry_point(add_up, *arguments)
    rows, done = [], 0
    try:
        driver.advance(0, measure != "action-gap")  # loads compiled code before the clock starts
        began = time.perf_counter()
        for mark in marks.tolist():
            while done < mark:
                left = mark - done
                if measure == "checkpoints":
                    taken = driver.advance(max(1, left - 1), exact=left == 1)
                else:
                    taken = driver.advance(left, exact=measure == "exact")
                add(*arguments)
                done += taken
                if progress is not None:
                    progress(done)
            total, last = totals[0], log.steps[taken - 1]
            sums = (total["reward"], total["action_gap"], log.status["switches"][0])
            rows.append((*sums, last["regret"], total["regret"]))
        seconds = time.perf_counter() - began
    finally:
        driver.pause()
    names = ["reward", "action_gap", "switches", "step_regret", "regret"]
    kept = {"exact": 5, "checkpoints": 4, "action-gap": 3}[measure]
    estimate = float(totals["shortfall"][0] - totals["tail"][0])
    return Simulation(
        measure,
        marks,
        dict(zip(names[:kept], np.array(rows, float).T.copy(), strict=False)),
        estimate if measure == "exact" else None,
        seconds,
        isinstance(driver, CompiledDriver),
    )


def checkpoint_steps(steps: int, checkpoints: Any) -> Ints:
    if np.ndim(checkpoints) == 0:
        half = check_count("checkpoints", checkpoints, 1, MAX_CHECKPOINTS) // 2
        marks = np.append(np.linspace(0, steps, half + 1)[1:], np.geomspace(1, steps, half))
    else:
        marks = np.array([check_count("A checkpoint", mark, 1, steps) for mark in checkpoints])
    return np.unique(np.append(marks, steps).round().clip(1, steps).astype(np.int64))


def make_driver(env: AnyEnv, agent: Any, seed: int | None) -> Driver:
    if not all(callable(getattr(agent, hook, None)) for hook in ("act", "observe")):
        raise ValueError(f"An agent needs `act` and `observe` methods, got {agent!r}.")
    mdp, gamma, check_rewards = None, None, True
    if type(env) is RegretWrapper:
        mdp, check_rewards = env.mdp, env._scorer.check_rewards
        gamma, env = env._scorer.tracker.gamma, env.env
    scorer = make_scorer(env, agent, gamma, mdp, check_rewards)
    exact_model = follows_kernel(env) and (mdp is None or mdp == read_kernel(env))
    if exact_model and runs_compiled(agent):
        return CompiledDriver(env, scorer, seed)
    return PythonDriver(env, scorer, seed)
