"""Families of MDP from outside the catalogue that AdaptiveQ was designed on."""

import math
from itertools import product
from pathlib import Path

import numpy as np

import ucbq_gym as uq

MOVES = [(0, 1), (1, 0), (0, -1), (-1, 0)]
MODELS = Path(__file__).parents[1] / "envs"


def moved(cell, move, side):
    """One step on a square grid, which stops at its edges."""
    return tuple(min(max(x + d, 0), side - 1) for x, d in zip(cell, move, strict=True))


def gambler(goal=16, heads=0.4):
    def step(capital, stake):
        yield heads, capital + stake, int(capital + stake == goal), capital + stake == goal
        yield 1 - heads, capital - stake, 0, capital == stake

    def stakes(capital):
        return range(1, max(1, min(capital, goal - capital)) + 1)

    return uq.FiniteMDP.from_function(step, {3: 0.5, 7: 0.5}, stakes)


def forest(oldest=9, fire=0.05):
    def step(age, action):
        if action == "cut":
            yield 1, 0, age**1.5
        else:
            yield fire, 0, 0
            yield 1 - fire, min(age + 1, oldest), 2 * (age == oldest)

    return uq.FiniteMDP.from_function(step, 0, ["wait", "cut"])


def fishery(capacity=20):
    def step(stock, quota):
        catch = min(quota, stock)
        left = stock - catch
        growth = 0.15 + 0.6 * left * (1 - left / capacity)
        for chance, luck in [(0.25, 0), (0.5, 1), (0.25, 2)]:
            born = math.floor(luck * growth + 0.75)
            yield chance, min(capacity, left + born), catch - 0.2 * quota

    return uq.FiniteMDP.from_function(step, capacity, [0, 1, 2, 4, 8])


def job_search(wages=(1, 2, 3, 5, 8, 20), odds=(0.3, 0.3, 0.2, 0.12, 0.07, 0.01)):
    def step(state, action):
        wage, employed = state
        stays = (0.97 if employed else 0.9) * (action == "work")
        pay = wage if action == "work" else 1.5
        yield stays, (wage, True), pay
        for offer, chance in zip(wages, odds, strict=True):
            yield (1 - stays) * chance, (offer, False), pay

    return uq.FiniteMDP.from_function(step, (1, False), ["work", "look"])


def battery(capacity=6, prices=(1, 2, 4, 25)):
    """Buy and sell power, whose price has rare spikes."""
    moves = [(0.7, 0.3, 0, 0), (0.2, 0.6, 0.19, 0.01), (0, 0.4, 0.55, 0.05), (0, 0.3, 0.5, 0.2)]

    def step(state, bought):
        charge, level = state
        for after, chance in enumerate(moves[level]):
            yield chance, (charge + bought, after), -prices[level] * (bought + 0.1 * abs(bought))

    def trades(state):
        return [bought for bought in (-2, -1, 0, 1) if 0 <= state[0] + bought <= capacity]

    return uq.FiniteMDP.from_function(step, (0, 1), trades)


def slippery_lock(length=12, slip=0.1):
    """One of three actions leads on. The others go back to the start, for a small reward."""
    keys = np.random.default_rng(5).integers(3, size=length)

    def step(place, action):
        if action == keys[place]:
            yield 1 - slip, min(place + 1, length - 1), int(place == length - 1)
            yield slip, max(place - 1, 0), 0
        else:
            yield 1, 0, 0.02

    return uq.FiniteMDP.from_function(step, 0, [0, 1, 2])


def buried_treasure(side=4):
    """Digging pays 1 at home, and in the far corner it pays 1,000 once in 200 times."""

    def step(cell, move):
        if move == (0, 0):
            chance = 0.005 * (cell == (side - 1, side - 1))
            yield chance, cell, 1000
            yield 1 - chance, cell, int(cell == (0, 0))
        else:
            yield 1, moved(cell, move, side), 0

    return uq.FiniteMDP.from_function(step, (0, 0), [(0, 0), *MOVES])


def noisy_rewards(n_states=12, n_actions=3):
    """Lopsided random rows, and rewards with about Gaussian noise as large as their spread."""
    rng = np.random.default_rng(6)
    rows = rng.dirichlet(np.full(n_states, 0.3), (n_states, n_actions))
    means = rng.normal(size=(n_states, n_actions))

    def step(state, action):
        for successor, k in product(range(n_states), range(17)):
            chance = rows[state, action, successor] * math.comb(16, k) / 2**16
            yield chance, successor, means[state, action] + (k - 8) / 2

    return uq.FiniteMDP.from_function(step, 0, list(range(n_actions)))


def windy_grid(wind=(0, 1, 1, 2, 1, 0), rows=5, goal=(2, 4)):
    """A gusty wind blows upwards, and each step costs 1 until the goal."""

    def step(cell, move):
        for gust in (-1, 0, 1):
            lift = wind[cell[1]] and wind[cell[1]] + gust
            row = min(max(cell[0] + move[0] - lift, 0), rows - 1)
            after = (row, min(max(cell[1] + move[1], 0), len(wind) - 1))
            yield 1 / 3, after, -1, after == goal

    return uq.FiniteMDP.from_function(step, (2, 0), MOVES)


