"""MBIE-EB (Strehl and Littman 2008): planning in the empirical model with a count bonus.

Q(s, a) = r̂ + β / √N(s, a) + γ P̂V,    and 1 / (1−γ) for a pair never tried.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_flag, check_number, check_samples, check_scale
from ucbq_gym._compile import inlined
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.compiled import Common
from ucbq_gym.agents.empirical import (
    Model,
    ModelBasedAgent,
    adopt_plan,
    count,
    has_grown,
    mean_value,
    planner,
)


@inlined
def backup(model: Model, s: int, a: int) -> float:
    c, pair = model.settings[0], model.pairs[s, a]
    if pair.visits == 0:
        return float(c.v_max)
    return float(pair.payoff + c.gamma * mean_value(model, pair))


solve = planner(backup)


@inlined
def learn(
    model: Model, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = model.settings[0], model.pairs[s, a]
    if pair.visits == c.m:
        return
    count(model, actor, pair, reward, s_next, terminated)
    pair.payoff = pair.reward_total / pair.visits + c.beta / math.sqrt(pair.visits)
    if has_grown(c, pair) or pair.visits == c.m:
        solve(model, actor)
        adopt_plan(model, actor)


class MBIEEB(ModelBasedAgent):
    """Model-based interval estimation with an exploration bonus.

    Args:
        beta: β for rewards in [0, 1], which is the paper's C. None takes the calibrated one.
        m: a pair's model freezes after this many samples. None never freezes it.
        theory: take β = √(ln(2SAm/δ) / 2) / (1−γ), with ``horizon`` for m if there is none.
        replan_growth: replan when a count has grown by this share; 0 replans at every step.
        tolerance: the planner's.
    """

    name = "mbie-eb"
    search_space = {"beta": (1e-3, 30.0)}
    _learn = learn
    _pair_bytes = 68
    _pair_fields = {"payoff": 0.0}

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        beta: float | None = None,
        m: int | None = None,
        theory: bool = False,
        delta: float = 0.05,
        replan_growth: float = 0.25,
        tolerance: float = 1e-5,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        delta = check_number("delta", delta, 0, 1, strict=True)
        usual = self._calibrated()
        if check_flag("theory", theory):
            samples = self.n_states * self.n_actions * check_samples("m", m, self.horizon)
            usual = self._v_max * math.sqrt(math.log(2 * samples / delta) / 2)
        self._tables = self._new_model(
            tolerance,
            replan_growth,
            beta=check_scale("beta", beta, usual),
            m=check_samples("m", m, math.inf),
        )
