"""The compiled loop, in three passes over a short log of steps.

`play` runs agent and env, and logs each step and each change of policy. `replay` goes through the
log with the value tracker. `add_up` sums it. Only the first depends on the agent, so the tracker
is compiled once for all agents, and can hand work to SciPy without the agent's loop knowing.
Each pass returns after bounded work, so that Python sees Ctrl-C.
"""

import numpy as np

from ucbq_gym._compile import compiled, inlined, records
from ucbq_gym._types import Floats, Records
from ucbq_gym.mdp.solvers.chain import Chain, change_row, expect_changes, settle
from ucbq_gym.regret.log import MAX_EFFORT, Log

DONE, PAUSED, STUCK = range(3)


def new_totals(gamma: float) -> Records:
    sums = ["regret", "action_gap", "reward", "shortfall"]
    errors = [f"{name}_error" for name in sums]
    return records(1, gamma=gamma, weight=0.0, tail=0.0, **dict.fromkeys(sums + errors, 0.0))


@compiled
def replay(chain: Chain, log: Log, slot: int, unit: float) -> int:
    """Fill in the regret of the steps that policy ``slot`` took, from where the last call ended."""
    status, x = log.status[0], chain.x
    chain.status[0].effort = 0
    while status.next_step < status.n_steps:
        if not settle(chain):
            return STUCK
        if chain.status[0].effort > MAX_EFFORT:
            return PAUSED
        first = last = status.next_change
        until = log.changes[first].step if first < status.n_changes else status.n_steps - 1
        for step in log.steps[status.next_step : until + 1]:
            if step.slot == slot:
                step.regret = max(x[np.uint32(step.state)], 0.0) * unit
                step.next_regret = x[np.uint32(step.next_state)] * unit
        while last < status.n_changes and log.changes[last].step == until:
            last += 1
        if log.steps[until].slot == slot:
            expect_changes(chain, last - first)
            for index in range(first, last):
                state = int(np.int64(log.changes[index].state))
                if not chain.status[0].mixed:
                    chain.actions[state] = log.changes[index].action
                for action in range(log.rows.shape[1]):
                    chain.weights[state, action] = log.rows[index, action]
                change_row(chain, state)
        status.next_step, status.next_change = until + 1, last
    status.next_step = status.next_change = 0
    return DONE


@inlined
def _add(total: float, error: float, term: float) -> tuple[float, float]:
    """Kahan's compensated sum, which loses nothing over 10⁹ steps."""
    term -= error
    updated = total + term
    return updated, (updated - total) - term


@compiled
def add_up(totals: Records, log: Log, values: Floats, gaps: Floats) -> None:
    """Add the log to the totals.

    ``shortfall`` is Σ V*(s_t) − (the discounted return from t). It is summed by reward, each
    weighted by the discounts of the episode's steps so far. Where an episode is cut short, the
    current policy's value stands in for the rest; ``tail`` is that term for the last step.
    """
    t = totals[0]
    regret, gap = (t.regret, t.regret_error), (t.action_gap, t.action_gap_error)
    reward, shortfall = (t.reward, t.reward_error), (t.shortfall, t.shortfall_error)
    weight, tail, gamma = t.weight, t.tail, t.gamma
    for step in log.steps[: log.status[0].n_steps]:
        state = np.uint32(step.state)
        regret = _add(regret[0], regret[1], step.regret)
        gap = _add(gap[0], gap[1], gaps[state, np.uint32(step.action)])
        reward = _add(reward[0], reward[1], step.reward)
        weight = 1 + gamma * weight
        term = values[state] - weight * step.reward
        tail = gamma * weight * (values[np.uint32(step.next_state)] - step.next_regret)
        if step.terminated or step.truncated:
            term -= 0.0 if step.terminated else tail
            weight = tail = 0.0
        shortfall = _add(shortfall[0], shortfall[1], term)
    (t.regret, t.regret_error), (t.action_gap, t.action_gap_error) = regret, gap
    (t.reward, t.reward_error), (t.shortfall, t.shortfall_error) = reward, shortfall
    t.weight, t.tail = weight, tail
