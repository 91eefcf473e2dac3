"""Running a compiled agent on a kernel, and logging each step and each change of policy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._compile import entry_point, inlined, records, specialise
from ucbq_gym._types import Floats, Ints, Records
from ucbq_gym.agents.actor import Actor, choose
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.mdp.outcomes import Outcomes
from ucbq_gym.mdp.sampling import cumulative
from ucbq_gym.regret.log import LOG_STEPS, MAX_EFFORT, Log, new_log

learn: Any = None  # bound for each algorithm by `specialise`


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
        log: the steps of the last `play`.
        world: the caller sets ``status``'s state, elapsed and time_limit, and fills ``draws``.
    """

    def __init__(self, agent: Any, mdp: FiniteMDP) -> None:
        for reward in mdp.reward_range:
            agent._check_reward(reward)
        agent._check_termination(mdp.terminates)
        self._agent, self.mixed = agent, agent._mixed
        self.log = new_log(mdp.n_states, mdp.n_actions if self.mixed else 0)
        status = records(
            1,
            state=0,
            elapsed=0,
            time_limit=2**62,
            next_draw=0,
            reward_low=agent._low,
            reward_span=agent._span,
        )
        self.world = World(status, mdp.outcomes, *cumulative(mdp), np.empty(8 * LOG_STEPS))
        loop = specialise(play, learn=type(agent)._learn)
        self._play = entry_point(loop, agent._tables, agent._actor, self.world, self.log, 0)

    def policies(self) -> list[NDArray[Any]]:
        """The valid policy in each slot, as it stands. The next `play` overwrites them."""
        actor = self._agent._actor
        return [actor.probabilities] if self.mixed else list(actor.actions)

    def play(self, n_steps: int) -> None:
        """Take at most ``n_steps``: fewer if the log fills, or so that Python sees Ctrl-C."""
        agent = self._agent
        agent._policy_changed()
        agent._update = None  # so that `observe` looks at the tables afresh
        if agent._actor.status["needs_room"][0]:
            agent._make_room()
        self._play(agent._tables, agent._actor, self.world, self.log, n_steps)


@inlined
def _pick(world: World, sums: Floats, low: int, high: int) -> int:
    """The first index in ``low..high`` whose running sum exceeds the next draw, or ``high``."""
    status = world.status[0]
    draw = world.draws[status.next_draw]
    status.next_draw += 1
    while high - low > 8:
        middle = (low + high) // 2
        if sums[middle] > draw:
            high = middle
        else:
            low = middle + 1
    chosen = low
    for index in range(low, high):  # counting has no branch to mispredict
        chosen += sums[np.uint64(index)] <= draw
    return chosen


def play(tables: Any, actor: Actor, world: World, log: Log, n_steps: int) -> None:
    env, agent, outcomes = world.status[0], actor.status[0], world.outcomes
    n_actions = actor.order.shape[1]
    n_steps = min(n_steps, LOG_STEPS, (len(world.draws) - env.next_draw) // 2)
    state, done, n_changes, switches = env.state, 0, 0, 0
    agent.effort = 0
    while done < n_steps:
        action = choose(actor, state)
        pair = state * n_actions + action
        entry = _pick(world, world.sums, outcomes.offsets[pair], outcomes.offsets[pair + 1] - 1)
        successor, terminated = np.int64(outcomes.next_state[entry]), outcomes.terminated[entry]
        env.elapsed += 1

        step, slot, disagreed = log.steps[done], agent.acting, agent.disagreements > 0
        step.state, step.action, step.next_state, step.slot = state, action, successor, slot
        step.reward, step.terminated = outcomes.reward[entry], terminated
        step.truncated = env.elapsed >= env.time_limit

        agent.n_changed = 0
        scaled = (step.reward - env.reward_low) / env.reward_span
        learn(tables, actor, state, action, min(max(scaled, 0.0), 1.0), successor, terminated)
        switches += agent.n_changed > 0 if agent.acting == slot else disagreed
        for changed in actor.changed[: agent.n_changed]:
            change = log.changes[n_changes]
            change.step, change.state, change.action = done, changed, actor.actions[slot, changed]
            for other in range(log.rows.shape[1]):
                log.rows[n_changes, other] = actor.probabilities[changed, other]
            n_changes += 1

        state = successor
        if terminated or step.truncated:
            state = world.start_states[_pick(world, world.start_sums, 0, len(world.start_sums) - 1)]
            env.elapsed = 0
        done += 1
        if n_changes > LOG_STEPS or agent.effort > MAX_EFFORT or agent.needs_room:
            break
    env.state = state
    log.status[0].n_steps, log.status[0].n_changes = done, n_changes
    log.status[0].switches += switches
