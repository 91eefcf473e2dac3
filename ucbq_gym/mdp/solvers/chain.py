"""The linear system of one policy, x = b + γ P x, kept solved while rows of the policy change.

Three methods share one certificate: if every entry of the residual b + γPx − x is at most ε, then
x is within ε / (1 − γ) of the solution. It is checked after every change, so nothing drifts.

- INVERSE holds (I − γP)⁻¹ and applies the Sherman-Morrison formula to each changed row.
- FACTORS holds a sparse LU of an earlier policy, and one such correction for each change since.
- SWEEPS iterates from the last solution and extrapolates with MacQueen's span bound.

This is the compiled part. `evaluator.py` chooses the method and does what needs allocation.
"""

from typing import NamedTuple

import numpy as np

from ucbq_gym._compile import compiled, inlined, subroutine
from ucbq_gym._types import Flags, Floats, Indices, Ints, Records
from ucbq_gym.mdp.outcomes import Outcomes

INVERSE, FACTORS, SWEEPS = range(3)
MAX_SWEEPS = 150
ROUNDING = 2.0**-50  # a residual this small relative to x is float64 noise
NEGLIGIBLE = 1e-30  # skipping these keeps denormal numbers, which are slow, from arising


class Rows(NamedTuple):
    """γP, with room in each row for any choice of actions. Termination has no column."""

    begin: Indices  # unsigned, like `end` and `column`, which spares Numba's negative-index test
    end: Indices
    column: Indices
    value: Floats
    position: Indices  # scratch: where the row being written holds each column


class Triangle(NamedTuple):
    """The off-diagonal part of a triangular factor, by columns."""

    offsets: Indices
    row: Indices
    value: Floats


class Factors(NamedTuple):
    lower: Triangle
    upper: Triangle
    diagonal: Floats
    order: Indices  # each state's place in the factors
    corrections: Floats  # (changes, S): the changed state's column of the inverse, just after
    change_column: Indices  # (changes, 2 × longest row): the new row minus the old
    change_value: Floats
    change_length: Ints


class Chain(NamedTuple):
    status: Records
    outcomes: Outcomes
    payoff: Floats  # (S, A): b is its mean under the policy
    actions: Ints  # (S,): the policy, if it is deterministic
    weights: Floats  # (S, A): the policy otherwise
    rows: Rows
    b: Floats
    x: Floats
    inverse: Floats
    factors: Factors
    scratch: Floats  # (S,)
    differs: Flags  # (S,) scratch


@inlined
def _row_dot(rows: Rows, state: int, vector: Floats) -> float:
    total = 0.0
    for entry in range(rows.begin[state], rows.end[state]):
        total += rows.value[entry] * vector[rows.column[entry]]
    return total


@inlined
def _add_scaled(target: Floats, scale: float, source: Floats) -> None:
    for index in range(len(target)):
        target[index] += scale * source[index]


@inlined
def _write_row(chain: Chain, state: int) -> None:
    """Set the state's row of γP and entry of b from the policy."""
    rows, outcomes, status = chain.rows, chain.outcomes, chain.status[0]
    n_actions = chain.payoff.shape[1]
    begin = end = np.int64(rows.begin[state])
    first = 0 if status.mixed else chain.actions[state]
    payoff = 0.0
    for action in range(first, n_actions if status.mixed else first + 1):
        weight = chain.weights[state, action] if status.mixed else 1.0
        if weight == 0.0:
            continue
        payoff += weight * chain.payoff[state, action]
        pair = state * n_actions + action
        for entry in range(outcomes.offsets[pair], outcomes.offsets[pair + 1]):
            if outcomes.terminated[entry]:
                continue
            successor = outcomes.next_state[entry]
            place = rows.position[successor]
            if not (begin <= place < end and rows.column[place] == successor):
                place = rows.position[successor] = end
                rows.column[place] = successor
                rows.value[place] = 0.0
                end += 1
            rows.value[place] += status.gamma * weight * outcomes.probability[entry]
    rows.end[state] = end
    chain.b[state] = payoff


