"""An unbiased estimate of cumulative regret, from rollouts of the frozen policy.

With g(s) the mean action gap of π_t in s, the regret of step t is

    V*(s_t) − V^π(s_t) = g(s_t) + E[Σ_{k≥1} γ^k g(x_k)],      x_0 = s_t, and x follows π_t.

The first term is summed exactly. For the second, the run is cut into strata, one step is drawn
from each, and its rollout is divided by the chance of drawing it. A stratum is short where regret
is likely to be high: early in the run, and while the policy has gaps in much-visited states. Its
length depends on the past alone, so the estimate is unbiased for the very run that was played.

The variance is estimated from differences of successive strata, which errs on the high side. No
sample shows a rare, large gap that it has not met, so the interval's upper end allows for one more
rollout of the greatest weight, as Fay and Feuer's interval for weighted Poisson sums does.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._compile import compiled, entry_point, inlined, records, subroutine
from ucbq_gym._types import Floats, Records
from ucbq_gym.mdp.outcomes import Outcomes
from ucbq_gym.mdp.sampling import cumulative, pick_outcome
from ucbq_gym.regret.log import MAX_EFFORT
from ucbq_gym.regret.tracker import ValueTracker

Z_95 = 1.959964
# Each e-fold of time, and of regret as predicted, gets this many steps of rollouts.
BUDGET_FLOOR, BUDGET_PER_RUN_STEP, BUDGET_PER_PAST_STEP = 100_000, 0.08, 0.6
MIN_ROLLOUTS, MAX_ROLLOUTS = 20, 30_000
FEW_ROLLOUTS = 10  # say nothing of the variance


class Sampler(NamedTuple):
    """Gaps are in multiples of the tracker's unit, so that their squares stay in range."""

    status: Records
    outcomes: Outcomes
    sums: Floats
    gaps: Floats
    states: Records  # (S,): g, the visits so far and, if the policy is deterministic, its action
    weights: Floats  # (S, A): the policy otherwise


class SampledMeter:
    """Estimates the regret of a run of ``n_steps``, with random numbers from ``seeds``."""

    def __init__(self, tracker: ValueTracker, n_steps: int, seeds: np.random.SeedSequence) -> None:
        self._tracker, self._n_steps, self._seeds = tracker, n_steps, seeds
        self._sums = cumulative(tracker.mdp).outcomes
        self._samplers: dict[int, Sampler] = {}

    def follow(self, slot: int, policy: NDArray[Any]) -> None:
        if slot not in self._samplers:
            self._samplers[slot] = self._new_sampler(slot, policy.ndim == 2)
        sampler = self._samplers[slot]
        if policy.ndim == 2:
            sampler.weights[:] = policy
        else:
            sampler.states["action"] = policy
        sampler.status["is_new"] = True

    def score(self, slot: int, steps: Records, changes: Records, rows: Floats) -> None:
        arguments = (self._samplers[slot], steps, changes, rows)
        run = entry_point(sample, *arguments)
        while not run(*arguments):
            pass

    def estimate(self) -> tuple[float, float, float]:
        """The regret so far, and the low and high ends of its 95% interval."""
        certain = sampled = variance = unseen = unknown = 0.0
        for sampler in self._samplers.values():
            status = sampler.status[0]
            certain, sampled = certain + status["certain"], sampled + status["sampled"]
            variance, unseen = variance + status["variance"], max(unseen, status["unseen"])
            unknown += status["at_most"] if status["n_rollouts"] < FEW_ROLLOUTS else 0.0
        low = max(sampled - Z_95 * math.sqrt(variance), 0.0)
        high = sampled + unseen + Z_95 * math.sqrt(variance + unseen**2) + unknown
        unit = self._tracker.unit
        return (certain + sampled) * unit, (certain + low) * unit, (certain + high) * unit

    def _new_sampler(self, slot: int, mixed: bool) -> Sampler:
        tracker, mdp = self._tracker, self._tracker.mdp
        gamma = tracker.gamma
        certain_steps = math.ceil(1 / (1 - gamma))
        status = records(
            1,
            gamma=gamma,
            scale=1 / tracker.unit,
            greatest_regret=tracker.greatest_gap / tracker.unit / (1 - gamma),
            certain_steps=certain_steps,
            budget=max(BUDGET_FLOOR, BUDGET_PER_RUN_STEP * self._n_steps),
            head_start=min(300.0, 1 + self._n_steps / 10),  # or the first step would get most
            random=self._seeds.spawn(1)[0].generate_state(1, np.uint64)[0],
            slot=slot,
            is_new=True,
            **dict.fromkeys(["step", "change", "time", "n_with_gaps", "next_scan"], 0),
            **dict.fromkeys(["n_rollouts", "rollout_steps", "effort"], 0),
            **dict.fromkeys(["squares", "recent", "predicted", "worst"], 0.0),
            **dict.fromkeys(["width", "to_draw", "after_draw", "last"], 0.0),
            **dict.fromkeys(["certain", "sampled", "variance", "unseen", "at_most"], 0.0),
        )
        return Sampler(
            status,
            mdp.outcomes,
            self._sums,
            tracker.solution.action_gaps,
            records(mdp.n_states, gap=0.0, visits=0.0, action=0),
            np.zeros((mdp.n_states if mixed else 0, mdp.n_actions)),
        )


@inlined
def _uniform(status: Records) -> float:
    """A draw from (0, 1) by SplitMix64."""
    status.random += np.uint64(0x9E3779B97F4A7C15)
    bits = status.random
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52)


