"""R-Max (Brafman and Tennenholtz 2002), in the discounted form of Strehl, Li and Littman (2009).

A pair is worth 1 / (1−γ) until it has m samples. Then its model freezes, and the agent replans.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_flag, check_number, check_samples
from ucbq_gym._compile import inlined
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.compiled import Common
from ucbq_gym.agents.empirical import Model, ModelBasedAgent, adopt_plan, count, mean_value, planner


@inlined
def backup(model: Model, s: int, a: int) -> float:
    c, pair = model.settings[0], model.pairs[s, a]
    if pair.visits < c.m:
        return float(c.v_max)
    return float(pair.reward_total / c.m + c.gamma * mean_value(model, pair))


solve = planner(backup)


@inlined
def learn(
    model: Model, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    pair, m = model.pairs[s, a], model.settings[0].m
    if pair.visits < m:
        count(model, actor, pair, reward, s_next, terminated)
        if pair.visits == m:
            solve(model, actor)
            adopt_plan(model, actor)


class RMax(ModelBasedAgent):
    """Treats every pair as the best possible until it is known.

    Args:
        m: the samples that make a pair known. None takes the calibrated number.
        theory: take m = (S + ln(SA/δ)) / (ε² (1−γ)⁴), the analysis's order with constant 1.
        tolerance: the planner's.
    """

    name = "r-max"
    search_space = {"m": (1, 5000)}
    _learn = learn
    _pair_bytes = 60

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        m: int | None = None,
        theory: bool = False,
        epsilon: float = 0.1,
        delta: float = 0.05,
        tolerance: float = 1e-5,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        epsilon = check_number("epsilon", epsilon, 0, 1, strict=True)
        delta = check_number("delta", delta, 0, 1, strict=True)
        usual = self._calibrated()
        if check_flag("theory", theory):
            log_size = math.log(self.n_states * self.n_actions / delta)
            usual = (self.n_states + log_size) * self._v_max**4 / epsilon**2
        self._tables = self._new_model(tolerance, m=check_samples("m", m, usual))