def recycling_robot(full=4):
    def step(charge, action):
        if action == "search":
            yield 0.6, charge, 2
            yield (0.4, charge - 1, 2) if charge else (0.4, full, -20)
        else:
            yield (1, charge, 0.7) if action == "wait" else (1, min(charge + 2, full), 0)

    return uq.FiniteMDP.from_function(step, full, ["search", "wait", "recharge"])


def bus_engine(most=24):
    def step(mileage, action):
        driven, cost = (0, 12) if action == "replace" else (mileage, 0.15 * mileage)
        for added, chance in enumerate([0.35, 0.6, 0.05]):
            yield chance, min(driven + added, most), -cost

    return uq.FiniteMDP.from_function(step, 0, ["keep", "replace"])


def house_selling(odds=(0.2, 0.2, 0.2, 0.15, 0.1, 0.08, 0.05, 0.02)):
    def step(offer, action):
        if action == "sell":
            yield 1, offer, 10 * (offer + 1), True
        else:
            for after, chance in enumerate(odds):
                yield chance, after, -1

    return uq.FiniteMDP.from_function(step, dict(enumerate(odds)), ["wait", "sell"])


def seat_pricing(seats=4, days=8):
    demand = {50: 0.8, 90: 0.5, 150: 0.25, 400: 0.05}

    def step(state, price):
        left, day = state
        yield demand[price], (left - 1, day + 1), price, left == 1 or day + 1 == days
        yield 1 - demand[price], (left, day + 1), 0, day + 1 == days

    return uq.FiniteMDP.from_function(step, (seats, 0), list(demand))


def two_queues(room=4, arrivals=(0.25, 0.2), service=(0.5, 0.8), costs=(3, 1)):
    def step(lengths, served):
        for done, *came in product((0, 1), repeat=3):
            chances = zip([service[served], *arrivals], [done, *came], strict=True)
            after = [max(n - done * (k == served), 0) + came[k] for k, n in enumerate(lengths)]
            yield (
                np.prod([p if happens else 1 - p for p, happens in chances]),
                tuple(min(n, room) for n in after),
                -np.dot(costs, lengths),
            )

    return uq.FiniteMDP.from_function(step, (0, 0), [0, 1])


def reservoir(capacity=12):
    """Released water has diminishing worth, and a flood is fined."""

    def step(level, release):
        for rain, chance in [(0, 0.4), (1, 0.3), (3, 0.25), (8, 0.05)]:
            after = level - release + rain
            yield chance, min(after, capacity), 3 * release**0.5 - 4 * max(after - capacity, 0)

    return uq.FiniteMDP.from_function(step, 6, lambda level: range(min(level, 4) + 1))


def pig(most=30):
    """Roll a die and add it up, or bank the sum. A 1 loses it."""

    def step(total, action):
        if action == "bank":
            yield 1, 0, total
        else:
            for face in range(1, 7):
                yield 1 / 6, min(total + face, most) * (face > 1), 0

    return uq.FiniteMDP.from_function(step, 0, ["roll", "bank"])


def customer(loyalties=6):
    """Gifts cost now and build loyalty, which now and then brings a large order."""

    def step(loyalty, gift):
        rise, order = 0.1 + 0.2 * gift, 0.002 * loyalty**2
        moves = [(rise, min(loyalty + 1, loyalties - 1)), (0.15, max(loyalty - 1, 0))]
        for chance, after in [*moves, (0.85 - rise, loyalty)]:
            yield chance * order, after, 300 - gift
            yield chance * (1 - order), after, 1 - gift

    return uq.FiniteMDP.from_function(step, 0, [0, 1, 2])


def key_and_door(side=5):
    """Deterministic: fetch the key from one corner for the door in another, or beg at home."""

    def step(state, move):
        cell, has_key = state
        after = moved(cell, move, side)
        if has_key and after == (side - 1, side - 1):
            yield 1, ((0, 0), False), 50
        else:
            yield 1, (after, has_key or after == (0, side - 1)), int(after == cell == (0, 0))

    return uq.FiniteMDP.from_function(step, ((0, 0), False), MOVES)


def families():
    made = [gambler, forest, fishery, job_search, battery]
    made += [slippery_lock, buried_treasure, noisy_rewards, windy_grid, recycling_robot]
    made += [bus_engine, house_selling, seat_pricing, two_queues, reservoir, pig, customer]
    made += [key_and_door]
    files = ["machine_replacement.csv", "warehouse_maze.txt"]
    mdps = {build.__name__: build() for build in made}
    mdps |= {Path(name).stem: uq.FiniteMDP.load(MODELS / name) for name in files}
    return {name.replace("_", " "): mdp for name, mdp in mdps.items()}
