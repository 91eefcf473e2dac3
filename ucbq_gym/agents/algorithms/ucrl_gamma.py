"""UCRL-γ, after Lattimore and Hutter (2012, arXiv 1202.3890): the best plausible model.

A transition probability p is plausible when, with N the pair's count,

    |p − p̂| ≤ min(√(2L p̂(1−p̂) / N) + 2L / (3N), √(L / (2N))).

Each backup starts from the lower ends and gives the remaining mass to successors in decreasing
order of V. An episode ends when a pair's new visits reach max(v₀, N); the policy then runs for H
more steps before the agent replans.

The paper assumes two known successors for each pair. Here any state may follow, and all that have
not been seen share one interval, placed on the best state. Only the paper's abstract could be
checked, so no theorem is claimed for this rule.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_count, check_flag, check_number, check_samples, check_scale
from ucbq_gym._compile import inlined
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.compiled import Common
from ucbq_gym.agents.empirical import Model, ModelBasedAgent, adopt_plan, count, planner


@inlined
def half_width(c: Records, p: float, n: int) -> float:
    bernstein = math.sqrt(2 * c.L * p * (1 - p) / n) + 2 * c.L / (3 * n)
    return float(min(bernstein, math.sqrt(c.L / (2 * n))))


@inlined
def set_intervals(model: Model) -> None:
    c = model.settings[0]
    for row in range(len(model.pairs)):
        for pair in model.pairs[row]:
            if pair.visits == pair.planned_visits:
                continue
            pair.unseen, pair.spare = half_width(c, 0.0, pair.visits), 1.0
            # The paper knows rewards; here they get the interval of a probability with their mean.
            mean = pair.reward_total / pair.visits
            pair.payoff = min(1.0, mean + half_width(c, min(mean, 1.0), pair.visits))
            for entry in model.entries[pair.begin : pair.end]:
                p = entry.count / pair.visits
                width = half_width(c, p, pair.visits)
                entry.low = max(0.0, p - width)
                entry.slack = p + width - entry.low
                pair.spare -= entry.low


@inlined
def backup(model: Model, s: int, a: int) -> float:
    c, pair = model.settings[0], model.pairs[s, a]
    if pair.visits == 0:
        return float(c.v_max)
    entries = model.entries[pair.begin : pair.end]
    sort_by_value(model, entries)
    spare, total = pair.spare, 0.0
    top = model.states[c.top_state].v
    if top > model.states[entries[0].state].v:
        spare -= min(spare, pair.unseen)
        total = (pair.spare - spare) * top
    for entry in entries:
        extra = min(spare, entry.slack)
        spare -= extra
        total += (entry.low + extra) * model.states[entry.state].v
    return float(pair.payoff + c.gamma * total)


@inlined
def sort_by_value(model: Model, entries: Records) -> None:
    """Insertion sort, since the order seldom changes between sweeps."""
    for end in range(1, len(entries)):
        for place in range(end, 0, -1):
            left, right = entries[place - 1], entries[place]
            if model.states[left.state].v >= model.states[right.state].v:
                break
            left.state, right.state = right.state, left.state
            left.count, right.count = right.count, left.count
            left.low, right.low = right.low, left.low
            left.slack, right.slack = right.slack, left.slack


solve = planner(backup)


@inlined
def learn(
    model: Model, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = model.settings[0], model.pairs[s, a]
    count(model, actor, pair, reward, s_next, terminated)
    known = pair.planned_visits
    if c.countdown < 0 and pair.visits - known >= max(c.least_visits, known) and known < c.enough:
        c.countdown = c.delay
    if c.countdown == 0:
        set_intervals(model)
        solve(model, actor)
        adopt_plan(model, actor)
    c.countdown = max(c.countdown - 1, -1)


class UCRLGamma(ModelBasedAgent):
    """Extended value iteration over confidence intervals.

    Args:
        confidence: L. None takes the calibrated one.
        least_visits: v₀, the new visits that can end an episode. None is 1.
        delay: H, the steps between an episode's end and the replan. None is 0.
        theory: take all three from the analysis, as far as it is known, for accuracy ``epsilon``
            and failure probability ``delta``.
        tolerance: the planner's.
    """

    name = "ucrl-gamma"
    search_space = {"confidence": (1e-3, 30.0)}
    _learn = learn
    _pair_bytes = 84
    _pair_fields = {"payoff": 0.0, "spare": 0.0, "unseen": 0.0}
    _entry_fields = {"low": 0.0, "slack": 0.0}

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        confidence: float | None = None,
        least_visits: int | None = None,
        delay: int | None = None,
        theory: bool = False,
        epsilon: float = 0.1,
        delta: float = 0.05,
        tolerance: float = 1e-5,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        epsilon = check_number("epsilon", epsilon, 0, 1, strict=True)
        delta = check_number("delta", delta, 0, 1, strict=True)
        log_term, visits, wait, enough = self._calibrated(), 1.0, 0, math.inf
        if check_flag("theory", theory):
            size, v_max = max(2, self.n_states), max(self._v_max, 3.0)
            w_min = epsilon / (4 * size * v_max)
            events = 2 * size * self.n_actions * math.log2(size) * math.log2(v_max / w_min)
            log_term = math.log(2 * events / delta)
            m = 1280 * log_term * (v_max / epsilon * math.log(math.log(v_max))) ** 2
            m *= math.log(size * v_max / epsilon) * math.log(v_max / epsilon)
            visits, enough = m * w_min, size * m * v_max
            wait = math.ceil(v_max * math.log(8 * size * v_max / epsilon))
        self._tables = self._new_model(
            tolerance,
            L=check_scale("confidence", confidence, log_term),
            least_visits=check_samples("least_visits", least_visits, visits),
            delay=wait if delay is None else check_count("delay", delay, 0),
            enough=min(enough, 1e300),
            countdown=-1,
        )