@inlined
def _add_row_times_inverse(chain: Chain, state: int, sign: float) -> None:
    rows = chain.rows
    for entry in range(rows.begin[state], rows.end[state]):
        _add_scaled(chain.scratch, sign * rows.value[entry], chain.inverse[rows.column[entry]])


@inlined
def _update_inverse(chain: Chain, state: int) -> None:
    """Sherman-Morrison, given scratch = (new row − old row) × inverse."""
    change, inverse, x = chain.scratch, chain.inverse, chain.x
    residual = chain.b[state] + _row_dot(chain.rows, state, x) - x[state]
    scale = 1.0 / (1.0 - change[state])
    for other in range(len(x)):
        reach = inverse[other, state] * scale
        if abs(reach) > NEGLIGIBLE:
            x[other] += reach * residual
            _add_scaled(inverse[other], reach, change)
    chain.status[0].effort += len(x) * len(x) // 4


@subroutine
def _invert(chain: Chain) -> None:
    """Gauss-Jordan elimination: start from P = 0 and bring in one row at a time."""
    chain.inverse[:] = 0.0
    for state in range(len(chain.x)):
        chain.inverse[state, state] = 1.0
    for state in range(len(chain.x)):
        chain.scratch[:] = 0.0
        _add_row_times_inverse(chain, state, 1.0)
        _update_inverse(chain, state)
    chain.x[:] = 0.0
    chain.status[0].stale = False


@inlined
def _eliminate(triangle: Triangle, column: int, vector: Floats) -> None:
    pivot = vector[column]
    if abs(pivot) <= NEGLIGIBLE:
        vector[column] = 0.0
        return
    for entry in range(triangle.offsets[column], triangle.offsets[column + 1]):
        vector[triangle.row[entry]] -= triangle.value[entry] * pivot


@subroutine
def _inverse_column(factors: Factors, n_changes: int, state: int, work: Floats) -> None:
    """Put the state's column of the current inverse into ``corrections[n_changes]``."""
    result = factors.corrections[n_changes]
    work[:] = 0.0
    work[factors.order[state]] = 1.0
    for column in range(np.int64(factors.order[state]), len(work)):
        _eliminate(factors.lower, column, work)
    for column in range(len(work) - 1, -1, -1):
        if work[column] != 0.0:
            work[column] /= factors.diagonal[column]
            _eliminate(factors.upper, column, work)
    for other in range(len(work)):
        result[other] = work[factors.order[other]]
    for change in range(n_changes):
        overlap = 0.0
        for entry in range(factors.change_length[change]):
            column = factors.change_column[change, entry]
            overlap += factors.change_value[change, entry] * result[column]
        if abs(overlap) > NEGLIGIBLE:
            _add_scaled(result, overlap, factors.corrections[change])


@inlined
def _note_row(chain: Chain, state: int, sign: float) -> None:
    rows, factors, change = chain.rows, chain.factors, chain.status[0].n_changes
    for entry in range(rows.begin[state], rows.end[state]):
        factors.change_column[change, factors.change_length[change]] = rows.column[entry]
        factors.change_value[change, factors.change_length[change]] = sign * rows.value[entry]
        factors.change_length[change] += 1


@inlined
def _update_factors(chain: Chain, state: int) -> None:
    status, factors, x = chain.status[0], chain.factors, chain.x
    _inverse_column(factors, status.n_changes, state, chain.scratch)
    column = factors.corrections[status.n_changes]
    scale = 1.0 / (column[state] - _row_dot(chain.rows, state, column))
    residual = chain.b[state] + _row_dot(chain.rows, state, x) - x[state]
    for other in range(len(x)):
        column[other] *= scale
        x[other] += residual * column[other]
    status.n_changes += 1
    status.effort += 2 * len(factors.upper.value) + status.n_changes * len(x)


@inlined
def expect_changes(chain: Chain, count: int) -> None:
    """Announce ``count`` calls of `change_row`, so that too many for corrections cost nothing."""
    status = chain.status[0]
    if status.method == FACTORS and status.n_changes + count > len(chain.factors.corrections):
        status.stale = True


