"""The uniformly random policy: the yardstick that regret is normalised by."""

from typing import Unpack

from ucbq_gym._compile import inlined, records
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.compiled import Common, CompiledAgent, Tables


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    """There is nothing to learn."""


class RandomAgent(CompiledAgent):
    """Takes every action with equal probability."""

    name = "random"
    _learn = learn
    _pair_bytes = 16
    _mixed = True

    def __init__(self, n_states: int, n_actions: int, **common: Unpack[Common]) -> None:
        super().__init__(n_states, n_actions, **common)
        self._tables = Tables(self._settings(), records(0), records(0))
