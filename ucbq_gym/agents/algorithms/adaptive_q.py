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
from typing import Unpack

import numpy as np

from ucbq_gym.toolkit import (
    Common,
    IndexRange,
    ValueAgent,
    compiled,
    records,
)

SLOTS = 8
REVIEW_GROWTH = 1.25
ADVANTAGE_H = 3  # the H of the advantage's learning rate, (H + 1) / (H + n)
SETTLED = 1e-4
REWARD_GRID = 2.0**30  # rounding to it makes a run the same in any reward unit


@compiled
class AdaptiveQ(ValueAgent):
    """An O(SA) agent with nothing to set but γ: this project's heuristic, with no theorem."""

    name = "adaptive-q"
    bytes_per_pair = 85 + 16 * SLOTS

    def __init__(self, n_states: int, n_actions: int, **common: Unpack[Common]) -> None:
        super().__init__(n_states, n_actions, **common)
        # The design, which benchmarks/adaptive_q.py takes apart.
        self.noise, self.doubt, self.doubt_if_deterministic = 0.6, 0.6, 0.2
        self.growth, self.patience = 0.5, 0.03
        self.counted, self.sweep_rate, self.lower_ceiling = SLOTS, 2, True

        self.t, self.L = 0, 1.0
        self.top = self.v_max  # the greatest value of a visited state
        self.cursor, self.sweep_top, self.sweep_change, self.sweeping = 0, 0.0, 0.0, False
        self.seen_top_reward = False
        self.seen_chance = False  # whether any pair has had two outcomes
        self.pairs = records(
            (self.n_states, self.n_actions),
            q=self.v_max,
            **dict.fromkeys(["visits", "endings", "others", "n_slots"], 0),
            **dict.fromkeys(["reward_total", "reward_squares", "next_review"], 0.0),
            **dict.fromkeys(["advantage", "advantage_square"], 0.0),
        )
        self.states = records(self.n_states, v=self.v_max, best=0, visited=False)
        self.states["best"] = self.policy
        self.slots = records((*self.pairs.shape, SLOTS), state=0, count=0.0)  # counted successors

    def observe(
        self, obs: int, action: int, reward: float, next_obs: int, terminated: bool = False
    ) -> None:
        s, a, pair = obs, action, self.pairs[obs, action]
        reward = math.floor(self.scale(reward) * REWARD_GRID + 0.5) / REWARD_GRID
        self.t += 1
        self.seen_top_reward |= reward > 1 - 1e-6
        self.states[s].visited = True
        pair.visits += 1
        pair.reward_total += reward
        pair.reward_squares += reward**2
        if terminated:
            pair.endings += 1
        else:
            self.count_successor(s, a, next_obs)
        self.seen_chance |= pair.n_slots + (pair.endings > 0) + (pair.others > 0) > 1

        if pair.visits >= pair.next_review:
            pair.next_review = pair.visits * REVIEW_GROWTH
            self.L = 1 + self.growth * math.log(1 + self.t / self.pairs.size)
            self.sweeping, self.sweep_change = True, self.v_max
            self.back_up(s)
        elif not self.sweeping:
            return
        first = self.cursor
        for _ in range(self.sweep_rate):
            self.sweep_one_state()
        self.follow_best(s)
        for offset in range(self.sweep_rate):
            self.follow_best((first + offset) % self.n_states)

    def follow_best(self, s: int) -> None:
        if self.policy[s] != self.states[s].best:
            self.policy[s] = self.states[s].best

    def count_successor(self, s: int, a: int, s_next: int) -> None:
        pair, slots = self.pairs[s, a], self.slots[s, a]
        for slot in slots[: pair.n_slots]:
            if slot.state == s_next:
                slot.count += 1
                return
        if pair.n_slots < self.counted:
            slots[pair.n_slots].state, slots[pair.n_slots].count = s_next, 1.0
            pair.n_slots += 1
            return
        pair.others += 1
        total = 0.0
        for slot in slots[: pair.n_slots]:
            total += slot.count * self.states[slot.state].v
        advantage = self.states[s_next].v - total / (pair.visits - pair.endings - pair.others)
        rate = (ADVANTAGE_H + 1) / (ADVANTAGE_H + pair.others)
        pair.advantage += rate * (advantage - pair.advantage)
        pair.advantage_square += rate * (advantage**2 - pair.advantage_square)

    def optimistic_q(self, s: int, a: int, ceiling: float) -> float:
        # Moments are taken about V(s), which keeps the variance from cancelling away.
        pair, centre = self.pairs[s, a], self.states[s].v
        total = squares = 0.0
        for slot in self.slots[s, a, : pair.n_slots]:
            value = self.states[np.uint32(slot.state)].v - centre
            total += slot.count * value
            squares += slot.count * value**2
        if pair.others:
            counted = total / (pair.visits - pair.endings - pair.others)
            total += pair.others * (counted + pair.advantage)
            squares += pair.others * (
                counted * (counted + 2 * pair.advantage) + pair.advantage_square
            )
        total += pair.endings * (self.v_end - centre)
        squares += pair.endings * (self.v_end - centre) ** 2

        weight = 1 / pair.visits
        onward, reward = total * weight, pair.reward_total * weight
        mean = reward + self.gamma * (centre + onward)
        variance = self.gamma**2 * (squares * weight - onward**2)
        variance += pair.reward_squares * weight - reward**2
        bonus = self.noise * math.sqrt(max(variance, 0.0) * self.L * weight)
        doubt = self.L * (self.doubt if self.seen_chance else self.doubt_if_deterministic)
        unseen = doubt / (doubt + pair.visits)
        return float(min(mean + bonus + (ceiling - mean) * unseen, ceiling))

    def back_up(self, s: int) -> float:
        """Recompute the state's tried actions, and return how far its value moved."""
        state, pairs = self.states[s], self.pairs[s]
        ceiling = self.v_max
        if self.seen_top_reward and self.lower_ceiling:
            ceiling = min(ceiling, 1 + self.gamma * self.top)
        for a in range(len(pairs)):
            if pairs[a].visits:
                pairs[a].q = self.optimistic_q(s, a, ceiling)
        best, held = self.greedy(s, pairs["q"]), pairs[state.best]
        if (
            pairs[best].q - held.q
        ) * held.visits > self.patience:  # lazy: near ties cause no switch
            state.best = best
        change, state.v = abs(pairs[best].q - state.v), pairs[best].q
        self.top = max(self.top, state.v)
        return float(change)

    def sweep_one_state(self) -> None:
        if self.states[self.cursor].visited:
            self.sweep_change = max(self.sweep_change, self.back_up(self.cursor))
            self.sweep_top = max(self.sweep_top, self.states[self.cursor].v)
        self.cursor += 1
        if self.cursor == len(self.states):
            self.sweeping = self.sweep_change > SETTLED
            self.top, self.cursor, self.sweep_change, self.sweep_top = self.sweep_top, 0, 0.0, 0.0

    def index_ranges(self) -> list[IndexRange]:
        return [
            *super().index_ranges(),
            (self.cursor, self.n_states),
            (self.counted, SLOTS + 1),
            (self.pairs["n_slots"], SLOTS + 1),
            (self.states["best"], self.n_actions),
            (self.slots["state"], self.n_states),
        ]
