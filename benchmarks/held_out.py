"""Families of MDP that played no part in AdaptiveQ's design. Keep it so: do not tune on them."""

import math
from itertools import product
from pathlib import Path

import numpy as np

import ucbq_gym as uq

MODELS = Path(__file__).parents[1] / "envs"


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
            yield 1, tuple(min(max(x + d, 0), side - 1) for x, d in zip(cell, move, strict=True)), 0

    return uq.FiniteMDP.from_function(step, (0, 0), [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])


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


def held_out():
    made = [gambler, forest, fishery, job_search, battery]
    made += [slippery_lock, buried_treasure, noisy_rewards]
    files = ["machine_replacement.csv", "warehouse_maze.txt"]
    mdps = {build.__name__: build() for build in made}
    mdps |= {Path(name).stem: uq.FiniteMDP.load(MODELS / name) for name in files}
    return {name.replace("_", " "): mdp for name, mdp in mdps.items()}
