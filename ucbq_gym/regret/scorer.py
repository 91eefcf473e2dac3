"""Scoring the steps of a real env, while checking that env and agent are what they claim."""

import math
from typing import Any

from ucbq_gym._checks import check_flag, check_gamma, check_index, check_reward
from ucbq_gym.agents.interface import PolicyReader, built_for
from ucbq_gym.mdp.kernels import Spaces
from ucbq_gym.mdp.model import FiniteMDP
from ucbq_gym.regret.tracker import ValueTracker

_REMEMBERED = 100_000


class Scorer:
    """Exact regret and action gaps for one agent in one env.

    Args:
        agent: any object with a ``policy`` array, or None for action gaps only.
    """

    def __init__(
        self, mdp: FiniteMDP, spaces: Spaces, agent: Any, gamma: float | None, check_rewards: bool
    ) -> None:
        if not isinstance(mdp, FiniteMDP):
            raise ValueError(f"mdp must be a FiniteMDP, got {mdp!r}.")
        if (mdp.n_states, mdp.n_actions) != spaces[:2]:
            raise ValueError(
                f"The mdp has {mdp.n_states} states and {mdp.n_actions} actions, but the env has "
                f"{spaces.n_states} and {spaces.n_actions}."
            )
        self.mdp, self.spaces, self.agent = mdp, spaces, agent
        self.check_rewards = check_flag("check_rewards", check_rewards)
        self._reader = PolicyReader(agent, *spaces[:2])
        self._solved = False
        self._verified: dict[tuple[Any, ...], int] = {}
        self._scores: dict[tuple[int, int], tuple[int, float, float]] = {}
        self._refusal: str | None = None
        if agent is not None:
            self._check_agent()
            self.read_policy()
        self.tracker = ValueTracker(mdp, _discount(agent, gamma))
        self._gaps = self.tracker.solution.action_gaps

    def read_policy(self) -> bool:
        """Take note of the policy that the agent follows now. False if it is surely the same."""
        if not self._reader.read():
            return False
        self._solved = False
        self._scores.clear()
        return True

    def regret(self, state: int) -> float:
        """V* − V^π in ``state``, for the policy last read."""
        if not self._solved:
            self._regrets = self.tracker.regrets(self._reader.policy, self._reader.slot)
            self._solved = True
        regret: float = self._regrets.item(state)
        return regret * self.tracker.unit if regret > 0.0 else 0.0

    def score(self, state: int, action: Any) -> tuple[int, float, float]:
        """The action's index, its gap, and the regret of the policy as it stands (0 if none)."""
        agent = self.agent
        if agent is not None:
            self.read_policy()
        # Looking a step up costs less than its checks, which would otherwise rival the env's step.
        if type(action) is int and (known := self._scores.get((state, action))):
            return known
        index = self.check_action(state, action)
        scores = index, self._gaps.item(state, index), 0.0 if agent is None else self.regret(state)
        if len(self._scores) < _REMEMBERED:
            self._scores[state, int(action)] = scores
        return scores

    def check_action(self, state: int, action: Any) -> int:
        """Return the index of an action that the policy last read can have chosen."""
        if self._refusal:
            raise ValueError(self._refusal)
        _, n_actions, _, start = self.spaces
        index = check_index("action", action, start, n_actions)
        if self.agent is not None:
            policy = self._reader.policy
            if policy.item(state) != index if policy.ndim == 1 else not policy.item(state, index):
                raise ValueError(
                    f"The agent's policy cannot have chosen action {action} in state {state}: "
                    f"its entry there is {policy[state]}. `policy` must include exploration and "
                    "change only in `observe`. To score other actions, pass gamma= and no agent, "
                    "and read info['action_gap']."
                )
        return index

    def state_index(self, obs: Any) -> int:
        n_states, _, start, _ = self.spaces
        return check_index("The env's observation", obs, start, n_states)

    def verify(self, state: int, action: int, reward: Any, obs: Any, terminated: Any) -> int:
        """Return the next state's index, if the kernel allows this transition."""
        try:
            return self._verified[state, action, reward, obs, terminated]
        except (KeyError, TypeError):
            return self._verify_anew(state, action, reward, obs, terminated)

    def _verify_anew(self, state: int, action: int, reward: Any, obs: Any, terminated: Any) -> int:
        successor, reward = self.state_index(obs), check_reward(reward)
        paid = reward if self.check_rewards else None
        key = (state, action, paid, successor + self.spaces.observation_start, bool(terminated))
        if key not in self._verified:
            self._refusal = self._objection(state, action, successor, bool(terminated), paid)
            if self._refusal:
                self._scores.clear()
                raise ValueError(self._refusal)
            if len(self._verified) < _REMEMBERED:
                self._verified[key] = successor
        return successor

    def _objection(
        self, state: int, action: int, successor: int, terminated: bool, reward: float | None
    ) -> str | None:
        outcomes, pair = self.mdp.outcomes, state * self.mdp.n_actions + action
        row = slice(*outcomes.offsets[pair : pair + 2])
        matches = outcomes.next_state[row] == successor
        # Array models end an episode by entering a state that loops and pays 0.
        if not (terminated and self._is_absorbing(successor)):
            matches &= outcomes.terminated[row] == terminated
        step = f"Action {action} in state {state} led to state {successor}"
        cure = (
            "Regret from this kernel would be wrong. If a wrapper changes the env, pass the "
            "FiniteMDP that it really follows as mdp=."
        )
        if not matches.any():
            return f"{step} with terminated={terminated}, which the kernel rules out. {cure}"
        allowed = outcomes.reward[row][matches].tolist()
        slack = 1e-12 * max(map(abs, self.mdp.reward_range))
        if reward is None or any(
            math.isclose(reward, value, rel_tol=1.2e-7, abs_tol=slack) for value in allowed
        ):
            return None
        return (
            f"{step} with reward {reward}, but the kernel pays {sorted(set(allowed))}. {cure} "
            "If the kernel holds the means of noisy rewards, pass check_rewards=False."
        )

    def _is_absorbing(self, state: int) -> bool:
        outcomes, n_actions = self.mdp.outcomes, self.mdp.n_actions
        rows = slice(outcomes.offsets[state * n_actions], outcomes.offsets[(state + 1) * n_actions])
        return bool((outcomes.next_state[rows] == state).all() and not outcomes.reward[rows].any())

    def _check_agent(self) -> None:
        agent, spaces = self.agent, self.spaces
        if getattr(agent, "policy", None) is None:
            raise ValueError(
                f"{type(agent).__name__} has no `policy` array, which regret needs. For action "
                "gaps alone, use RegretWrapper(env, gamma=...)."
            )
        if (own := built_for(agent)) and own != spaces:
            raise ValueError(
                f"The agent was built for {own.describe()}, but the env has "
                f"{spaces.describe()}. Build it with from_env(env, ...)."
            )


def _discount(agent: Any, gamma: float | None) -> float:
    own = getattr(agent, "gamma", None)
    if gamma is None and own is None:
        raise ValueError("Regret needs a discount: pass gamma=, or an agent that has `gamma`.")
    if gamma is not None and own is not None and check_gamma(gamma) != own:
        raise ValueError(f"gamma={gamma} differs from the agent's gamma={own}. Leave gamma= out.")
    return check_gamma(own if gamma is None else gamma)
