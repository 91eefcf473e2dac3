"""Q-SlowSwitch-Adv: Algorithms 1 and 2 of Ji and Li (NeurIPS 2023, arXiv 2305.15546).

Q is the least of two optimistic estimates and never rises. One has a Hoeffding bonus. The other
splits its target into a reference, averaged over all visits, and a small advantage, and has a
Bernstein bonus. The reference of a state settles once a pessimistic estimate comes close. The
policy is greedy on a lazy copy of Q, refreshed only when some pair has been stale for long enough.

The paper's symbols are these fields:

    N visits     Q^UCB q_ucb    Q^LCB q_lcb      Q^R q_ref      Q^M q_marked    θ staleness
    μ, σ: ref_mean, ref_square, adv_mean, adv_square            B^R ref_bonus   V^R v_ref
    u^ref unsettled             u^switch switch_due             the dictionary: buffer, q_buffered
"""

import math
from typing import NamedTuple

import numpy as np

from ucbq_gym._checks import check_flag, check_number, check_scale
from ucbq_gym._compile import inlined, records
from ucbq_gym._types import Ints, Records
from ucbq_gym.agents.actor import Actor, act_greedily, largest
from ucbq_gym.agents.compiled import IndexRange, ValueAgent, effective_horizon


class Tables(NamedTuple):
    settings: Records
    pairs: Records
    states: Records
    buffer: Ints  # the first `n_buffered` entries: pairs visited since the last switch


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    """The body of Algorithm 1's loop."""
    c, pair, state = tables.settings[0], tables.pairs[s, a], tables.states[s]
    successor = tables.states[s_next]
    v_next = c.v_end if terminated else successor.v
    v_lcb_next = c.v_end if terminated else successor.v_lcb
    v_ref_next = c.v_end if terminated else successor.v_ref

    pair.visits += 1
    eta = (c.H + 1) / (c.H + pair.visits)
    inverse_root_n = math.sqrt(1 / pair.visits)
    bonus = c.hoeffding * inverse_root_n
    pair.q_ucb = (1 - eta) * pair.q_ucb + eta * (reward + c.gamma * v_next + bonus)
    pair.q_lcb = (1 - eta) * pair.q_lcb + eta * (reward + c.gamma * v_lcb_next - bonus)
    if c.reference:
        update_q_reference(c, pair, eta, inverse_root_n, reward, v_next, v_ref_next)
        pair.q = min(pair.q_ref, pair.q)
        c.reference_bound += pair.q_ref < pair.q_ucb
    pair.q = min(pair.q_ucb, pair.q)
    state.v = largest(tables.pairs[s]["q"])
    state.v_lcb = max(pair.q_lcb, state.v_lcb)  # it already bounds the other actions' Q^LCB

    if c.lazy:
        switch_slowly(tables, actor, s, a)
    else:
        pair.q_lazy = pair.q
        act_greedily(actor, s, tables.pairs[s]["q"])

    if state.v - state.v_lcb > c.settle_gap:
        state.v_ref, state.unsettled = state.v, True
    elif state.unsettled:
        state.v_ref, state.unsettled = state.v, False


@inlined
def update_q_reference(
    c: Records,
    pair: Records,
    eta: float,
    inverse_root_n: float,
    reward: float,
    v_next: float,
    v_ref_next: float,
) -> None:
    # update-moments
    weight, advantage = 1 / pair.visits, v_next - v_ref_next
    pair.ref_mean = (1 - weight) * pair.ref_mean + weight * v_ref_next
    pair.ref_square = (1 - weight) * pair.ref_square + weight * v_ref_next**2
    pair.adv_mean = (1 - eta) * pair.adv_mean + eta * advantage
    pair.adv_square = (1 - eta) * pair.adv_square + eta * advantage**2

    # update-reference-bonus
    ref_deviation = math.sqrt(max(pair.ref_square - pair.ref_mean**2, 0.0))
    adv_deviation = math.sqrt(max(pair.adv_square - pair.adv_mean**2, 0.0) * c.v_max)
    next_bonus = c.bernstein * inverse_root_n * (ref_deviation + adv_deviation)
    change = next_bonus - pair.ref_bonus
    pair.ref_bonus = next_bonus

    tail = c.tail * inverse_root_n * math.sqrt(inverse_root_n)
    bonus = pair.ref_bonus + (1 - eta) * change / eta + tail
    target = reward + c.gamma * (advantage + pair.ref_mean) + bonus
    pair.q_ref = (1 - eta) * pair.q_ref + eta * target


@inlined
def switch_slowly(tables: Tables, actor: Actor, s: int, a: int) -> None:
    c, pair = tables.settings[0], tables.pairs[s, a]
    pair.staleness += pair.q_marked - pair.q
    if c.switch_due:
        update_q_lazy(tables, actor)
        c.n_buffered, c.switch_due = 0, False

    pair.q_buffered = pair.q
    if not pair.in_buffer:
        pair.in_buffer = True
        tables.buffer[c.n_buffered] = s * tables.pairs.shape[1] + a
        c.n_buffered += 1

    if pair.staleness > c.switch_threshold:
        pair.q_marked, pair.staleness, c.switch_due = pair.q, 0.0, True


