"""The regret V* − V^π of every state, kept up to date as the policy π changes.

The difference is never formed from two large values. It solves a linear system of its own,

    V* − V^π = gap_π + γ P_π (V* − V^π),

whose right-hand side is the policy's mean action gap. So it is exactly 0 for an optimal policy.
"""

from typing import Any
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

from ucbq_gym._types import Floats, Records
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.mdp.solvers.evaluator import PolicyEvaluator
from ucbq_gym.mdp.solvers.planning import Solution
from ucbq_gym.regret.replay import Replayer

# With the planner's own error, this stays within the promised 1e-9 × span / (1 − γ).
RESIDUAL = 2e-10

# Runs come in batches on one MDP, so its last solution is kept while it lives.
_solutions: WeakKeyDictionary[FiniteMDP, tuple[float, Solution]] = WeakKeyDictionary()


class ValueTracker:
    """Work is done only for rows of the policy that differ from those of the last call."""

    def __init__(self, mdp: FiniteMDP, gamma: float) -> None:
        self.mdp, self.gamma = mdp, gamma
        solved = _solutions.get(mdp)  # read once: another thread may replace it
        if solved is None or solved[0] != gamma:
            solved = _solutions[mdp] = gamma, mdp.solve(gamma)
        self.solution = solved[1]
        low, high = mdp.reward_range
        span = max(high, 0.0) - min(low, 0.0) if mdp.terminates else high - low
        # Rare large rewards make the span a loose unit, so take the gaps' if that is finer.
        self.greatest_gap = float(self.solution.action_gaps.max(where=mdp.action_mask, initial=0))
        self.unit = min(span, self.greatest_gap) or 1.0
        self._replayers: dict[tuple[int, bool], Replayer] = {}

    def replayer(self, slot: int, mixed: bool) -> Replayer:
        """Policies that act in turn take a slot each, so that a turn costs nothing."""
        if (slot, mixed) not in self._replayers:
            gaps = self.solution.action_gaps / self.unit
            evaluator = PolicyEvaluator(
                self.mdp.outcomes, gaps, self.gamma, mixed=mixed, tolerance=RESIDUAL
            )
            self._replayers[slot, mixed] = Replayer(evaluator, slot, self.unit)
        return self._replayers[slot, mixed]

    def regrets(self, policy: NDArray[Any], slot: int = 0) -> Floats:
        """Each state's regret under a valid policy, in multiples of ``unit``."""
        return self.replayer(slot, policy.ndim == 2).evaluate(policy)


class ExactMeter:
    """Fills in ``regret`` and ``next_regret`` of logged steps.

    Attributes:
        seconds_loading: spent so far on compiling, which waits until a method is needed.
    """

    def __init__(self, tracker: ValueTracker) -> None:
        self._tracker = tracker
        self._replayers: dict[int, Replayer] = {}
        self.seconds_loading = 0.0

    def follow(self, slot: int, policy: NDArray[Any]) -> None:
        self._replayers[slot] = self._tracker.replayer(slot, policy.ndim == 2)
        self._replayers[slot].evaluate(policy)

    def score(self, slot: int, steps: Records, changes: Records, rows: Floats) -> None:
        self.seconds_loading += self._replayers[slot].replay(steps, changes, rows)
