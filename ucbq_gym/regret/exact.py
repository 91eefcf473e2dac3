"""The exact regret of logged steps, found by replaying the changes of policy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym._compile import compiled, entry_point, records
from ucbq_gym._types import Floats, Records
from ucbq_gym.mdp.solvers.chain import Chain, change_row, expect_changes, settle
from ucbq_gym.mdp.solvers.evaluator import PolicyEvaluator
from ucbq_gym.regret.log import MAX_EFFORT
from ucbq_gym.regret.tracker import ValueTracker

DONE, PAUSED, STUCK = range(3)


class ExactMeter:
    """Fills in ``regret`` and ``next_regret`` of each step."""

    def __init__(self, tracker: ValueTracker) -> None:
        self._tracker = tracker
        self._evaluators: dict[int, PolicyEvaluator] = {}
        self._cursor = records(1, slot=0, unit=tracker.unit, step=0, change=0)

    def follow(self, slot: int, policy: NDArray[Any]) -> None:
        self._evaluators[slot] = self._tracker.evaluator(slot, policy.ndim == 2)
        self._evaluators[slot].evaluate(policy)

    def score(self, slot: int, steps: Records, changes: Records, rows: Floats) -> None:
        evaluator, batch = self._evaluators[slot], (self._cursor, steps, changes, rows)
        self._cursor["slot"] = slot
        run = entry_point(replay, evaluator.chain, *batch)
        while (outcome := run(evaluator.chain, *batch)) != DONE:
            if outcome == STUCK:
                evaluator.rescue()


@compiled
def replay(chain: Chain, cursor: Records, steps: Records, changes: Records, rows: Floats) -> int:
    """Go on from the cursor. Work is bounded, so that Python sees Ctrl-C."""
    at, x = cursor[0], chain.x
    chain.status[0].effort = 0
    while True:
        last = at.change
        while last < len(changes) and changes[last].step < at.step:
            last += 1
        expect_changes(chain, last - at.change)
        for index in range(at.change, last):
            state = int(np.int64(changes[index].state))
            if not chain.status[0].mixed:
                chain.actions[state] = changes[index].action
            for action in range(rows.shape[1]):
                chain.weights[state, action] = rows[index, action]
            change_row(chain, state)
        at.change = last
        if at.step == len(steps):
            at.step = at.change = 0
            return DONE
        if not settle(chain):
            return STUCK
        if chain.status[0].effort > MAX_EFFORT:
            return PAUSED
        end = changes[last].step + 1 if last < len(changes) else len(steps)
        for step in steps[at.step : end]:
            if step.slot == at.slot:
                step.regret = max(x[np.uint32(step.state)], 0.0) * at.unit
                step.next_regret = x[np.uint32(step.next_state)] * at.unit
        at.step = end
