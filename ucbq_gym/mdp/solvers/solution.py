"""What the solvers return."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ucbq_gym._display import html_table, text_summary
from ucbq_gym._types import Flags, Floats, Ints
from ucbq_gym.mdp.outcomes import Names

_SHOWN_STATES = 10


class Problem(NamedTuple):
    """What was solved, for display."""

    gamma: float
    start: Floats | None
    names: Names
    costs: bool


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The optimum of an MDP, in its reward units.

    With a horizon H, each array has a first axis of length H, and ``values[t]`` and ``policy[t]``
    are for step t, counted from 0.

    Attributes:
        values: V*, shape ``(S,)``.
        policy: the first optimal action of each state, shape ``(S,)``. With γ = 1 and no horizon
            it may be a later one, since the first can tie by putting off the end for ever.
        action_gaps: V* − Q*, shape ``(S, A)``; exactly 0 for optimal actions, and +inf for
            forbidden ones.
    """

    values: Floats
    policy: Ints
    action_gaps: Floats
    _problem: Problem | None = None

    @cached_property
    def q_values(self) -> Floats:
        """Q*, shape ``(S, A)``; −inf for forbidden actions."""
        return self.values[..., None] - self.action_gaps  # on demand: runs do without it

    def __repr__(self) -> str:
        values, policy = self._first_step()
        names = self._problem.names if self._problem else Names(None, None)
        shown = ", ".join(names.action_label(action) for action in policy[:_SHOWN_STATES])
        more = ", ..." * (len(values) > _SHOWN_STATES)
        return text_summary("Solution", {**self._facts(), "policy": f"[{shown}{more}]"})

    def _repr_html_(self) -> str:
        values, policy = self._first_step()
        names = self._problem.names if self._problem else Names(None, None)
        rows = [
            (names.state_label(state), names.action_label(policy[state]), f"{value:.6g}")
            for state, value in enumerate(values[:_SHOWN_STATES])
        ]
        if len(values) > len(rows):
            rows.append((f"and {len(values) - len(rows):,} more", "", ""))
        title = ", ".join(f"{name} {value}" for name, value in self._facts().items())
        return html_table(f"Solution: {title}", rows, ("state", "optimal action", "value"))

    def _first_step(self) -> tuple[Floats, Ints]:
        return np.atleast_2d(self.values)[0], np.atleast_2d(self.policy)[0]

    def _facts(self) -> dict[str, str]:
        values, problem, facts = self._first_step()[0], self._problem, {}
        if problem and problem.start is not None:
            facts["start value"] = f"{problem.start @ values:.6g}"
        facts["values"] = f"{values.min():.6g} to {values.max():.6g}"
        if problem:
            facts["values"] += " (negated costs)" * problem.costs
            facts["gamma"] = str(problem.gamma)
        if self.values.ndim == 2:
            facts["horizon"] = f"{len(self.values):,} (step 0 shown)"
        return facts


@dataclass(frozen=True, eq=False)
class Hardness:
    """The quantities in which regret bounds are stated, over the states that a run can visit.

    If episodes end, the diameter and the gain are those of a run that restarts each time.

    Attributes:
        diameter: the greatest, over two states, of the least mean number of steps from one to the
            other. Inf if some state cannot reach another. None past 2,000 states, 10⁹ states ×
            transitions, or 10¹⁰ steps.
        value_span: the greatest optimal value minus the least.
        least_gap: the least positive action gap, or None if every allowed action is optimal.
        optimal_gain: as `FiniteMDP.optimal_gain`, or None if float64 cannot give it.
        reachable: ``(S,)`` flags of the states in which a run from the start can have to act.
    """

    diameter: float | None
    value_span: float
    least_gap: float | None
    optimal_gain: float | None
    reachable: Flags
