"""A finite Markov decision process with a sparse kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ucbq_gym._checks import check_gamma
from ucbq_gym._types import AnyEnv, AnyPath, Floats
from ucbq_gym.mdp.core import Model
from ucbq_gym.mdp.io.arrays import read_arrays, write_arrays
from ucbq_gym.mdp.outcomes import check_size
from ucbq_gym.mdp.solvers.evaluator import check_policy
from ucbq_gym.mdp.solvers.planning import Solution, check_allowed, evaluate, solve


class FiniteMDP(Model):
    """An immutable, validated MDP with states ``0..S-1`` and actions ``0..A-1``.

    An outcome that terminates leads to an absorbing state that pays 0.

    Args:
        transitions: ``(S, A, S)`` probabilities, indexed ``[s, a, s']``, or a SciPy-sparse
            ``(S * A, S)`` matrix with row ``s * A + a``.
        rewards: ``(S, A)``, or shaped like the transitions.
        start: a state, or ``(S,)`` probabilities. Defaults to state 0.
        layout: the axis order: "ucbq", "quantecon", "mdptoolbox" or "matrix-mdp".
        state_names, action_names: optional labels for messages, files and printing.

    Example:
        >>> mdp = FiniteMDP([[[1, 0], [0, 1]], [[1, 0], [0, 1]]], [[0, 0], [0, 1]])
        >>> mdp.solve(gamma=0.5).values
        array([1., 2.])
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        start: ArrayLike | None = None,
        *,
        layout: str = "ucbq",
        action_mask: ArrayLike | None = None,
        terminal: Any = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        built = Model.from_outcomes(
            **read_arrays(transitions, rewards, layout),
            start=start,
            action_mask=action_mask,
            terminal=terminal,
            state_names=state_names,
            action_names=action_names,
        )
        vars(self).update(vars(built))

    @staticmethod
    def from_env(env: AnyEnv) -> "FiniteMDP":
        """Read the ``mdp`` attribute or toy-text ``P`` table of an env or one of its wrappers."""
        from ucbq_gym.mdp.kernels import read_kernel, warn_if_transformed

        mdp = read_kernel(env)
        warn_if_transformed(env)
        return mdp

    @staticmethod
    def load(path: AnyPath, *, encoding: str | None = None) -> "FiniteMDP":
        """Read a CSV, JSON or NPZ file, or a text map. ``encoding`` overrides the detected one."""
        from ucbq_gym.mdp.io.files import load_mdp

        return load_mdp(path, encoding)

    def save(self, path: AnyPath) -> None:
        """Write CSV, JSON or NPZ, by the extension. Each loads back exactly."""
        from ucbq_gym.mdp.io.files import save_mdp

        save_mdp(self, path)

    def to_arrays(self, layout: str = "ucbq", *, sparse: bool = False) -> tuple[Any, Floats]:
        """Return transitions in ``layout`` and ``(S, A)`` mean rewards.

        Arrays cannot say "terminated", so an MDP that terminates gains a last, absorbing state.
        """
        return write_arrays(self.outcomes, self.n_actions, layout, sparse)

    def solve(self, gamma: float) -> Solution:
        """Return V*, Q* and an optimal policy."""
        return solve(self.outcomes, self.n_actions, check_gamma(gamma))

    def evaluate(self, policy: ArrayLike, gamma: float) -> Floats:
        """Return the ``(S,)`` values of ``(S,)`` actions or ``(S, A)`` probabilities."""
        checked = check_policy(policy, self.n_states, self.n_actions)
        check_allowed(checked, self.action_mask, self.names)
        return evaluate(self.outcomes, self.n_actions, checked, check_gamma(gamma))

    def continuing(self) -> "FiniteMDP":
        """The same MDP with every termination replaced by a draw from the start distribution."""
        if not self.terminates:
            return self
        outcomes, starts = self.outcomes, np.flatnonzero(self.start)
        copies = np.where(outcomes.terminated, len(starts), 1)
        check_size(self.n_states, self.n_actions, int(copies.sum()))
        source = np.repeat(np.arange(len(copies)), copies)
        restarts = outcomes.terminated[source]
        next_state, probability = outcomes.next_state[source], outcomes.probability[source]
        next_state[restarts] = np.tile(starts, int(outcomes.terminated.sum()))
        probability[restarts] *= self.start[next_state[restarts]]
        state, action = np.divmod(outcomes.pairs()[source], self.n_actions)
        return FiniteMDP.from_outcomes(
            state,
            action,
            next_state,
            probability,
            outcomes.reward[source],
            start=self.start,
            action_mask=self.action_mask,
            state_names=self.state_names,
            action_names=self.action_names,
        )

    def __repr__(self) -> str:
        return f"<FiniteMDP: {self.n_states} states, {self.n_actions} actions>"
