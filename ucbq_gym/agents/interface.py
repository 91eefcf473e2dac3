"""All that scoring and studies know of an agent, beyond `act`, `observe` and `gamma`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucbq_gym.agents.base import option_defaults
from ucbq_gym.agents.compiled import CompiledAgent
from ucbq_gym.mdp.kernels import Spaces
from ucbq_gym.mdp.solvers.evaluator import check_policy


class PolicyReader:
    """Follows the ``policy`` of any agent, and validates it whenever it has changed.

    Attributes:
        policy: as last read: ``(S,)`` int64 actions or ``(S, A)`` probabilities. The agent's next
            update may overwrite it.
        slot: which of the agent's policies that is, if it acts with several in turn.
    """

    policy: NDArray[Any]

    def __init__(self, agent: Any, n_states: int, n_actions: int) -> None:
        self._agent, self._shape = agent, (n_states, n_actions)
        self._built_in = _is_unmodified(agent, "policy")
        self._seen: Any = None
        self.slot = 0

    def read(self) -> bool:
        """Take note of the policy that the agent follows now. False if it is surely the same."""
        agent = self._agent
        if self._built_in:
            seen = agent._revision
            if seen == self._seen:
                return False
            self.slot, self.policy = agent._live_policy()
        else:
            given = np.asarray(agent.policy)
            seen = (given.shape, given.dtype, given.tobytes())
            if seen == self._seen:
                return False
            self.policy = check_policy(given, *self._shape)
        self._seen = seen
        return True


def runs_compiled(agent: Any) -> bool:
    """Whether compiled code can stand in for the agent's `act` and `observe`."""
    return _is_unmodified(agent, "act", "observe", "policy")


def built_for(agent: Any) -> Spaces | None:
    """The spaces that the agent relies on, if they are known."""
    if not isinstance(agent, CompiledAgent):
        return None
    return Spaces(*(getattr(agent, field) for field in Spaces._fields))


def check_transition(agent: Any, *transition: Any) -> None:
    """Raise what ``agent.observe(*transition)`` would for bad input, and change nothing."""
    if isinstance(agent, CompiledAgent):
        agent._check_transition(*transition)


def calibrated_default(agent: Any) -> float | None:
    """The default of a built-in agent's main option at its γ, if it has one."""
    is_calibrated = isinstance(agent, CompiledAgent) and agent._is_calibrated()
    return agent._calibrated() if is_calibrated else None


def _is_unmodified(agent: Any, *hooks: str) -> bool:
    return isinstance(agent, CompiledAgent) and all(
        getattr(type(agent), hook) is getattr(CompiledAgent, hook) and hook not in vars(agent)
        for hook in hooks
    )


def options_used(agent: Any) -> dict[str, Any]:
    """Every option of a freshly built agent, with calibrated defaults filled in."""
    given = getattr(agent, "_options", {})
    return {k: given.get(k, v) for k, v in option_defaults(type(agent)).items()}


def revision(agent: Any) -> int:
    """Rises when an agent's rule changes, so that runs of two rules are never pooled."""
    return int(getattr(agent, "revision", 1))
