"""A finite Markov decision process with a sparse kernel."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from ucbq_gym._checks import check_count, check_gamma
from ucbq_gym._types import AnyEnv, AnyPath, Floats
from ucbq_gym.mdp.io.arrays import read_arrays, write_arrays
from ucbq_gym.mdp.outcomes import (
    Names,
    Outcomes,
    as_floats,
    as_indices,
    build_outcomes,
    build_start,
    check_names,
    check_size,
    frozen,
)
from ucbq_gym.mdp.solvers.planning import Solution, evaluate, solve


class FiniteMDP:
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

    n_states: int
    n_actions: int
    outcomes: Outcomes
    start: Floats
    state_names: tuple[str, ...] | None
    action_names: tuple[str, ...] | None

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        start: ArrayLike | None = None,
        *,
        layout: str = "ucbq",
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        built = FiniteMDP.from_outcomes(
            **read_arrays(transitions, rewards, layout),
            start=start,
            state_names=state_names,
            action_names=action_names,
        )
        vars(self).update(vars(built))

    @classmethod
    def from_outcomes(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        terminated: ArrayLike | None = None,
        *,
        n_states: int | None = None,
        n_actions: int | None = None,
        start: ArrayLike | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> Self:
        """Build from columns of equal length, one entry for each outcome, in any order.

        A pair may list a next state more than once, with different rewards or termination.
        Sizes default to the largest index given, plus one.
        """
        n_states = None if n_states is None else check_count("n_states", n_states)
        n_actions = None if n_actions is None else check_count("n_actions", n_actions)
        states = as_indices("state", state, n_states)
        actions = as_indices("action", action, n_actions)
        successors = as_indices("next_state", next_state, n_states)
        chances, rewards = as_floats("probability", probability), as_floats("reward", reward)
        ends = np.zeros(states.shape, bool) if terminated is None else np.asarray(terminated)
        if ends.dtype != bool:
            ends = as_indices("terminated flag", ends, 2).astype(bool)
        shapes = [column.shape for column in (states, actions, successors, chances, rewards, ends)]
        if len(set(shapes)) != 1 or states.ndim != 1 or not states.size:
            raise ValueError(f"Outcomes must be non-empty columns of one length, got {shapes}.")
        n_states = n_states or int(max(states.max(), successors.max())) + 1
        n_actions = n_actions or int(actions.max()) + 1
        check_size(n_states, n_actions, len(states))
        names = Names(
            check_names("state", state_names, n_states),
            check_names("action", action_names, n_actions),
        )
        mdp = object.__new__(cls)
        vars(mdp).update(
            n_states=n_states,
            n_actions=n_actions,
            outcomes=build_outcomes(
                states, actions, successors, chances, rewards, ends, (n_states, n_actions), names
            ),
            start=build_start(start, n_states, names),
            state_names=names.states,
            action_names=names.actions,
        )
        return mdp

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

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """The least and greatest reward of any possible outcome."""
        return float(self.outcomes.reward.min()), float(self.outcomes.reward.max())

    @cached_property
    def terminates(self) -> bool:
        """Whether any outcome ends the episode."""
        return bool(self.outcomes.terminated.any())

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the kernel and start distribution. Names do not count."""
        digest = hashlib.sha256(f"{self.n_states},{self.n_actions}".encode())
        for column in (*self.outcomes, self.start):
            digest.update(column.data)
        return digest.hexdigest()

    def solve(self, gamma: float) -> Solution:
        """Return V*, Q* and an optimal policy."""
        return solve(self.outcomes, self.n_actions, check_gamma(gamma))

    def evaluate(self, policy: ArrayLike, gamma: float) -> Floats:
        """Return the ``(S,)`` values of ``(S,)`` actions or ``(S, A)`` probabilities."""
        return evaluate(self.outcomes, self.n_actions, policy, check_gamma(gamma))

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
            state_names=self.state_names,
            action_names=self.action_names,
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FiniteMDP):
            return NotImplemented
        mine, theirs = ((m.fingerprint, m.state_names, m.action_names) for m in (self, other))
        return mine == theirs

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<FiniteMDP: {self.n_states} states, {self.n_actions} actions>"

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A FiniteMDP is immutable; build a new one to change {name!r}.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come back writable from another process.
        outcomes = Outcomes(*(frozen(column, column.dtype) for column in state["outcomes"]))
        vars(self).update(state, outcomes=outcomes, start=frozen(state["start"], np.float64))
