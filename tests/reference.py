"""Slow, plain computations that share no code with the package."""

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

import ucbq_gym as uq

CLIFF = "CliffWalking-v1" if "CliffWalking-v1" in gym.registry else "CliffWalking-v0"


def dense(table):
    """From a toy-text table: the probabilities of going on, and the mean rewards."""
    n_states, n_actions = len(table), len(table[0])
    onward, rewards = np.zeros((n_states, n_actions, n_states)), np.zeros((n_states, n_actions))
    for s in range(n_states):
        for a in range(n_actions):
            for probability, successor, reward, terminated in table[s][a]:
                onward[s, a, successor] += 0 if terminated else probability
                rewards[s, a] += probability * reward
    return onward, rewards


def dense_of(mdp):
    return dense(uq.FiniteMDPEnv(mdp).P)


def policy_values(model, policy, gamma):
    onward, rewards = model
    policy = np.asarray(policy)
    weights = np.eye(rewards.shape[1])[policy] if policy.ndim == 1 else policy
    matrix = np.eye(len(rewards)) - gamma * np.einsum("sa,sat->st", weights, onward)
    return np.linalg.solve(matrix, (weights * rewards).sum(axis=1))


def optimal_q(model, gamma):
    onward, rewards = model
    policy, states = rewards.argmax(axis=1), np.arange(len(rewards))
    for _ in range(1000):
        q = rewards + gamma * onward @ policy_values(model, policy, gamma)
        better = q.max(axis=1) > q[states, policy] + 1e-14 * (1 + np.abs(q).max())
        if not better.any():
            break
        policy = np.where(better, q.argmax(axis=1), policy)
    return q


def tolerance(mdp, gamma):
    low, high = mdp.reward_range
    span = max(high, 0) - min(low, 0) if mdp.terminates else high - low
    return 1e-9 * max(span, 1e-3) / (1 - gamma)


def random_mdp(seed, n_states=6, n_actions=3, ending=0.0, branching=3, low=0.0, high=1.0):
    """Rows may repeat a successor, with another reward or termination."""
    rng = np.random.default_rng(seed)
    size = n_states * n_actions * branching
    state, action = np.divmod(np.arange(size) // branching, n_actions)
    return uq.FiniteMDP.from_outcomes(
        state,
        action,
        rng.integers(n_states, size=size),
        rng.dirichlet(np.ones(branching), n_states * n_actions).ravel(),
        rng.uniform(low, high, size),
        rng.random(size) < ending,
        start=rng.dirichlet(np.ones(n_states)),
    )


mdps = st.builds(
    random_mdp,
    seed=st.integers(0, 10**6),
    n_states=st.integers(1, 12),
    n_actions=st.integers(1, 4),
    ending=st.sampled_from([0.0, 0.2]),
    branching=st.integers(1, 4),
    low=st.sampled_from([-50.0, 0.0, 0.5]),
)
gammas = st.sampled_from([0.0, 0.5, 0.9, 0.99, 0.9999])


def gym_loop(env, agent, steps, seed):
    """Yield (state, policy, action, reward, info) for each step of the README's loop."""
    obs, _ = env.reset(seed=seed)
    for _ in range(steps):
        policy = np.array(agent.policy)
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, info = env.step(action)
        agent.observe(obs, action, reward, next_obs, terminated)
        yield obs, policy, action, reward, info
        obs = env.reset()[0] if terminated or truncated else next_obs


def same_state(first, second):
    """Whether two agents have equal tables and would go on to act alike."""
    tables = first.tables, second.tables
    return (
        all(np.array_equal(tables[0][name], tables[1][name]) for name in tables[0])
        and np.array_equal(first.policy, second.policy)
        and first._action_stream == second._action_stream
    )
