"""Families of MDP that played no part in AdaptiveQ's design. Keep it so: do not tune on them."""

import math
from itertools import product

import numpy as np

import ucbq_gym as uq


def parking(spaces=10, free=0.3):
    """Drive towards the door, and park or go on. Past the last space there is a dear garage."""

    def step(state, action):
        distance, _ = state
        if action == "park" or distance == 0:
            yield 1, state, -distance if action == "park" else -15, True
        else:
            yield free, (distance - 1, True), 0
            yield 1 - free, (distance - 1, False), 0

    def actions(state):
        return ["drive", "park"] if state[1] else ["drive"]

    return uq.FiniteMDP.from_function(step, (spaces, False), actions)


def epidemic(people=12):
    def step(ill, caution):
        spread = 0.02 + 0.9 * (1 - 0.35 * caution) * ill * (people - ill) / people**2 * 2.5
        recover = 0.4 * ill / people
        cost = ill + 1.2 * caution**2
        yield spread, min(ill + 1, people), -cost
        yield recover, max(ill - 1, 0), -cost
        yield 1 - spread - recover, ill, -cost

    return uq.FiniteMDP.from_function(step, 1, [0, 1, 2])


def savings(most=12, incomes=(1, 4)):
    """Consume or save an income that changes now and then. Utility is logarithmic."""

    def step(state, spent):
        wealth, income = state
        for after in incomes:
            chance = 0.85 if after == income else 0.15
            yield chance, (min(wealth + income - spent, most), after), math.log(spent)

    return uq.FiniteMDP.from_function(step, (0, 1), lambda state: range(1, min(sum(state), 5) + 1))


def transmitter(buffer=6, clear=(0.15, 0.5, 0.9)):
    """Send packets over a fading channel, at one of two powers, or wait."""

    def step(state, power):
        queued, channel = state
        sent = min(clear[channel] * (0, 1, 1.6)[power], 0.98) * (queued > 0)
        for gone, came, drift in product((0, 1), (0, 1), (-1, 0, 1)):
            chance = (sent if gone else 1 - sent) * (0.4 if came else 0.6) * (0.2 if drift else 0.6)
            after = (min(max(queued - gone, 0) + came, buffer), min(max(channel + drift, 0), 2))
            yield chance, after, 3 * gone - 0.5 * power**2 - 0.1 * queued

    return uq.FiniteMDP.from_function(step, (0, 1), [0, 1, 2])


def fruit_tree(depth=3, slip=0.1):
    """A tree with three branches at each node, whose leaves pay 1 with their own chances."""
    ripe = np.random.default_rng(8).random((3,) * depth) ** 2

    def step(path, action):
        for branch in range(3):
            chance, after = (1 - slip if branch == action else slip / 2), (*path, branch)
            if len(after) < depth:
                yield chance, after, 0
            else:
                yield chance * ripe[after], (), 1
                yield chance * (1 - ripe[after]), (), 0

    return uq.FiniteMDP.from_function(step, (), [0, 1, 2])


def hanoi(discs=3):
    """Deterministic: each move costs 1, and the finished tower pays 30."""

    def step(pegs, move):
        disc = pegs.index(move[0])
        after = (*pegs[:disc], move[1], *pegs[disc + 1 :])
        yield (1, (0,) * discs, 30) if set(after) == {2} else (1, after, -1)

    def moves(pegs):
        tops = [pegs.index(peg) if peg in pegs else discs for peg in range(3)]
        return [(a, b) for a, b in product(range(3), repeat=2) if tops[a] < tops[b]]

    return uq.FiniteMDP.from_function(step, (0,) * discs, moves)


def cab_ranks(towns=8):
    """Wait for a fare, or drive empty to the next town. Fares go anywhere."""
    rng = np.random.default_rng(9)
    busy, bound_for = rng.uniform(0.05, 0.9, towns), rng.dirichlet(np.full(towns, 0.5), towns)

    def step(town, drive):
        if drive:
            yield 1, (town + drive) % towns, -1
            return
        yield 1 - busy[town], town, 0
        for other in range(towns):
            yield busy[town] * bound_for[town, other], other, 2 + 2 * abs(other - town)

    return uq.FiniteMDP.from_function(step, 0, [0, -1, 1])


def research(stages=5):
    """Consulting pays now. A project passes each stage by luck, can fail, and pays at the end."""

    def step(stage, action):
        if action == "consult":
            yield 1, max(stage - 1, 0), 1
            return
        yield 0.05, 0, -1
        yield 0.65, stage, -1
        yield (0.3, stage + 1, -1) if stage < stages else (0.3, 0, 150)

    return uq.FiniteMDP.from_function(step, 0, ["consult", "develop"])


def thermostat(degrees=11):
    def step(state, heat):
        warmth, is_cold = state
        for draught, turn in product((0, 1), repeat=2):
            after = min(max(warmth + heat - is_cold - draught, 0), degrees - 1)
            cost = 0.3 * (after - 6) ** 2 + heat
            yield 0.5 * (0.05 if turn else 0.95), (after, is_cold ^ turn), -cost

    return uq.FiniteMDP.from_function(step, (2, 1), [0, 1, 2, 3])


def insurance(classes=6):
    """Claim a loss and lose the no-claims discount, or bear it. Large losses are rare."""
    losses = {0: 0.8, 2: 0.12, 10: 0.07, 200: 0.01}

    def step(state, action):
        years, loss = state
        after = max(years - 3, 0) if action == "claim" else min(years + 1, classes - 1)
        for coming, chance in losses.items():
            yield chance, (after, coming), -(8 - years) - loss * (action == "bear")

    return uq.FiniteMDP.from_function(step, (0, 0), ["bear", "claim"])


def held_out():
    made = [parking, epidemic, savings, transmitter, fruit_tree]
    made += [hanoi, cab_ranks, research, thermostat, insurance]
    return {build.__name__.replace("_", " "): build() for build in made}
