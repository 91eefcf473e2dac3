"""MAIN with EXP3, after Kash, Reyzin and Yu (2022, arXiv 2205.09056).

Each state runs its own adversarial bandit. H steps after an action, its bandit is paid the
discounted return G of that step and the H after it:

    ln w(a) += η (1−γ) G / (A p),    p(a) = (1 − η) w(a) / Σw + η / A,

where p is the probability with which the action was drawn. A return stops at termination. Only the
paper's abstract could be checked, so no theorem is claimed for this rule.
"""

import math
from typing import NamedTuple, Unpack

from ucbq_gym._checks import check_flag, check_number, check_samples
from ucbq_gym._compile import inlined, records
from ucbq_gym._types import Records
from ucbq_gym.agents.actor import Actor, largest, mark_changed
from ucbq_gym.agents.compiled import Common, CompiledAgent, IndexRange


class Tables(NamedTuple):
    settings: Records
    pairs: Records
    states: Records
    window: Records  # a ring of the last H + 1 steps


@inlined
def learn(
    tables: Tables, actor: Actor, s: int, a: int, reward: float, s_next: int, terminated: bool
) -> None:
    # To cost O(1) a step, a return is put together from two parts: the rest of the ring's
    # previous lap, summed backwards when that lap ended, and the running sum of this lap.
    c, window = tables.settings[0], tables.window
    place = c.steps % len(window)
    step = window[place]
    step.state, step.action, step.probability = s, a, actor.probabilities[s, a]
    step.gain = reward + (c.gamma * c.v_end if terminated else 0.0)
    step.discount = 0.0 if terminated else c.gamma
    c.lap_gain += c.lap_discount * step.gain
    c.lap_discount *= step.discount
    c.steps += 1

    if place == len(window) - 1:
        for earlier in range(place - 1, -1, -1):
            window[earlier].gain += window[earlier].discount * window[earlier + 1].gain
            window[earlier].discount *= window[earlier + 1].discount
        c.lap_gain, c.lap_discount = 0.0, 1.0
    if c.steps >= len(window):
        oldest = window[c.steps % len(window)]
        pay(tables, actor, oldest, oldest.gain + oldest.discount * c.lap_gain)


@inlined
def pay(tables: Tables, actor: Actor, step: Records, gain: float) -> None:
    c, row = tables.settings[0], actor.probabilities[step.state]
    if gain == 0.0:
        return
    pairs, n_actions = tables.pairs[step.state], len(row)
    pairs[step.action].log_weight += c.eta * (1 - c.gamma) * gain / (n_actions * step.probability)
    top, total, changed = largest(pairs["log_weight"]), 0.0, False
    for pair in pairs:
        pair.weight = math.exp(max(pair.log_weight - top, -100.0))
        total += pair.weight
    for action in range(n_actions):
        probability = (1 - c.eta) * pairs[action].weight / total + c.eta / n_actions
        changed |= probability != row[action]
        row[action] = probability
    if changed:
        mark_changed(actor, step.state)


class MAIN(CompiledAgent):
    """One EXP3 bandit for each state, paid with delayed returns. Its policy is mixed.

    Args:
        eta: EXP3's rate and exploration. None is the calibrated multiple of EXP3's own
            √(A ln A / ((e − 1) T)), or with ``theory`` that value itself.
        eta_scale: replaces the multiple.
        delay: H. None is ⌈ln(√T / (1−γ)) / ln(1/γ)⌉ with ``theory``, and otherwise 3 / (1−γ).
    """

    name = "main"
    search_space = {"eta": (1e-4, 0.9)}
    _learn = learn
    _pair_bytes = 28
    _mixed = True

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        *,
        eta: float | None = None,
        eta_scale: float | None = None,
        delay: int | None = None,
        theory: bool = False,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(n_states, n_actions, **common)
        usual_delay = round(3 * self._v_max, 6)
        if check_flag("theory", theory) and self.gamma > 0:
            usual_delay = math.log(math.sqrt(self.horizon) * self._v_max) / -math.log(self.gamma)
        length = check_samples("delay", delay, usual_delay) + 1
        self._reserve(40 * length)
        if eta_scale is None:
            eta_scale = 1.0 if theory else self._calibrated()
        eta_scale = check_number("eta_scale", eta_scale, 0, strict=True)
        if eta is None:
            arms = max(2, self.n_actions)
            exp3_eta = math.sqrt(arms * math.log(arms) / ((math.e - 1) * self.horizon))
            eta = min(1.0 if theory else 0.5, eta_scale * exp3_eta)
        self._tables = Tables(
            self._settings(
                eta=check_number("eta", eta, 1e-12, 1), steps=0, lap_gain=0.0, lap_discount=1.0
            ),
            records(self._shape, log_weight=0.0, weight=1.0),
            records(0),
            records(length, state=0, action=0, probability=1.0, gain=0.0, discount=0.0),
        )

    def _index_ranges(self) -> list[IndexRange]:
        window = self._tables.window
        return [(window["state"], self.n_states), (window["action"], self.n_actions)]