@inlined
def update_q_lazy(tables: Tables, actor: Actor) -> None:
    buffered, n_actions = tables.buffer[: tables.settings[0].n_buffered], tables.pairs.shape[1]
    for index in buffered:
        pair = tables.pairs[index // n_actions, index % n_actions]
        pair.q_lazy, pair.in_buffer = pair.q_buffered, False
    for index in buffered:
        act_greedily(actor, index // n_actions, tables.pairs[index // n_actions]["q_lazy"])


class SlowSwitchQ(ValueAgent):
    """Ji and Li's model-free, regret-optimal algorithm for discounted MDPs.

    The theorem covers only a large ``c_b``, which does not learn in a practical time. The default
    is calibrated instead, and carries no guarantee.

    Args:
        horizon: the planned number of steps T. It only sets ι = log(SAT / δ).
        delta: the failure probability δ.
        c_b: the constant of all three bonus terms. None takes a calibrated rule in γ and ι.
        c_hoeffding: replaces ``c_b`` in the bonus of Q^UCB and Q^LCB.
        c_bernstein: replaces ``c_b`` in the variance bonus B^R.
        c_tail: replaces ``c_b`` in the term ι² / (n^¾ (1−γ)²).
        switch_threshold: the staleness that triggers a switch. None is the paper's 1 / (1−γ).
        settle_gap: the reference settles once V − V^LCB is at most this.
        lazy: False acts greedily on Q at once.
        reference: False leaves Q^R out.
    """

    name = "slow-switch"
    search_space = {"c_b": (1e-5, 1.0)}
    _learn = learn
    _pair_bytes = 132

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        gamma: float,
        horizon: int,
        delta: float = 0.05,
        c_b: float | None = None,
        reward_range: tuple[float, float] = (0, 1),
        tie_break: str = "random",
        seed: int | None = None,
        c_hoeffding: float | None = None,
        c_bernstein: float | None = None,
        c_tail: float | None = None,
        switch_threshold: float | None = None,
        settle_gap: float = 3.0,
        lazy: bool = True,
        reference: bool = True,
    ) -> None:
        super().__init__(
            n_states,
            n_actions,
            gamma=gamma,
            horizon=horizon,
            reward_range=reward_range,
            tie_break=tie_break,
            seed=seed,
        )
        delta = check_number("delta", delta, 0, 1, strict=True)
        iota = math.log(self.n_states * self.n_actions * self.horizon / delta)
        v_max = self._v_max
        constant = check_scale("c_b", c_b, self._calibrated() / math.sqrt(iota))
        settings = self._settings(
            H=float(effective_horizon(self.gamma, 2)),
            c_b=constant,
            hoeffding=check_scale("c_hoeffding", c_hoeffding, constant) * (iota * v_max**3) ** 0.5,
            bernstein=check_scale("c_bernstein", c_bernstein, constant) * math.sqrt(iota),
            tail=check_scale("c_tail", c_tail, constant) * iota**2 * v_max**2,
            switch_threshold=check_scale("switch_threshold", switch_threshold, v_max),
            settle_gap=check_number("settle_gap", settle_gap, 0),
            n_buffered=0,
            reference_bound=0,
            lazy=check_flag("lazy", lazy),
            reference=check_flag("reference", reference),
            switch_due=False,
        )
        pairs = records(
            self._shape,
            visits=0,
            **dict.fromkeys(["q", "q_lazy", "q_ucb", "q_ref", "q_marked", "q_buffered"], v_max),
            **dict.fromkeys(["q_lcb", "staleness", "ref_bonus"], 0.0),
            **dict.fromkeys(["ref_mean", "ref_square", "adv_mean", "adv_square"], 0.0),
            in_buffer=False,
        )
        states = records(self.n_states, v=v_max, v_lcb=0.0, v_ref=v_max, unsettled=True)
        self._tables = Tables(settings, pairs, states, np.zeros(pairs.size, np.int64))

    @property
    def c_b(self) -> float:
        """The bonus constant in use."""
        return float(self._tables.settings["c_b"][0])

    @property
    def diagnostics(self) -> dict[str, float]:
        """``reference_binding``: the share of steps on which Q^R was below Q^UCB."""
        steps = max(1, int(self._tables.pairs["visits"].sum()))
        return {"reference_binding": int(self._tables.settings["reference_bound"][0]) / steps}

    def _index_ranges(self) -> list[IndexRange]:
        count, flagged = self._tables.settings["n_buffered"], self._tables.pairs["in_buffer"]
        listed = self._tables.buffer[: count[0]]
        # Only if the flags are those of the listed pairs can the buffer never overflow.
        mismatched = not np.array_equal(np.sort(listed), np.flatnonzero(flagged))
        return [(count, flagged.size + 1), (mismatched, 1)]