@inlined
def change_row(chain: Chain, state: int) -> None:
    """Take in the policy's new choice for one state."""
    status = chain.status[0]
    expect_changes(chain, 1)
    inverse = status.method == INVERSE and not status.stale
    factors = status.method == FACTORS and not status.stale
    if inverse:
        chain.scratch[:] = 0.0
        _add_row_times_inverse(chain, state, -1.0)
    elif factors:
        chain.factors.change_length[status.n_changes] = 0
        _note_row(chain, state, -1.0)
    _write_row(chain, state)
    if inverse:
        _add_row_times_inverse(chain, state, 1.0)
        _update_inverse(chain, state)
    elif factors:
        _note_row(chain, state, 1.0)
        _update_factors(chain, state)
    status.solved = False


@inlined
def _residual(chain: Chain) -> tuple[float, float, float]:
    """Fill scratch with the residual; return its least and greatest entry and the noise."""
    x, residual = chain.x, chain.scratch
    low, high, size = 1e300, -1e300, 0.0
    for state in range(len(x)):
        error = chain.b[state] + _row_dot(chain.rows, state, x) - x[state]
        residual[state] = error
        low, high, size = min(low, error), max(high, error), max(size, abs(x[state]))
    chain.status[0].effort += len(chain.rows.value)
    return low, high, ROUNDING * size


@inlined
def _certified(chain: Chain) -> bool:
    low, high, noise = _residual(chain)
    # Direct methods are held to a far tighter bound, since it costs them nothing.
    return bool(max(-low, high) <= max(1e-2 * chain.status[0].tolerance, noise))


@inlined
def _refine(chain: Chain) -> None:
    for state in range(len(chain.x)):
        correction = 0.0
        for other in range(len(chain.x)):
            correction += chain.inverse[state, other] * chain.scratch[other]
        chain.x[state] += correction


@inlined
def _sweep(chain: Chain) -> bool:
    """Iterate to the tolerance. Give up as soon as the rate shows that it would take too long."""
    status, x = chain.status[0], chain.x
    earlier = 1e300
    for sweep in range(MAX_SWEEPS):
        low, high, noise = _residual(chain)
        if status.terminates:  # the absorbing state's residual is 0, and pins x in place
            low, high = min(low, -high), max(high, -low)
        _add_scaled(x, 1.0, chain.scratch)
        error, goal = (high - low) / 2, max(status.tolerance, noise)
        if error <= goal:
            shift = (low + high) / 2 * status.gamma / (1.0 - status.gamma)
            for state in range(len(x)):
                x[state] += shift
            return True
        if sweep % 10 == 0:
            if error * (error / earlier) ** ((MAX_SWEEPS - sweep) / 10) > goal:
                return False
            earlier = error
    return False


@inlined
def settle(chain: Chain) -> bool:
    """Bring x up to date. False means that `PolicyEvaluator.rescue` has to."""
    status = chain.status[0]
    if status.solved:
        return True
    pays = False
    for payoff in chain.b:
        if payoff != 0.0:
            pays = True
            break
    if not pays:  # so that an optimal policy's regret is exactly 0
        chain.x[:] = 0.0
        status.solved = True
    elif status.method == SWEEPS:
        status.solved = _sweep(chain)
    elif status.method == FACTORS:
        status.solved = not status.stale and _certified(chain)
    else:
        # Refine; if that fails, invert afresh. The last two rounds are then a direct solve.
        for attempt in range(4):
            if status.stale or attempt == 2:
                _invert(chain)
            if _certified(chain):
                break
            _refine(chain)
        status.solved = True
    return bool(status.solved)


@compiled
def follow(chain: Chain, actions: Ints, weights: Floats) -> bool:
    """Switch to a valid policy, given in the one of the two forms that the chain holds."""
    mixed, n_states = chain.status[0].mixed, len(chain.x)
    count = 0
    for state in range(n_states):
        differs = not mixed and actions[state] != chain.actions[state]
        for action in range(weights.shape[1] if mixed else 0):
            differs |= weights[state, action] != chain.weights[state, action]
        chain.differs[state] = differs
        count += differs
    expect_changes(chain, count)
    for state in range(n_states):
        if chain.differs[state]:
            if mixed:
                for action in range(weights.shape[1]):
                    chain.weights[state, action] = weights[state, action]
            else:
                chain.actions[state] = actions[state]
            change_row(chain, state)
    return settle(chain)
