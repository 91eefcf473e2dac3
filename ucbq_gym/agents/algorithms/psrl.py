"""Continuing posterior sampling, after Xu, Dong and Van Roy (2022, arXiv 2211.15931).

At random times the agent draws an MDP from its posterior and follows that MDP's optimal policy.
Transitions have a Dirichlet(1/S, ..., 1/S) prior. Rewards have a Beta(1, 1) prior, updated with
Bernoulli(r) draws.

A Dirichlet draw is dense, so it is made in two parts. Each successor seen gets a Gamma(count)
weight. The prior's share, of weight Gamma(1), is a Dirichlet process over the states, drawn by
stick-breaking; the last of its sticks takes what is left, e⁻¹¹ of the share in a typical draw.
"""

import math
from typing import NamedTuple, Unpack

from ucbq_gym._checks import check_flag, check_number
from ucbq_gym._compile import inlined, records, subroutine
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor, uniform
from ucbq_gym.agents.compiled import Common, IndexRange
from ucbq_gym.agents.empirical import ModelBasedAgent, adopt_plan, count, planner

MAX_STICKS = 12
NEGLIGIBLE_STICK = 1e-4  # a remainder below this probability is not broken further


class Tables(NamedTuple):
    settings: Records
    pairs: Records
    states: Records
    entries: Records
    sticks: Records  # (S, A, MAX_STICKS)


@subroutine
def gamma_draw(actor: Actor, shape: float) -> float:
    """Marsaglia and Tsang's method."""
    boost = 1.0
    if shape < 1:
        boost, shape = uniform(actor) ** (1 / shape), shape + 1
    d = shape - 1 / 3
    while True:
        x = math.sqrt(-2 * math.log(uniform(actor))) * math.cos(2 * math.pi * uniform(actor))
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(actor)) < x * x / 2 + d * (1 - v + math.log(v)):
            return boost * d * v


@inlined
def draw_pair(model: Tables, actor: Actor, s: int, a: int) -> None:
    c, pair = model.settings[0], model.pairs[s, a]
    wins = gamma_draw(actor, 1 + pair.reward_total / c.temperature)
    losses = gamma_draw(actor, 1 + (pair.visits - pair.reward_total) / c.temperature)
    pair.payoff = wins / (wins + losses)

    total = remainder = -math.log(uniform(actor))
    for entry in model.entries[pair.begin : pair.end]:
        entry.probability = gamma_draw(actor, entry.count / c.temperature)
        total += entry.probability
    for entry in model.entries[pair.begin : pair.end]:
        entry.probability /= total
    remainder /= total
    n_outcomes = len(model.pairs) + c.seen_termination
    pair.n_sticks = 0
    while remainder > 0:
        stick = model.sticks[s, a, pair.n_sticks]
        pair.n_sticks += 1
        last = pair.n_sticks == MAX_STICKS or remainder < NEGLIGIBLE_STICK
        stick.state = min(int(uniform(actor) * n_outcomes), n_outcomes - 1)
        stick.probability = remainder if last else remainder * uniform(actor)
        remainder -= stick.probability


@inlined
def backup(model: Tables, s: int, a: int) -> float:
    pair, total = model.pairs[s, a], 0.0
    for entry in model.entries[pair.begin : pair.end]:
        total += entry.probability * model.states[entry.state].v
    for stick in model.sticks[s, a, : pair.n_sticks]:
        total += stick.probability * model.states[stick.state].v
    return float(pair.payoff + model.settings[0].gamma * total)


solve = planner(backup)


@inlined
def learn(
    model: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c = model.settings[0]
    win = 1.0 if uniform(actor) < reward else 0.0
    count(model, actor, model.pairs[s, a], win, s_next, terminated)
    c.steps += 1
    if c.steps == 1 or uniform(actor) < min(1 - c.gamma, c.resample_rate / c.steps):
        for state in range(len(model.pairs)):
            for action in range(model.pairs.shape[1]):
                draw_pair(model, actor, state, action)
        solve(model, actor)
        adopt_plan(model, actor)


class PSRL(ModelBasedAgent):
    """Thompson sampling for MDPs. ``policy`` and ``q_values`` belong to the current draw.

    Args:
        temperature: counts are divided by it, so 1 is the posterior itself. None takes the
            calibrated one, or with ``theory`` 1.
        resample_rate: step t draws anew with probability min(1 − γ, resample_rate / t).
        theory: draw with probability 1 − γ at every step, as the paper does.
        tolerance: the planner's.
    """

    name = "psrl"
    search_space = {"temperature": (0.03, 30.0)}
    _learn = learn
    _pair_bytes = 76 + 16 * MAX_STICKS
    _pair_fields = {"payoff": 0.0, "n_sticks": 0}
    _entry_fields = {"probability": 0.0}

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        temperature: float | None = None,
        resample_rate: float = 100.0,
        theory: bool = False,
        tolerance: float = 1e-4,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        theory = check_flag("theory", theory)
        if temperature is None:
            temperature = 1.0 if theory else self._calibrated()
        rate = check_number("resample_rate", resample_rate, 0, strict=True)
        counts = self._new_model(
            tolerance,
            temperature=check_number("temperature", temperature, 1e-6, 1e6),
            resample_rate=1e300 if theory else rate,
            steps=0,
        )
        sticks = records((*self._shape, MAX_STICKS), state=0, probability=0.0)
        self._tables = Tables._make([*counts, sticks])

    def _index_ranges(self) -> list[IndexRange]:
        return [
            *super()._index_ranges(),
            (self._tables.pairs["n_sticks"], MAX_STICKS + 1),
            (self._tables.sticks["state"], self.n_states + 1),
        ]
