"""UCBVI-γ, after He, Zhou and Gu (2021, arXiv 2010.00587): value iteration with a Bernstein bonus.

    Q(s, a) ← min(Q(s, a), r̂ + γ P̂V + γ c · UCB),        with N = N(s, a) and
    UCB = √(8U Var(V) / N) + 8U / ((1−γ) N) + √(8 Σₓ P̂(x) min(100 B(x), 1/(1−γ)²) / N),
    B(x) = β / ((1−γ)⁵ N(x)),    β = S²A²U⁵,    U = ln(40 SA T³ (ln T)² / (δ (1−γ)²)).

This is the paper's batch variant, iterated to convergence at each replan. The formula for UCB
could not be checked against the paper's text, so no theorem is claimed for it.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_flag, check_number, check_scale
from ucbq_gym._compile import inlined
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.compiled import Common
from ucbq_gym.agents.empirical import (
    Model,
    ModelBasedAgent,
    adopt_plan,
    count,
    has_grown,
    planner,
)


@inlined
def backup(model: Model, s: int, a: int) -> float:
    c, pair = model.settings[0], model.pairs[s, a]
    if pair.visits == 0:
        return float(pair.q)
    # Moments are taken about V(s), which keeps the variance from cancelling away.
    centre, weight = model.states[s].v, 1 / pair.visits
    mean = square = doubt = 0.0
    for entry in model.entries[pair.begin : pair.end]:
        state, probability = model.states[entry.state], entry.count * weight
        mean += probability * (state.v - centre)
        square += probability * (state.v - centre) ** 2
        doubt += probability * state.doubt
    ucb = math.sqrt(8 * c.U * max(square - mean**2, 0.0) * weight)
    ucb += 8 * c.U * c.v_max * weight + math.sqrt(8 * doubt * weight)
    return float(
        min(pair.q, pair.reward_total * weight + c.gamma * (centre + mean + c.bonus * ucb))
    )


solve = planner(backup)


@inlined
def learn(
    model: Model, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair, state = model.settings[0], model.pairs[s, a], model.states[s]
    count(model, actor, pair, reward, s_next, terminated)
    state.state_visits += 1
    state.doubt = min(c.doubt_scale / state.state_visits, c.v_max**2)
    if has_grown(c, pair):
        solve(model, actor)
        adopt_plan(model, actor)


class UCBVIGamma(ModelBasedAgent):
    """The model-based, regret-optimal algorithm that Ji and Li compare burn-in with.

    Args:
        bonus: the multiplier c. None takes the calibrated one, or with ``theory`` 1.
        delta: the failure probability.
        replan_growth: replan when a count has grown by this share; 1 is the paper's doubling.
        tolerance: the planner's.
    """

    name = "ucbvi-gamma"
    search_space = {"bonus": (1e-5, 1.0)}
    _learn = learn
    _pair_bytes = 60
    _state_fields = {"state_visits": 0, "doubt": 0.0}  # doubt is min(100 B, 1/(1−γ)²)

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        bonus: float | None = None,
        theory: bool = False,
        delta: float = 0.05,
        replan_growth: float = 0.25,
        tolerance: float = 1e-5,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        delta = check_number("delta", delta, 0, 1, strict=True)
        size, steps = self.n_states * self.n_actions, max(self.horizon, 3)
        u = math.log(40 * size * steps**3 * math.log(steps) ** 2 * self._v_max**2 / delta)
        usual = 1.0 if check_flag("theory", theory) else self._calibrated()
        self._tables = self._new_model(
            tolerance,
            replan_growth,
            bonus=check_scale("bonus", bonus, usual),
            U=u,
            doubt_scale=100 * size**2 * u**5 * self._v_max**5,
        )
        self._tables.states["doubt"][:-1] = self._v_max**2