@inlined
def _take_row(sampler: Sampler, state: int) -> None:
    """Bring g, and what is summed from it, up to date with the policy in one state."""
    status, entry, gap = sampler.status[0], sampler.states[state], 0.0
    if len(sampler.weights) == 0:
        gap = sampler.gaps[state, entry.action] * status.scale
    else:
        for action in range(sampler.gaps.shape[1]):
            if sampler.weights[state, action] > 0.0:  # a forbidden action's gap is infinite
                gap += sampler.weights[state, action] * sampler.gaps[state, action] * status.scale
    status.n_with_gaps += np.int64(gap > 0.0) - np.int64(entry.gap > 0.0)
    status.squares += entry.visits * (gap * gap - entry.gap * entry.gap)
    status.worst = max(status.worst, gap)
    entry.gap = gap


@subroutine
def _scan(sampler: Sampler) -> None:
    """Find the most that one entry into a state costs, counting the steps spent staying there."""
    status, outcomes, n_actions = sampler.status[0], sampler.outcomes, sampler.gaps.shape[1]
    mixed, worst = len(sampler.weights) > 0, 0.0
    for state in range(len(sampler.states)):
        _take_row(sampler, state)
        stays, first = 0.0, 0 if mixed else sampler.states[state].action
        for action in range(first, n_actions if mixed else first + 1):
            weight, pair = (
                sampler.weights[state, action] if mixed else 1.0,
                state * n_actions + action,
            )
            for entry in range(outcomes.offsets[pair], outcomes.offsets[pair + 1]):
                if outcomes.next_state[entry] == state and not outcomes.terminated[entry]:
                    stays += weight * outcomes.probability[entry]
        worst = max(worst, sampler.states[state].gap / (1 - status.gamma * min(stays, 1.0)))
    status.worst, status.is_new = worst, False
    status.next_scan = status.time + 4 * len(outcomes.probability) // (1 if mixed else n_actions)


@subroutine
def _roll_out(sampler: Sampler, state: int) -> float:
    """Σ_{k≥1} γ^k g(x_k). After 1/(1−γ) steps, stopping with chance 1−γ stands in for γ."""
    status, outcomes, n_actions = sampler.status[0], sampler.outcomes, sampler.gaps.shape[1]
    gamma, certain_steps, mixed = status.gamma, status.certain_steps, len(sampler.weights) > 0
    length = certain_steps + int(math.log(_uniform(status)) / math.log(gamma))
    total, weight, taken, here = 0.0, 1.0, 0, np.uint32(state)
    while taken < length:
        action = sampler.states[here].action
        if mixed:
            remaining = _uniform(status)
            for other in range(n_actions):
                chance = sampler.weights[here, other]
                action = other if chance > 0.0 and remaining > 0.0 else action
                remaining -= chance
        pair = np.int64(here) * n_actions + action
        entry = np.uint64(pick_outcome(outcomes, sampler.sums, pair, _uniform(status)))
        weight *= gamma if taken < certain_steps else 1.0
        taken += 1
        if outcomes.terminated[entry]:
            break
        here = np.uint32(outcomes.next_state[entry])
        total += weight * sampler.states[here].gap
    status.n_rollouts += 1
    status.rollout_steps += taken + 2  # starting one costs about two steps
    status.effort += 20 * taken
    return total


@inlined
def _open_stratum(status: Records) -> None:
    """Choose the next stratum's width from the budget, and the point in it to roll out from."""
    cost = (status.rollout_steps + 2.0 * status.certain_steps) / (status.n_rollouts + 1)
    count = (status.budget + BUDGET_PER_PAST_STEP * status.time) / cost
    status.width = 1 / min(max(count, MIN_ROLLOUTS), MAX_ROLLOUTS)
    point = _uniform(status) * status.width
    status.to_draw += status.after_draw + point
    status.after_draw = status.width - point


@inlined
def _measure(sampler: Sampler, state: int) -> None:
    status, entry = sampler.status[0], sampler.states[state]
    status.time += 1
    entry.visits += 1.0
    square = entry.gap * entry.gap
    status.certain += entry.gap
    status.squares += square
    status.recent = 0.9 * status.recent + 0.1 * square + 1e-200
    if status.n_with_gaps == 0 or status.gamma == 0.0:
        return
    # The step's length on the axis that strata divide evenly: log time + log predicted regret.
    late = status.time + status.head_start
    pace = 1 / late
    size = math.sqrt(max(status.squares, 0.0) * pace + 0.3 * status.recent)
    status.predicted += size
    length = pace + size / (status.predicted + status.head_start * size)
    status.at_most += status.greatest_regret
    status.unseen = max(status.unseen, status.worst * status.width * late)
    status.to_draw -= length
    while status.to_draw < 0.0:
        term = _roll_out(sampler, state) * status.width / length
        status.sampled += term
        status.variance += (term - status.last) ** 2 / 2
        status.last, status.unseen = term, max(status.unseen, term)
        _open_stratum(status)


@compiled
def sample(sampler: Sampler, steps: Records, changes: Records, rows: Floats) -> bool:
    """Go on from the last call. False if there is more to do, so that Python sees Ctrl-C."""
    status = sampler.status[0]
    status.effort = 0
    if status.width == 0.0:
        _open_stratum(status)
    change = status.change
    for index in range(status.step, len(steps) + 1):
        while change < len(changes) and changes[change].step < index:
            state = np.int64(changes[change].state)
            sampler.states[state].action = changes[change].action
            for action in range(rows.shape[1]):
                sampler.weights[state, action] = rows[change, action]
            _take_row(sampler, state)
            change += 1
        if status.effort > MAX_EFFORT:
            status.step, status.change = index, change
            return False
        if index < len(steps) and steps[index].slot == status.slot:
            if status.is_new or status.time >= status.next_scan:
                _scan(sampler)
            _measure(sampler, np.int64(steps[index].state))
    status.step = status.change = 0
    return True
