"""`simulate`: the Gymnasium loop with its regret, compiled where it can be.

A run goes in three passes over a short log of steps. A driver runs agent and env, and logs each
step and each change of policy; a meter finds the log's regret; `add_up` sums it. Only the first
depends on the agent, so the others are compiled once for all agents, and can hand work to SciPy
without the agent's loop knowing. Each returns after bounded work, so that Python sees Ctrl-C.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ucbq_gym._checks import brief, check_choice, check_count, check_seed
from ucbq_gym._compile import entry_point
from ucbq_gym._types import AnyEnv, Floats, Ints, Records
from ucbq_gym.agents.interface import runs_compiled
from ucbq_gym.agents.outside import OutsideAgent, is_bare_policy
from ucbq_gym.agents.registry import AGENTS
from ucbq_gym.mdp.kernels import NoKernelError, layers, read_dynamics
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.regret.bookmark import find_bookmark
from ucbq_gym.regret.drivers import CompiledDriver, Driver, Meter, PythonDriver
from ucbq_gym.regret.hint import Stopwatch
from ucbq_gym.regret.result import MEASURES as MEASURES
from ucbq_gym.regret.result import Simulation as Simulation
from ucbq_gym.regret.sampled import SampledMeter
from ucbq_gym.regret.scorer import Scorer, check_fit
from ucbq_gym.regret.stack import follows_kernel
from ucbq_gym.regret.totals import Totals, add_up, new_sums
from ucbq_gym.regret.tracker import ExactMeter
from ucbq_gym.regret.wrapper import RegretWrapper

MAX_STEPS = 10**15
MAX_CHECKPOINTS = 1_000_000


def simulate(
    env: AnyEnv,
    agent: Any,
    steps: int,
    *,
    seed: int | None = None,
    measure: str = "exact",
    checkpoints: Any = 200,
    progress: Callable[[int], object] | None = None,
    gamma: float | None = None,
) -> Simulation:
    """Train ``agent`` in place for ``steps`` steps, resetting at each episode's end.

    The loop is compiled for a compiled agent in a toy-text env or a `FiniteMDPEnv`. Anything else
    is stepped in Python and checked against its kernel, as `RegretWrapper` does. To pass that
    wrapper's ``mdp`` or ``check_rewards``, wrap the env in it.

    Args:
        agent: an agent; or a policy array or a fixed function, as `OutsideAgent` takes them.
        seed: resets the env with this seed. None goes on from where the last call stopped, or
            resets the env if it has been used since.
        measure: "exact" has the regret of every step. "sampled" estimates the same sum, with an
            interval, at a cost that does not grow with the MDP. "checkpoints" has exact regret at
            the checkpoints only, "action-gap" evaluates no policy, and "reward" needs no kernel.
        checkpoints: about how many to keep, half evenly and half log-spaced, or the steps to keep.
        progress: called now and then with the number of steps done.
        gamma: the discount, for an agent that has no ``gamma``.

    Example:
        >>> import gymnasium as gym, ucbq_gym as uq
        >>> env = gym.make("FrozenLake-v1")
        >>> simulate(env, uq.make_agent("random", env, gamma=0.9), 1000, seed=0).switches
        0
    """
    marks = checkpoint_steps(check_count("steps", steps, 1, MAX_STEPS), checkpoints)
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function of the steps done, got {brief(progress)}.")
    return _Run(env, agent, check_seed(seed), measure, gamma).go(marks, progress)


def rehearse(env: AnyEnv, agent: Any, measure: str, seed: int | None = None) -> None:
    """Raise what `simulate` would before its first step, and compile what it needs."""
    _Run(env, agent, seed, measure, None).go(np.empty(0, np.int64), None)


def checkpoint_steps(steps: int, checkpoints: Any) -> Ints:
    if np.ndim(checkpoints) == 0:
        half = check_count("checkpoints", checkpoints, 1, MAX_CHECKPOINTS) // 2
        marks = np.append(np.linspace(0, steps, half + 1)[1:], np.geomspace(1, steps, half))
    else:
        marks = np.array([check_count("A checkpoint", mark, 1, steps) for mark in checkpoints])
    return np.unique(np.append(marks, steps).round().clip(1, steps).astype(np.int64))


class _Run:
    """One call of `simulate`. Building it checks everything, and changes nothing."""

    def __init__(
        self, env: AnyEnv, agent: Any, seed: int | None, measure: str, gamma: float | None
    ) -> None:
        self._measure, self._seed = check_choice("measure", measure, MEASURES), seed
        given, bare = agent, is_bare_policy(agent)
        agent = OutsideAgent(agent, env, seed=seed) if bare else agent
        if not all(callable(getattr(agent, hook, None)) for hook in ("act", "observe")):
            raise ValueError(
                f"An agent needs `act` and `observe` methods, got {brief(agent)}. Build one with "
                "make_agent(name, env, gamma=...), or for another library's, OutsideAgent."
            )
        check_fit(env, agent)
        bookmark = find_bookmark(env, seed)
        if bare:
            agent.rng = bookmark.rng = bookmark.rng or agent.rng
        wrapper = next((layer for layer in layers(env) if type(layer) is RegretWrapper), None)
        self._scorer: Scorer | None = None
        if measure == "reward":
            wrapper = None
        elif wrapper is None:
            self._scorer = Scorer(env, agent, gamma, _kernel(env), True)
        else:
            own = wrapper._scorer
            if gamma is not None and gamma != own.tracker.gamma:
                raise ValueError(
                    f"gamma={gamma} differs from the RegretWrapper's {own.tracker.gamma}. Give "
                    "both the same."
                )
            mdp = own.mdp if wrapper is env else read_dynamics(env)
            self._scorer = Scorer(env, agent, own.tracker.gamma, mdp, own.verifier.check_rewards)
        self._mdp = self._scorer.mdp if self._scorer else None
        kernel = self._mdp
        is_compiled = runs_compiled(agent) and follows_kernel(env, ignoring=wrapper)
        if is_compiled and (wrapper or not self._mdp):
            followed = read_dynamics(env.unwrapped)
            self._mdp = self._mdp or followed
            is_compiled = self._mdp is followed or _same_dynamics(self._mdp, followed)
            kernel = followed
        # The compiled loop draws ahead from the env's generator, so nothing else may use it.
        if is_compiled and seed is None and getattr(agent, "rng", 0) is env.unwrapped.np_random:
            is_compiled = False
        # A wrapper beneath others is really stepped, since they may read what it adds to `info`.
        self._bypassed = wrapper if is_compiled or wrapper is env else None
        self._scores_wrappers_agent = bool(wrapper) and wrapper._arguments["agent"] is given
        self._driver: Driver
        if is_compiled:
            assert kernel is not None
            self._driver = CompiledDriver(env, agent, bookmark, kernel)
        else:
            stepped = wrapper.env if wrapper and wrapper is env else env
            self._driver = PythonDriver(stepped, agent, bookmark, self._scorer)

    def go(self, marks: Ints, progress: Callable[[int], object] | None) -> Simulation:
        driver, n_steps = self._driver, int(marks.max(initial=0))
        meter, totals = self._new_meter(n_steps), self._new_totals()
        add = entry_point(add_up, totals, driver.steps)
        sums = np.zeros(len(marks), totals.sums.dtype)
        found: list[dict[str, float]] = []
        done, is_scored = 0, True
        driver.begin(self._seed)
        try:
            driver.advance(0, meter)  # loads compiled code before the clock starts
            began = time.perf_counter()
            watch = None
            if isinstance(meter, ExactMeter) and self._measure == "exact":
                watch = Stopwatch(meter, isinstance(driver, CompiledDriver))
            for mark in marks.tolist():
                while done < mark:
                    left, is_scored = mark - done, False
                    try:
                        if self._measure == "checkpoints" and left > 1:
                            driver.advance(left - 1, None)
                        else:
                            driver.advance(left, watch or meter)
                        is_scored = True
                    finally:
                        add(totals, driver.steps)
                    done += len(driver.steps)
                    if watch:
                        watch.look(done / n_steps)
                    if progress is not None:
                        driver.lend_agent(progress, done, done == n_steps)
                sums[len(found)] = totals.sums[0]
                found.append(self._read_meter(meter))
            seconds = watch.seconds() if watch else time.perf_counter() - began
        finally:
            self._leave_env(totals.sums[0], is_scored)
        return self._result(
            marks, self._curves(sums, found), totals, seconds, watch.hint if watch else None
        )

    def _new_meter(self, n_steps: int) -> Meter | None:
        if self._scorer is None or self._measure == "action-gap":
            return None
        if self._measure == "sampled":
            return SampledMeter(self._scorer.tracker, n_steps, self._driver.bookmark.seeds)
        return ExactMeter(self._scorer.tracker)

    def _new_totals(self) -> Totals:
        n_states = self._driver.spaces.n_states
        gamma, values, gaps = 0.0, np.empty(0), np.empty((0, 0))
        if self._scorer:
            tracker = self._scorer.tracker
            gamma, values, gaps = (
                tracker.gamma,
                tracker.solution.values,
                tracker.solution.action_gaps,
            )
        return Totals(
            new_sums(gamma, self._driver.bookmark.episode_return),
            values,
            gaps,
            np.zeros(n_states, np.int64),
            np.zeros(n_states if self._measure == "exact" else 0),
        )

    def _read_meter(self, meter: Meter | None) -> dict[str, float]:
        found: dict[str, float] = {}
        if self._driver.switches is not None:
            found["switches"] = self._driver.switches
        if isinstance(meter, ExactMeter):
            found["step_regret"] = self._driver.steps["regret"][-1]
        if isinstance(meter, SampledMeter):
            names = ("regret_estimate", "regret_estimate_low", "regret_estimate_high")
            found.update(zip(names, meter.estimate(), strict=True))
        return found

    def _curves(self, sums: Records, found: list[dict[str, float]]) -> dict[str, Floats]:
        names = ["reward", "episodes", "episode_return"]
        names += ["action_gap", "realised_discounted_regret"] * bool(self._scorer)
        names += ["regret"] * (self._measure == "exact")
        curves = {name: sums[name].astype(float) for name in names}
        for name in found[0] if found else ():
            curves[name] = np.array([row[name] for row in found], float)
        return curves

    def _leave_env(self, sums: Records, is_scored: bool) -> None:
        bookmark = self._driver.bookmark
        bookmark.episode_return = float(sums["running_return"])
        self._driver.pause()
        if self._bypassed:
            is_known = is_scored and self._measure == "exact" and self._scores_wrappers_agent
            regret = float(sums["regret"]) if is_known else None
            self._bypassed._catch_up(bookmark.state, float(sums["action_gap"]), regret)

    def _result(
        self,
        marks: Ints,
        curves: dict[str, Floats],
        totals: Totals,
        seconds: float,
        hint: str | None,
    ) -> Simulation:
        sums, is_exact, kind = totals.sums[0], self._measure == "exact", type(self._driver.agent)
        return Simulation(
            self._measure,
            marks,
            curves,
            float(sums["shortfall"] - sums["tail"]) if is_exact else None,
            seconds,
            isinstance(self._driver, CompiledDriver),
            totals.visits,
            totals.state_regret if is_exact else None,
            next((name for name, cls in AGENTS.items() if cls is kind), kind.__name__),
            self._mdp,
            hint,
        )


def _same_dynamics(first: FiniteMDP, second: FiniteMDP) -> bool:
    return all(map(np.array_equal, first.outcomes, second.outcomes))


def _kernel(env: AnyEnv) -> FiniteMDP:
    try:
        return read_dynamics(env)
    except NoKernelError as error:
        raise NoKernelError(
            f"{error} With simulate, mdp= goes to a RegretWrapper around the env, and "
            "measure='reward' needs no kernel."
        ) from None
