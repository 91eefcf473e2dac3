"""Policies of other libraries, as agents that can be scored."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from ucbq_gym._checks import brief, check_choice, check_flag, check_gamma, check_index, check_seed
from ucbq_gym._types import AnyEnv
from ucbq_gym.mdp.kernels import read_spaces
from ucbq_gym.mdp.solvers.policies import check_policy, tabulate
from ucbq_gym.mdp.subenvs import with_spaces

_STREAM = 0x0075  # sets its random numbers apart from an env's for the same seed
_READS_BETWEEN_CHECKS = 16


class OutsideAgent:
    """Acts by a policy that is kept elsewhere, and learns nothing itself.

    An array is used as it stands at each step. A function is asked about every observation, which
    takes time, so ``reread`` says when. Unless that is "never", one answer is checked every few
    steps, and a function that has changed unannounced is an error.

    Args:
        policy: ``(S,)`` actions or ``(S, A)`` probabilities, counted from 0; or a function or dict
            from one of the env's observations to one of its actions, or to ``A`` probabilities.
        env: the env or vector env that it acts in.
        reread: "fixed" if the function does not change between calls of `refresh`; "always" to ask
            it at every step; "never" to keep its present answers whatever it does; or a function
            without arguments whose value changes when the policy has, such as a count of updates.
        batched: whether the function takes an array of observations, and answers for all at once.

    Example:
        >>> import gymnasium as gym
        >>> agent = OutsideAgent(lambda obs: obs % 2, gym.make("FrozenLake-v1"), gamma=0.9)
        >>> agent.policy[:4]
        array([0, 1, 0, 1])
    """

    def __init__(
        self,
        policy: Any,
        env: AnyEnv | VectorEnv[Any, Any, Any],
        *,
        gamma: float | None = None,
        reread: str | Callable[[], object] = "fixed",
        batched: bool = False,
        seed: int | None = None,
    ) -> None:
        self.spaces = read_spaces(with_spaces(env) if isinstance(env, VectorEnv) else env)
        self.gamma = None if gamma is None else check_gamma(gamma)
        self.rng = np.random.default_rng(
            np.random.SeedSequence(check_seed(seed), spawn_key=(_STREAM,))
        )
        if not callable(reread):
            check_choice("reread", reread, ["fixed", "always", "never"])
        self._reread, self._batched = reread, check_flag("batched", batched)
        policy = policy.get if isinstance(policy, Mapping) else policy
        self._source, self._reads = policy, 0
        if callable(policy):
            self._read(check_repeatable=True)
        else:
            _check_order(policy)
            checked = check_policy(policy, *self.spaces[:2])
            self._table = checked if reread == "never" else policy

    @property
    def policy(self) -> NDArray[Any]:
        """``(S,)`` actions or ``(S, A)`` probabilities, counted from 0."""
        if callable(self._source) and self._reread != "never":
            self._reads += 1
            if self._reread == "always" or self._current_version() != self._version:
                self._read()
            elif self._reads % _READS_BETWEEN_CHECKS == 0:
                self._check_unchanged(self._reads // _READS_BETWEEN_CHECKS % self.spaces.n_states)
        return np.asarray(self._table)

    def refresh(self) -> None:
        """Read the policy again now."""
        if callable(self._source):
            self._read()
        elif self._reread == "never":
            self._table = check_policy(self._source, *self.spaces[:2])

    def act(self, obs: Any) -> int:
        n_states, n_actions, observation_start, action_start = self.spaces
        choice = self.policy[check_index("obs", obs, observation_start, n_states)]
        if choice.ndim:
            sums = choice.cumsum(dtype=np.float64)
            choice = min(sums.searchsorted(self.rng.random() * sums[-1], "right"), n_actions - 1)
        return int(choice) + action_start

    def observe(
        self, obs: Any, action: Any, reward: Any, next_obs: Any, terminated: bool = False
    ) -> None:
        """Does nothing."""

    def _current_version(self) -> object:
        return self._reread() if callable(self._reread) else None

    def _read(self, check_repeatable: bool = False) -> None:
        version, table = self._current_version(), self._ask(slice(None), check_repeatable)
        self._table = check_policy(table, *self.spaces[:2])
        self._table.flags.writeable = False
        self._version = version

    def _ask(self, states: slice, check_repeatable: bool = False) -> NDArray[Any]:
        n_states, n_actions, first, action_start = self.spaces
        return tabulate(
            self._source,
            range(first, first + n_states)[states],
            n_actions,
            action_start=action_start,
            batched=self._batched,
            check_repeatable=check_repeatable,
        )

    def _check_unchanged(self, state: int) -> None:
        # A network may round differently on one observation than on all, so all have the last word.
        for states in (slice(state, state + 1), slice(None)):
            now, then = self._ask(states), self._table[states]
            if now.shape == then.shape and np.abs(now - then).max() <= 1e-5:
                return
        raise ValueError(
            "The policy function has changed since it was read, so regret would be that of an old "
            "policy. Say when to read it again, as in OutsideAgent(function, env, gamma=..., "
            "reread='always'), or with reread= a function whose value changes at every update."
        )


def _check_order(table: Any) -> None:
    """A pandas table is read by position, so its labels must not say otherwise."""
    for labels in getattr(table, "axes", ()):
        if list(labels) != list(range(len(labels))):
            raise ValueError(
                f"The policy is labelled {brief(list(labels))}, not 0, 1, 2, ... Put its rows and "
                "columns in the env's order, as with .loc[states], and pass its .to_numpy()."
            )


def is_bare_policy(agent: Any) -> bool:
    """Whether this is a policy array, dict or function with no agent around it."""
    if isinstance(agent, list | tuple):
        return bool(agent) and isinstance(agent[0], numbers.Real | list | tuple | np.ndarray)
    if isinstance(agent, type) or hasattr(agent, "policy") or hasattr(agent, "observe"):
        return False
    return callable(agent) or isinstance(agent, Mapping) or hasattr(agent, "__array__")
