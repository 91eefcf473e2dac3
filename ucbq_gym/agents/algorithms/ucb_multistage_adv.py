"""UCB-MultiStage-Advantage, after Zhang, Zhou and Ji (2021, arXiv 2006.03864).

Slow stages are those of `ucb_multistage.py`. A fast stage of k visits splits V(s') into a
reference, averaged over all n visits, and an advantage, averaged over the stage:

    Q(s, a) ← min(Q(s, a), r̂ + γ (mean advantage + mean reference) + min(c·b, 1/(1−γ)))
    b = 2√2 (√(ι Var_adv / k) + √(ι Var_ref / n)) + 7H ι^¾ (n^−¾ + k^−¾) + 4H ι (1/n + 1/k)

A state's reference is set once, at its N₁-th visit. The rule has not been checked against the
paper's text, so no theorem is claimed for it.
"""

import math
from typing import Any

from ucbq_gym._checks import check_samples
from ucbq_gym._compile import inlined, records
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor
from ucbq_gym.agents.algorithms.ucb_multistage import (
    UCBMultiStage,
    count_visit,
    end_fast_stage,
    lower_q,
)
from ucbq_gym.agents.compiled import Tables


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair, state = tables.settings[0], tables.pairs[s, a], tables.states[s]
    v_next = c.v_end if terminated else tables.states[s_next].v
    v_ref_next = c.v_end if terminated else tables.states[s_next].v_ref
    bound = count_visit(c, pair, reward, v_next)
    if pair.visits <= c.n0:
        pair.ref_total += v_ref_next
        pair.ref_squares += v_ref_next**2
        pair.fast_count += 1
        pair.fast_total += v_next - v_ref_next
        pair.fast_squares += (v_next - v_ref_next) ** 2
        if pair.fast_count + 1 > pair.fast_length:
            bound = min(bound, bernstein_bound(c, pair))
            pair.fast_squares = 0.0
            end_fast_stage(c, pair)
    lower_q(tables, actor, s, a, bound)
    state.until_reference -= 1
    if state.until_reference == 0:
        state.v_ref = state.v


@inlined
def bernstein_bound(c: Records, pair: Records) -> float:
    n, k = pair.visits, pair.fast_count
    reference, advantage = pair.ref_total / n, pair.fast_total / k
    ref_variance = max(pair.ref_squares / n - reference**2, 0.0)
    adv_variance = max(pair.fast_squares / k - advantage**2, 0.0)
    width = math.sqrt(8 * c.iota * adv_variance / k) + math.sqrt(8 * c.iota * ref_variance / n)
    width += 7 * c.H * ((c.iota / n) ** 0.75 + (c.iota / k) ** 0.75)
    width += 4 * c.H * c.iota * (1 / n + 1 / k)
    bonus = min(c.bonus * width, c.v_max)
    return float(pair.reward_total / n + c.gamma * (advantage + reference) + bonus)


class UCBMultiStageAdvantage(UCBMultiStage):
    """`UCBMultiStage`, with its options, and a reference in the fast stages.

    With ``theory``, B is H³.

    Args:
        n1: N₁, whose constant the paper leaves open. None is 20 A / (1−γ).
    """

    name = "ucb-multistage-adv"
    _learn = learn
    _pair_bytes = 108
    _theory_repeats_power = 3.0
    _more_pair_fields = dict.fromkeys(["ref_total", "ref_squares", "fast_squares"], 0.0)

    def __init__(
        self, n_states: int, n_actions: int, *, n1: int | None = None, **options: Any
    ) -> None:
        super().__init__(n_states, n_actions, **options)
        n1 = check_samples("n1", n1, round(20 * self.n_actions * self._v_max))
        states = records(self.n_states, v=self._v_max, v_ref=self._v_max, until_reference=n1)
        self._tables = self._tables._replace(states=states)
