"""AdaptiveQ: this project's own heuristic, with no theorem. docs/adaptive-q.md has its evidence.

Each pair counts the first few successors that it meets. Any others are learned as in Q-learning,
but as an advantage over the counted ones, so that the average stays valid while all values move.
From these comes an estimate m of r + γV(s'), and its variance σ². With n visits,

    Q(s, a) = m + noise · √(σ² L / n) + (ceiling − m) · d / (d + n),        d = doubt · L,

where L grows like log t, and doubt is less until some pair has had two outcomes. Q is recomputed,
never averaged, so it can rise again. The ceiling is the worth of an outcome not seen yet: 1/(1−γ)
until the greatest reward has been seen, and then that reward followed by the best known state.

When a pair's count has grown by a quarter, its state is backed up and a sweep over all states
starts. It takes two states a step, and repeats until values settle.
"""

import math
from typing import NamedTuple, Unpack

import numpy as np

from ucbq_gym._compile import inlined, records, subroutine
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor, greedy, set_action
from ucbq_gym.agents.compiled import Common, IndexRange, ValueAgent

SLOTS = 8
REVIEW_GROWTH = 1.25
ADVANTAGE_H = 3  # the H of the advantage's learning rate, (H + 1) / (H + n)
SETTLED = 1e-4
REWARD_GRID = 2.0**30  # rounding to it makes a run the same in any reward unit


class Tables(NamedTuple):
    settings: Records
    pairs: Records
    states: Records
    slots: Records  # (S, A, SLOTS): the counted successors


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = tables.settings[0], tables.pairs[s, a]
    reward = math.floor(reward * REWARD_GRID + 0.5) / REWARD_GRID
    c.steps += 1
    c.seen_top_reward |= reward > 1 - 1e-6
    tables.states[s].visited = True
    pair.visits += 1
    pair.reward_total += reward
    pair.reward_squares += reward**2
    if terminated:
        pair.endings += 1
    else:
        count_successor(tables, s, a, s_next)
    c.seen_chance |= pair.n_slots + (pair.endings > 0) + (pair.others > 0) > 1

    if pair.visits >= pair.next_review:
        pair.next_review = pair.visits * REVIEW_GROWTH
        c.L = 1 + c.growth * math.log(1 + c.steps / tables.pairs.size)
        c.sweeping, c.sweep_change = True, c.v_max
        back_up(tables, actor, s)
    elif not c.sweeping:
        return
    first = c.cursor
    for _ in range(c.sweep_rate):
        sweep_one_state(tables, actor)
    set_action(actor, s, tables.states[s].best)
    for offset in range(c.sweep_rate):
        swept = (first + offset) % len(tables.states)
        set_action(actor, swept, tables.states[swept].best)


@inlined
def count_successor(tables: Tables, s: int, a: int, s_next: int) -> None:
    pair, slots = tables.pairs[s, a], tables.slots[s, a]
    for slot in slots[: pair.n_slots]:
        if slot.state == s_next:
            slot.count += 1
            return
    if pair.n_slots < tables.settings[0].slots:
        slots[pair.n_slots].state, slots[pair.n_slots].count = s_next, 1.0
        pair.n_slots += 1
        return
    pair.others += 1
    total = 0.0
    for slot in slots[: pair.n_slots]:
        total += slot.count * tables.states[slot.state].v
    advantage = tables.states[s_next].v - total / (pair.visits - pair.endings - pair.others)
    rate = (ADVANTAGE_H + 1) / (ADVANTAGE_H + pair.others)
    pair.advantage += rate * (advantage - pair.advantage)
    pair.advantage_square += rate * (advantage**2 - pair.advantage_square)


