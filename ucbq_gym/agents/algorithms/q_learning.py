"""Q-learning (Watkins 1989) with ε-greedy exploration.

    Q(s, a) ← (1 − α) Q(s, a) + α (r + γ max Q(s', ·))

The policy is the mixture: ε spread over all actions, and the rest on the greedy one. A decaying ε
moves in stages, each 2% longer than all before it, because every new ε is a new policy in every
state and costs a full evaluation.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_choice, check_flag, check_number
from ucbq_gym._compile import inlined, records
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor, greedy, mark_changed
from ucbq_gym.agents.compiled import Common, Tables, ValueAgent, effective_horizon

SCHEDULES = ("constant", "linear", "inverse-sqrt")
CONSTANT, LINEAR, INVERSE_SQRT = range(3)


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = tables.settings[0], tables.pairs[s, a]
    pair.visits += 1
    if c.learning_rate == 0:
        alpha = (c.H + 1) / (c.H + pair.visits)
    else:
        alpha = c.learning_rate * pair.visits**-c.learning_rate_decay
    v_next = c.v_end if terminated else tables.states[s_next].v
    pair.q += alpha * (reward + c.gamma * v_next - pair.q)

    best = greedy(actor, s, tables.pairs[s]["q"])
    tables.states[s].v = tables.pairs[s, best].q
    actor.actions[0, s] = best
    c.steps += 1
    if c.schedule != CONSTANT and c.steps >= c.next_stage:
        c.next_stage = c.steps + max(c.shortest_stage, c.steps // 50)
        c.epsilon = scheduled_epsilon(c)
        for state in range(len(tables.states)):
            mix(actor, state, c.epsilon)
    else:
        mix(actor, s, c.epsilon)


@inlined
def scheduled_epsilon(c: Records) -> float:
    if c.schedule == LINEAR:
        share = max(0.0, 1 - c.steps / c.horizon)
    else:
        share = math.sqrt(c.time_scale / (c.time_scale + c.steps))
    return float(c.final_epsilon + (c.first_epsilon - c.final_epsilon) * share)


@inlined
def mix(actor: Actor, state: int, epsilon: float) -> None:
    row, best = actor.probabilities[state], actor.actions[0, state]
    spread = epsilon / len(row)
    if row[best] != spread + (1 - epsilon):
        row[:] = spread
        row[best] = spread + (1 - epsilon)
        mark_changed(actor, state)


class QLearning(ValueAgent):
    """ε-greedy Q-learning.

    Args:
        epsilon: the probability of a uniform action, at the start. None takes the calibrated one.
        schedule: "constant"; "linear", which reaches ``final_epsilon`` at ``horizon``; or
            "inverse-sqrt", which nears it as 1 / √(1 + t(1−γ) / SA).
        final_epsilon: where a decaying ε ends.
        learning_rate: α is ``learning_rate / n**learning_rate_decay`` at a pair's n-th visit.
            None is 1 if there is a decay, and otherwise α = (H + 1) / (H + n), H = 1 / (1−γ).
        optimistic: start Q at the greatest possible value. False starts it at 0 in env units.
    """

    name = "q-learning"
    search_space = {
        "epsilon": (1e-4, 1.0),
        "schedule": list(SCHEDULES),
        "optimistic": [True, False],
        "learning_rate_decay": [0.0, 0.5, 0.7],
    }
    _learn = learn
    _pair_bytes = 28
    _mixed = True

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        epsilon: float | None = None,
        schedule: str = "constant",
        final_epsilon: float = 0.0,
        learning_rate: float | None = None,
        learning_rate_decay: float = 0.0,
        optimistic: bool = True,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        epsilon = min(1.0, self._calibrated()) if epsilon is None else epsilon
        epsilon = check_number("epsilon", epsilon, 0, 1)
        decay = check_number("learning_rate_decay", learning_rate_decay, 0, 1)
        if learning_rate is None:
            learning_rate = 1.0 if decay else 0.0  # 0 stands for the rescaled linear rate
        elif check_number("learning_rate", learning_rate, 0, 1) == 0:
            raise ValueError("learning_rate must be above 0; with 0 the agent would never learn.")
        shortest_stage = max(1, min(self.n_states, self.horizon // 100))
        settings = self._settings(
            H=float(effective_horizon(self.gamma)),
            learning_rate=float(learning_rate),
            learning_rate_decay=decay,
            schedule=SCHEDULES.index(check_choice("schedule", schedule, SCHEDULES)),
            epsilon=epsilon,
            first_epsilon=epsilon,
            final_epsilon=check_number("final_epsilon", final_epsilon, 0, epsilon),
            horizon=self.horizon,
            time_scale=self.n_states * self.n_actions * self._v_max,
            steps=0,
            shortest_stage=shortest_stage,
            next_stage=shortest_stage,
        )
        start = self._v_max if check_flag("optimistic", optimistic) else float(settings["v_end"][0])
        self._tables = Tables(
            settings, records(self._shape, visits=0, q=start), records(self.n_states, v=start)
        )
        spread, rows = epsilon / self.n_actions, self._actor.probabilities
        rows[:] = spread
        rows[range(self.n_states), self._actor.actions[0]] = spread + (1 - epsilon)
