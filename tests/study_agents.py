"""A user's own agents and env, which studies import as study_agents:Name."""

import os
import time

import numpy as np

import ucbq_gym as uq


class Fixed(uq.Agent):
    search_space = {"action": [0, 1]}

    def __init__(self, n_states, n_actions, *, gamma, seed, action=0, fault=None, pause=0.0):
        super().__init__(n_states, n_actions, gamma=gamma, seed=seed)
        self.policy = np.full(n_states, action)
        self.fault, self.pause = fault if seed == 1 else None, pause

    def act(self, obs):
        if self.fault == "raise":
            raise RuntimeError("<b>boom</b>")
        if self.fault == "die":
            os._exit(1)
        time.sleep(self.pause)
        self.pause = 0.0
        return int(self.policy[obs])

    def observe(self, obs, action, reward, next_obs, terminated=False):
        pass


def coin(prize=1.0):
    return uq.FiniteMDP([[[1.0], [1.0]]], [[0, prize]])


def compare(envs="Chain", agents="slow-switch", **options):
    small = {"steps": 500, "seeds": 3, "jobs": 1, "report": False}
    return uq.compare(envs, agents, **{**small, **options})


def regrets(results):
    return {row["agent"]: row["regret"] for row in results.summary()}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.json")}
