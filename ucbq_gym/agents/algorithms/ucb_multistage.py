"""UCB-MultiStage, after Zhang, Zhou and Ji (2021, arXiv 2006.03864).

A pair's visits are cut into stages in two ways. Lengths follow d(j+1) = ⌊(1 + 1/H) d(j)⌋. A slow
(type II) stage j has d(j) visits; a fast (type I) one has d(⌈j/B⌉), and those stop after N₀
visits. When a stage of k visits ends,

    Q(s, a) ← min(Q(s, a), r̂ + γ · mean of V(s') + min(2cH √(ι/k), 1/(1−γ))),    ι = ln(2/δ).

The rule has not been checked against the paper's text, so no theorem is claimed for it.
"""

import math
from typing import Any, ClassVar, Unpack

from ucbq_gym._checks import check_flag, check_number, check_samples, check_scale
from ucbq_gym._compile import inlined, records
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor, act_greedily
from ucbq_gym.agents.compiled import Common, Tables, ValueAgent, effective_horizon


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    c, pair = tables.settings[0], tables.pairs[s, a]
    v_next = c.v_end if terminated else tables.states[s_next].v
    bound = count_visit(c, pair, reward, v_next)
    if pair.visits <= c.n0:
        pair.fast_count += 1
        pair.fast_total += v_next
        if pair.fast_count + 1 > pair.fast_length:
            bound = min(bound, hoeffding_bound(c, pair, pair.fast_total, pair.fast_count))
            end_fast_stage(c, pair)
    lower_q(tables, actor, s, a, bound)


@inlined
def count_visit(c: Records, pair: Records, reward: float, v_next: float) -> float:
    """Advance the slow stage. Return its bound on Q if it ends, and otherwise infinity."""
    pair.visits += 1
    pair.reward_total += reward
    pair.slow_count += 1
    pair.slow_total += v_next
    if pair.slow_count + 1 <= pair.slow_length:
        return math.inf
    bound = hoeffding_bound(c, pair, pair.slow_total, pair.slow_count)
    pair.slow_count, pair.slow_total, pair.slow_length = 0, 0.0, lengthen(c, pair.slow_length)
    return bound


@inlined
def hoeffding_bound(c: Records, pair: Records, total: float, count: int) -> float:
    bonus = min(c.bonus * 2 * c.H * math.sqrt(c.iota / count), c.v_max)
    return float(pair.reward_total / pair.visits + c.gamma * total / count + bonus)


@inlined
def end_fast_stage(c: Records, pair: Records) -> None:
    pair.fast_count, pair.fast_total = 0, 0.0
    pair.fast_stages += 1
    if math.ceil((pair.fast_stages + 1) / c.B) > math.ceil(pair.fast_stages / c.B):
        pair.fast_length = lengthen(c, pair.fast_length)


@inlined
def lengthen(c: Records, length: float) -> float:
    # Below H, rounding down would stop the growth, so the fraction is carried.
    return float(length + (length // c.H if length >= c.H else length / c.H))


@inlined
def lower_q(tables: Tables, actor: Actor, s: int, a: int, bound: float) -> None:
    if bound < tables.pairs[s, a].q:
        tables.pairs[s, a].q = bound
        tables.states[s].v = act_greedily(actor, s, tables.pairs[s]["q"])


class UCBMultiStage(ValueAgent):
    """Q-learning from stages of growing length.

    Args:
        bonus: the multiplier c. None takes the calibrated one, or with ``theory`` 1.
        h: H. None is 1 / (1−γ), or with ``theory`` the value for accuracy ``epsilon``.
        first_stage: d(1). None is 1, or with ``theory`` H.
        repeats: B. None is √H.
        n0: N₀, whose constant the paper leaves open. None never stops the fast stages.
        delta: the failure probability.
    """

    name = "ucb-multistage"
    search_space = {"bonus": (1e-4, 1.0)}
    _learn = learn
    _pair_bytes = 84
    _theory_repeats_power: ClassVar[float] = 0.5
    _more_pair_fields: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        bonus: float | None = None,
        h: int | None = None,
        first_stage: int | None = None,
        repeats: float | None = None,
        n0: int | None = None,
        theory: bool = False,
        epsilon: float = 0.1,
        delta: float = 0.05,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        epsilon = check_number("epsilon", epsilon, 0, 1, strict=True)
        usual_h: float = effective_horizon(self.gamma)
        if check_flag("theory", theory) and self.gamma > 0:
            usual_h = max(usual_h, math.log(8 * self._v_max / epsilon) / -math.log(self.gamma))
        h = check_samples("h", h, usual_h)
        first = float(check_samples("first_stage", first_stage, h if theory else 1))
        if repeats is None:
            repeats = h ** (self._theory_repeats_power if theory else 0.5)
        self._tables = Tables(
            self._settings(
                bonus=check_scale("bonus", bonus, 1.0 if theory else self._calibrated()),
                H=float(h),
                B=check_number("repeats", repeats, 1),
                n0=check_samples("n0", n0, math.inf),
                iota=math.log(2 / check_number("delta", delta, 0, 1, strict=True)),
            ),
            records(
                self._shape,
                **self._more_pair_fields,  # first, or Numba warns of one record extending another
                q=self._v_max,
                **dict.fromkeys(["visits", "slow_count", "fast_count", "fast_stages"], 0),
                **dict.fromkeys(["reward_total", "slow_total", "fast_total"], 0.0),
                slow_length=first,
                fast_length=first,
            ),
            records(self.n_states, v=self._v_max),
        )
