"""Running a compiled agent on a kernel, and logging each step and each change of policy."""

import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._compile import compiled, entry_point, inlined, records
from ucbq_gym._types import Floats, Ints, Records
from ucbq_gym.agents.interface import check_rewards
from ucbq_gym.agents.stepper import Hooks, Stepper, choose, has_grown, learn
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.mdp.outcomes import Outcomes
from ucbq_gym.mdp.sampling import cumulative, pick, pick_outcome
from ucbq_gym.regret.log import LOG_STEPS, Log, new_log

# Compiled code is left about this often, so that Python sees Ctrl-C.
_SLICE_SECONDS = 0.02
_SWITCHING_STATES = 100_000  # until timed, each switch is feared to cost a plan over all states


class World(NamedTuple):
    status: Records
    outcomes: Outcomes
    sums: Floats
    start_sums: Floats
    start_states: Ints
    draws: Floats  # uniform numbers from the env's generator


class Player:
    """Plays ``agent`` on ``mdp``. Building one checks that they fit, and changes nothing.

    Attributes:
        mixed: whether the agent's policy is ``(S, A)`` probabilities.
        log: the steps of the last `play`, even if it raised.
        world: the caller sets ``status``'s state, elapsed and time_limit, and fills ``draws``.
    """

    def __init__(self, agent: Any, mdp: FiniteMDP) -> None:
        check_rewards(agent, mdp.reward_range, mdp.terminates)
        self._stepper = Stepper(agent, mdp.action_mask, mdp.names)
        self.mixed = self._stepper.mixed
        self.log = new_log(mdp.n_states, mdp.n_actions if self.mixed else 0)
        status = records(1, state=0, elapsed=0, time_limit=2**62, next_draw=0)
        self.world = World(status, mdp.outcomes, *cumulative(mdp), np.empty(8 * LOG_STEPS))
        self._play = entry_point(_play, self._stepper.hooks, self.world, self.log, 0, 0, 0, 0)
        self._done, self._slice = 0, 16
        self._switches = max(_SWITCHING_STATES // mdp.n_states, 1)

    def policies(self) -> list[NDArray[Any]]:
        """Take in any edit from Python, and return each slot's policy, which `play` overwrites."""
        return self._stepper.read_policies()

    def play(self, n_steps: int) -> None:
        """Take at most ``n_steps``: fewer only if the log or the draws run out."""
        stepper, taken, is_over = self._stepper, 0, False
        while not is_over:
            hooks, began, before = stepper.enter(), time.perf_counter(), taken
            try:
                taken, is_over, spare_switches = self._play(
                    hooks, self.world, self.log, taken, n_steps, self._slice, self._switches
                )
            except Exception as error:
                error.add_note(f"The agent raised this at step {self._step():,} of the run.")
                raise
            finally:
                stepper.leave()
            room = _SLICE_SECONDS / (time.perf_counter() - began + 1e-9)
            self._slice = max(1, min(4 * self._slice, int((taken - before) * room), LOG_STEPS))
            if spare_switches == 0:
                self._switches = max(1, min(int(self._switches * min(room, 2)), LOG_STEPS))
        if stepper.has_failed():
            stepper.fail(f"At step {self._step():,} of the run")
        self._done += taken

    def _step(self) -> int:
        return self._done + int(self.log.status["n_steps"][0]) + 1


@inlined
def _draw(world: World) -> float:
    status = world.status[0]
    status.next_draw += 1
    return world.draws[np.uint64(status.next_draw - 1)]  # type: ignore[no-any-return]


@compiled
def _play(
    hooks: Hooks, world: World, log: Log, done: int, wanted: int, most: int, most_switches: int
) -> tuple[int, bool, int]:
    """Extend a log of ``done`` steps. Return its length, if it is over, and switches left."""
    env, agent, logged, outcomes = world.status[0], hooks.status[0], log.status[0], world.outcomes
    state, n_changes = env.state, logged.n_changes if done else 0
    logged.n_steps, logged.n_changes = done, n_changes
    wanted = min(wanted, LOG_STEPS, done + (len(world.draws) - env.next_draw) // 2)
    until, most_changes = min(wanted, done + most), len(log.changes) - len(hooks.changed)
    while done < until:
        action = choose(hooks, state)
        if action < 0:
            break
        entry = np.uint64(
            pick_outcome(outcomes, world.sums, state * agent.n_actions + action, _draw(world))
        )
        successor: Any = np.int64(outcomes.next_state[entry])
        terminated = outcomes.terminated[entry]
        env.elapsed += 1

        step, slot = log.steps[np.uint64(done)], agent.acting
        step.state, step.action, step.next_state, step.slot = state, action, successor, slot
        step.reward, step.terminated = outcomes.reward[entry], terminated
        step.truncated = env.elapsed >= env.time_limit
        after = successor
        if terminated or step.truncated:
            last = len(world.start_sums) - 1
            after, env.elapsed = (
                world.start_states[pick(world.start_sums, 0, last, _draw(world))],
                0,
            )
        env.state = after

        n_changed, switched = learn(hooks, state, action, step.reward, successor, terminated)
        if agent.fault:
            break
        state, done = after, done + 1
        logged.n_steps = done
        if n_changed == 0 and not switched and not has_grown(hooks):
            continue
        logged.switches += switched
        for index in range(n_changed):
            change, changed = log.changes[n_changes], hooks.changed[index]
            change.step, change.state = done - 1, changed
            if len(hooks.actions):
                change.action = hooks.actions[slot, changed]
            for other in range(log.rows.shape[1]):
                log.rows[n_changes, other] = hooks.probabilities[changed, other]
            n_changes += 1
        logged.n_changes = n_changes
        most_switches -= n_changed > 0
        if n_changes > most_changes or most_switches == 0 or has_grown(hooks):
            break
    return done, done == wanted or n_changes > most_changes or agent.fault != 0, most_switches
