"""Delayed Q-learning (Strehl et al. 2006), in the form of Strehl, Li and Littman (2009).

A pair gathers m targets r + γV(s'). If their mean is at least 2ε₁ below Q, Q becomes that mean
plus ε₁. A pair whose attempt fails, with no Q changed meanwhile, rests until some Q changes.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_flag, check_number, check_samples, check_scale
from ucbq_gym._compile import inlined, records
from ucbq_gym.agents.actor import Actor, act_greedily
from ucbq_gym.agents.compiled import Common, Tables, ValueAgent


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = tables.settings[0], tables.pairs[s, a]
    c.steps += 1
    if pair.batch_start <= c.last_change:
        pair.learning = True
    if not pair.learning:
        return
    if pair.count == 0:
        pair.batch_start = c.steps
    pair.count += 1
    pair.total += reward + c.gamma * (c.v_end if terminated else tables.states[s_next].v)
    if pair.count < c.m:
        return
    if pair.q - pair.total / c.m >= 2 * c.epsilon1:
        pair.q = pair.total / c.m + c.epsilon1
        c.last_change = c.steps
        tables.states[s].v = act_greedily(actor, s, tables.pairs[s]["q"])
    elif pair.batch_start > c.last_change:
        pair.learning = False
    pair.count, pair.total = 0, 0.0


class DelayedQ(ValueAgent):
    """Q-learning from batches of m samples.

    Args:
        m: the batch size. None takes the calibrated one.
        epsilon1: the margin ε₁, for rewards in [0, 1]. None is 0.3 / √m.
        theory: take ε₁ = ε(1−γ)/3 and the published m, for accuracy ``epsilon`` and failure
            probability ``delta``.
    """

    name = "delayed-q"
    search_space = {"m": (1, 5000), "epsilon1": (1e-4, 0.3)}
    _learn = learn
    _pair_bytes = 44

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        m: int | None = None,
        epsilon1: float | None = None,
        theory: bool = False,
        epsilon: float = 0.1,
        delta: float = 0.05,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        epsilon = check_number("epsilon", epsilon, 0, 1, strict=True)
        delta = check_number("delta", delta, 0, 1, strict=True)
        if check_flag("theory", theory):
            margin = check_scale("epsilon1", epsilon1, epsilon * (1 - self.gamma) / 3)
            kappa = self._v_max / check_number("epsilon1", margin, 0, strict=True)
            size = self.n_states * self.n_actions
            m = check_samples(
                "m", m, math.log(3 * size * (1 + size * kappa) / delta) * kappa**2 / 2
            )
        else:
            m = check_samples("m", m, self._calibrated())
            margin = check_scale("epsilon1", epsilon1, 0.3 / math.sqrt(m))
        self._tables = Tables(
            self._settings(m=m, epsilon1=margin, steps=0, last_change=0),
            records(self._shape, q=self._v_max, total=0.0, count=0, batch_start=0, learning=True),
            records(self.n_states, v=self._v_max),
        )
