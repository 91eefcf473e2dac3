"""MoRmax, after Szita and Szepesvári (2010).

As in R-Max, a pair's model comes from a batch of m samples. But a pair gathers batch after batch,
and tries a new one if its Q has fallen by more than ε₂ since its last attempt. The new model is
kept only if it does not raise the pair's Q.

The logic follows two public implementations and not the paper's text, so no theorem is claimed.
"""

import math
from typing import Unpack

from ucbq_gym._checks import check_flag, check_number, check_samples, check_scale
from ucbq_gym._compile import inlined
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.compiled import Common
from ucbq_gym.agents.empirical import Model, ModelBasedAgent, adopt_plan, count, mean_value, planner


@inlined
def backup(model: Model, s: int, a: int) -> float:
    c, pair = model.settings[0], model.pairs[s, a]
    if pair.last_attempt == 0:
        return float(c.v_max)
    total = 0.0
    for entry in model.entries[pair.begin : pair.end]:
        total += entry.kept_count * model.states[entry.state].v
    return float((pair.kept_reward + c.gamma * total) / c.m)


solve = planner(backup)


@inlined
def learn(
    model: Model, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = model.settings[0], model.pairs[s, a]
    c.steps += 1
    count(model, actor, pair, reward, s_next, terminated)
    if pair.visits < c.m:
        return
    first = pair.last_attempt == 0
    if first or (c.last_attempt > pair.last_attempt and pair.q_attempted - pair.q > c.epsilon2):
        pair.last_attempt = c.last_attempt = c.steps
        # Bellman operators are monotone, so re-solving lowers this pair's Q exactly when one
        # backup of the new model does. A rejected batch therefore needs no solve.
        if first or batch_backup(model, pair) <= backup(model, s, a):
            pair.kept_reward = pair.reward_total
            for entry in model.entries[pair.begin : pair.end]:
                entry.kept_count = entry.count
            solve(model, actor)
            adopt_plan(model, actor)
        pair.q_attempted = pair.q
    pair.visits, pair.reward_total = 0, 0.0
    for entry in model.entries[pair.begin : pair.end]:
        entry.count = 0.0


@inlined
def batch_backup(model: Model, pair: Records) -> float:
    c = model.settings[0]
    return float(pair.reward_total / c.m + c.gamma * mean_value(model, pair))


class MoRmax(ModelBasedAgent):
    """R-Max that re-estimates a pair when its value has fallen.

    Args:
        m: the batch size. None takes the calibrated one.
        epsilon2: the fall in Q that earns another attempt. None is 1, or with ``theory``
            ε(1−γ)/15.
        theory: use constants inferred from a finite-horizon version, for accuracy ``epsilon``
            and failure probability ``delta``.
        tolerance: the planner's.
    """

    name = "mormax"
    search_space = {"m": (1, 5000), "epsilon2": (1e-3, 30.0)}
    _learn = learn
    _pair_bytes = 84
    _pair_fields = {"kept_reward": 0.0, "q_attempted": 0.0, "last_attempt": 0}
    _entry_fields = {"kept_count": 0.0}

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        m: int | None = None,
        epsilon2: float | None = None,
        theory: bool = False,
        epsilon: float = 0.1,
        delta: float = 0.05,
        tolerance: float = 1e-5,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        epsilon = check_number("epsilon", epsilon, 0, 1, strict=True)
        delta = check_number("delta", delta, 0, 1, strict=True)
        usual_m, usual_fall = self._calibrated(), 1.0
        if check_flag("theory", theory):
            size = self.n_states * self.n_actions * self._v_max
            usual_m = 1800 * self._v_max**4 / epsilon**2 * math.log(144 * size**2 / delta / epsilon)
            usual_fall = epsilon * (1 - self.gamma) / 15
        self._tables = self._new_model(
            tolerance,
            m=check_samples("m", m, usual_m),
            epsilon2=check_scale("epsilon2", epsilon2, usual_fall),
            steps=0,
            last_attempt=0,
        )