@inlined
def optimistic_q(tables: Tables, s: int, a: int, ceiling: float) -> float:
    # Moments are taken about V(s), which keeps the variance from cancelling away.
    c, pair, centre = tables.settings[0], tables.pairs[s, a], tables.states[s].v
    total = squares = 0.0
    for slot in tables.slots[s, a, : pair.n_slots]:
        value = tables.states[np.uint32(slot.state)].v - centre
        total += slot.count * value
        squares += slot.count * value**2
    if pair.others:
        counted = total / (pair.visits - pair.endings - pair.others)
        total += pair.others * (counted + pair.advantage)
        squares += pair.others * (counted * (counted + 2 * pair.advantage) + pair.advantage_square)
    total += pair.endings * (c.v_end - centre)
    squares += pair.endings * (c.v_end - centre) ** 2

    weight = 1 / pair.visits
    onward, reward = total * weight, pair.reward_total * weight
    mean = reward + c.gamma * (centre + onward)
    variance = c.gamma**2 * (squares * weight - onward**2)
    variance += pair.reward_squares * weight - reward**2
    bonus = c.noise * math.sqrt(max(variance, 0.0) * c.L * weight)
    doubt = c.L * (c.doubt if c.seen_chance else c.doubt_if_deterministic)
    unseen = doubt / (doubt + pair.visits)
    return float(min(mean + bonus + (ceiling - mean) * unseen, ceiling))


@subroutine
def back_up(tables: Tables, actor: Actor, s: int) -> float:
    """Recompute the state's tried actions, and return how far its value moved."""
    c, state, pairs = tables.settings[0], tables.states[s], tables.pairs[s]
    ceiling = c.v_max
    if c.seen_top_reward and c.lower_ceiling:
        ceiling = min(ceiling, 1 + c.gamma * c.top)
    for a in range(len(pairs)):
        if pairs[a].visits:
            pairs[a].q = optimistic_q(tables, s, a, ceiling)
    best, held = greedy(actor, s, pairs["q"]), pairs[state.best]
    if (pairs[best].q - held.q) * held.visits > c.patience:  # lazy: near ties cause no switch
        state.best = best
    change, state.v = abs(pairs[best].q - state.v), pairs[best].q
    c.top = max(c.top, state.v)
    return float(change)


@inlined
def sweep_one_state(tables: Tables, actor: Actor) -> None:
    c = tables.settings[0]
    if tables.states[c.cursor].visited:
        c.sweep_change = max(c.sweep_change, back_up(tables, actor, c.cursor))
        c.sweep_top = max(c.sweep_top, tables.states[c.cursor].v)
    c.cursor += 1
    if c.cursor == len(tables.states):
        c.sweeping = c.sweep_change > SETTLED
        c.top, c.cursor, c.sweep_change, c.sweep_top = c.sweep_top, 0, 0.0, 0.0


class AdaptiveQ(ValueAgent):
    """An O(SA) agent with nothing to set but γ: this project's heuristic, with no theorem."""

    name = "adaptive-q"
    _learn = learn
    _pair_bytes = 84 + 16 * SLOTS

    def __init__(self, n_states: int, n_actions: int, **common: Unpack[Common]) -> None:
        super().__init__(n_states, n_actions, **common)
        settings = self._settings(
            # The design, which benchmarks/adaptive_q.py takes apart.
            noise=0.6,
            doubt=0.6,
            doubt_if_deterministic=0.2,
            growth=0.5,
            patience=0.03,
            slots=SLOTS,
            sweep_rate=2,
            lower_ceiling=True,
            # Running state.
            steps=0,
            L=1.0,
            top=self._v_max,  # the greatest value of a visited state
            cursor=0,
            sweep_top=0.0,
            sweep_change=0.0,
            sweeping=False,
            seen_top_reward=False,
            seen_chance=False,  # whether any pair has had two outcomes
        )
        pairs = records(
            self._shape,
            q=self._v_max,
            **dict.fromkeys(["visits", "endings", "others", "n_slots"], 0),
            **dict.fromkeys(["reward_total", "reward_squares", "next_review"], 0.0),
            **dict.fromkeys(["advantage", "advantage_square"], 0.0),
        )
        states = records(self.n_states, v=self._v_max, best=0, visited=False)
        states["best"] = self._actor.actions[0]
        slots = records((*self._shape, SLOTS), state=0, count=0.0)
        self._tables = Tables(settings, pairs, states, slots)

    def _index_ranges(self) -> list[IndexRange]:
        settings, pairs, states, slots = self._tables
        return [
            (settings["cursor"], self.n_states),
            (settings["slots"], SLOTS + 1),
            (pairs["n_slots"], SLOTS + 1),
            (states["best"], self.n_actions),
            (slots["state"], self.n_states),
        ]
