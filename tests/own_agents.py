"""Agents as users write them. None is decorated, so that tests can run both forms."""

import types

import numpy as np

import ucbq_gym as uq

SETTINGS = types.SimpleNamespace(rate=0.2, halve=lambda x: x / 2)
BIAS = np.array([0.0, 0.1, 0.2])


class MyQ(uq.Agent):
    def __init__(self, n_states, n_actions, *, bonus=0.3, **common):
        super().__init__(n_states, n_actions, **common)
        self.bonus = bonus
        self.q = np.full((n_states, n_actions), 1 / (1 - self.gamma))
        self.visits = np.zeros((n_states, n_actions))
        self.policy = np.zeros(n_states, int)

    def observe(self, obs, action, reward, next_obs, terminated=False):
        self.visits[obs, action] += 1
        n = self.visits[obs, action]
        onward = 0.0 if terminated else self.gamma * self.q[next_obs].max()
        target = reward + self.bonus / n**0.5 + onward
        self.q[obs, action] += (target - self.q[obs, action]) / n**0.6
        self.policy[obs] = self.q[obs].argmax()


def put(policy, state, shift=0, *, action):
    policy[state + shift] = action


class EveryWrite(uq.Agent):
    """Changes a deterministic policy in another way at each step."""

    def __init__(self, n_states, n_actions, **common):
        super().__init__(n_states, n_actions, **common)
        self.policy, self.spare = np.zeros(n_states, np.int32), np.ones(n_states, np.int32)
        self.t = 0

    def observe(self, s, a, r, s_next, done=False):
        self.t += 1
        way, other = self.t % 11, (a + 1) % self.n_actions
        if way == 0:
            self.policy[s] = other
        elif way == 1:
            self.policy[s], self.policy[-1] = other, a
        elif way == 2:
            self.policy[1:3] = other
        elif way == 3:
            put(self.policy, s_next, action=other)
        elif way == 4:
            alias = self.policy
            alias[s] = other
        elif way == 5:
            self.policy[2:][s % 2] = other
        elif way == 6:
            self.policy, self.spare = self.spare, self.policy
        elif way == 7:
            self.spare = self.policy
        elif way == 8:
            self.spare[s] = other
        elif way == 9:
            self.spare = np.zeros(self.n_states, np.int32)
        else:
            for state in range(2 * self.n_states):
                self.policy[state % self.n_states] = (state + a) % self.n_actions


class Sarsa(uq.Agent):
    """Has None, tuples, text, an integer that becomes a float, functions and settings."""

    DECAY = 0.5

    def __init__(self, n_states, n_actions, *, mode="soft", cap=None, **common):
        super().__init__(n_states, n_actions, **common)
        self.mode, self.cap, self.schedule = mode, cap, lambda t: 1 / (1 + t)
        self.last, self.total, self.t = None, 0, 0
        self.pairs = np.zeros((n_states, n_actions), [("q", float), ("n", np.int16)])
        self.q = self.pairs["q"]
        self.policy = np.full((n_states, n_actions), 1 / n_actions, np.float32)

    @property
    def alpha(self):
        return SETTINGS.halve(SETTINGS.rate) + self.DECAY * self.schedule(self.t)

    def observe(self, s, a, r, s_next, done=False):
        self.t += 1
        self.total += r
        self.pairs[s, a]["n"] += 1
        if self.cap is not None:
            r = min(r, self.cap)
        if self.last is not None:
            before, taken, paid = self.last
            target = paid + self.gamma * self.q[s, self.act(s)]
            self.q[before, taken] += self.alpha * (target - self.q[before, taken])
        self.last = None if done else (s, a, r + BIAS[a % 3])
        if self.mode == "soft" and self.q[s, a] > 0:
            row = self.policy[s]
            row[:] = 0.3 / self.n_actions
            row[a] += 0.7


class Sampler(uq.Agent):
    """Has its own `act`, and uses what Numba alone lacks."""

    def __init__(self, n_states, n_actions, **common):
        super().__init__(n_states, n_actions, **common)
        self.wins = np.ones((n_states, n_actions))
        self.policy = np.full((n_states, n_actions), 1 / n_actions)

    def act(self, obs):
        return self.rng.choice(self.n_actions, p=self.policy[obs])

    def observe(self, s, a, r, s_next, done=False):
        self.wins[s, a] = 0.01 + self.wins.max(axis=1)[s_next] * self.rng.random() / 2
        drawn = self.rng.dirichlet(self.wins[self.rng.integers(self.n_states)])
        for action in range(self.n_actions):
            self.policy[s, action] = drawn[action]


class Restarting(uq.AGENTS["delayed-q"]):
    def observe(self, s, a, r, s_next, done=False):
        super().observe(s, a, r, s_next, done)
        if r > 1.5:
            self.policy[s] = (a + 1) % self.n_actions
