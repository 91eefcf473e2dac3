"""The classes whose runs are stored in results/. Their source is part of the sample."""

import gymnasium as gym
import numpy as np

import ucbq_gym as uq

FORWARD = 0.25


class Mixed(uq.Agent):
    def __init__(self, n_states, n_actions, **options):
        super().__init__(n_states, n_actions, **options)
        self.policy = np.tile([FORWARD, 1 - FORWARD], (n_states, 1))

    def act(self, obs):
        return int(self.rng.random() >= FORWARD)

    def observe(self, obs, action, reward, next_obs, terminated=False):
        pass


class Noisy(gym.RewardWrapper):
    def __init__(self, env, width):
        super().__init__(env)
        self.width = width

    def reward(self, reward):
        return reward + self.width * self.np_random.uniform(-1, 1)


def study(width=0.5):
    noisy = Noisy(gym.make("ucbq/Chain-v0"), width)
    stepped = uq.RegretWrapper(noisy, gamma=0.9, check_rewards=False)
    agents = ["q=q-learning(reward_range=(-2, 12))", Mixed]
    return {"envs": {"name": stepped, "label": "noisy"}, "agents": agents, "steps": 30}
