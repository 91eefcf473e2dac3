"""Optimistic double Q-learning, after Liu and Su (2020, arXiv 2002.05138).

Two tables act in turn. At step t, table i = t mod 2 acts greedily and learns from the other, j:

    α = (1/(1−γ) + 1) / (1/(1−γ) + n),    b = c √(ι / ((1−γ)³ n)),    ι = ln(π² SA (t+1)² / δ)
    Qᵢ(s, a) ← (1 − α) Qᵢ(s, a) + α (r + b + γ min(1/(1−γ), max Qⱼ(s', ·)))

Unlike van Hasselt's method, the other table both selects and evaluates the next action. The rule
has not been checked against the paper's text, so no theorem is claimed for it.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_flag, check_number, check_scale
from ucbq_gym._compile import inlined, records
from ucbq_gym._types import Floats
from ucbq_gym.agents.actor import Actor, act_greedily
from ucbq_gym.agents.compiled import Common, Tables, ValueAgent


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, i = tables.settings[0], actor.status[0].acting
    pair = tables.pairs[i, s, a]
    pair.visits += 1
    c.steps += 1
    alpha = (c.v_max + 1) / (c.v_max + pair.visits)
    iota = c.log_size + 2 * math.log(c.steps)
    bonus = c.bonus * math.sqrt(c.v_max**3 * iota / pair.visits)
    v_next = c.v_end if terminated else tables.states[1 - i, s_next].v
    pair.q = (1 - alpha) * pair.q + alpha * (reward + bonus + c.gamma * v_next)
    tables.states[i, s].v = min(c.v_max, act_greedily(actor, s, tables.pairs[i, s]["q"]))
    actor.status[0].acting = 1 - i


class DoubleQ(ValueAgent):
    """Two optimistic tables that act in turn. ``policy`` and ``q_values`` are the next to act.

    Args:
        bonus: the constant c. None takes the calibrated one, or with ``theory`` 2.
        delta: the failure probability.
    """

    name = "double-q"
    search_space = {"bonus": (1e-5, 1.0)}
    _learn = learn
    _pair_bytes = 40
    _n_policies = 2

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        bonus: float | None = None,
        theory: bool = False,
        delta: float = 0.05,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        delta = check_number("delta", delta, 0, 1, strict=True)
        usual = 2.0 if check_flag("theory", theory) else self._calibrated()
        self._tables = Tables(
            self._settings(
                bonus=check_scale("bonus", bonus, usual),
                log_size=math.log(math.pi**2 * self.n_states * self.n_actions / delta),
                steps=0,
            ),
            records((2, *self._shape), visits=0, q=self._v_max),
            records((2, self.n_states), v=self._v_max),
        )

    def _scaled_q(self) -> Floats:
        return super()._scaled_q()[self._live_policy()[0]]  # type: ignore[no-any-return]
