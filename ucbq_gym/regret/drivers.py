"""Two ways to fill the log of steps: compiled on the kernel, or in Python on the real env."""

from typing import Any

import gymnasium as gym
import numpy as np

from ucbq_gym._compile import entry_point
from ucbq_gym._types import AnyEnv
from ucbq_gym.mdp.kernels import layers
from ucbq_gym.regret.log import LOG_STEPS, Log, new_log
from ucbq_gym.regret.loop import DONE, STUCK, replay
from ucbq_gym.regret.play import Player
from ucbq_gym.regret.scorer import Scorer

_TOY_TEXT = {"FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv"}
_TRANSPARENT = (
    gym.wrappers.TimeLimit,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
)
_PAUSED_AT = "_ucbq_paused_at"


def follows_kernel(env: AnyEnv) -> bool:
    """Whether sampling the kernel is known to be the same as stepping ``env``."""
    *wrappers, bare = layers(env)
    if any(type(wrapper) not in _TRANSPARENT for wrapper in wrappers):
        return False
    for hook in ("step", "reset"):
        owner = next(cls for cls in type(bare).__mro__ if hook in vars(cls))
        toy_text = owner.__module__.startswith("gymnasium.") and owner.__name__ in _TOY_TEXT
        if hook in vars(bare) or not (toy_text or vars(owner).get("_follows_kernel")):
            return False
    return True


def time_limit(env: AnyEnv) -> int | None:
    """The steps after which the env's wrappers truncate an episode, if they do."""
    return min((wrapper._max_episode_steps for wrapper in _time_limits(env)), default=None)


def _time_limits(env: AnyEnv) -> list[Any]:
    return [layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]


class Driver:
    """Runs an agent for some steps at a time, and leaves them in ``log``."""

    def __init__(self, env: AnyEnv, scorer: Scorer, seed: int | None, log: Log) -> None:
        self.env, self.scorer, self.agent = env, scorer, scorer.agent
        self.log = log
        self._time_limits = _time_limits(env)
        paused = vars(env.unwrapped).pop(_PAUSED_AT, None)
        if seed is None and paused is not None and paused == self._position():
            self.state: int = paused[0]
        else:
            self.state = scorer.state_index(env.reset(seed=seed)[0])

    def advance(self, n_steps: int, exact: bool) -> int:
        """Take at most ``n_steps``, with their regret if ``exact``, and return how many."""
        raise NotImplementedError

    def pause(self) -> None:
        """Leave the env so that a call without a seed goes on from here."""
        if self._position()[0] == self.state:
            vars(self.env.unwrapped)[_PAUSED_AT] = self._position()

    def _position(self) -> tuple[Any, ...]:
        bare = self.env.unwrapped
        elapsed = [limit._elapsed_steps for limit in self._time_limits]
        state = getattr(bare, "s", None)
        state = int(state) if isinstance(state, int | np.integer) else None
        return state, elapsed, repr(bare.np_random.bit_generator.state)


class PythonDriver(Driver):
    """Steps the real env, and checks each step against the kernel."""

    def __init__(self, env: AnyEnv, scorer: Scorer, seed: int | None) -> None:
        super().__init__(env, scorer, seed, new_log(0, 0))
        self._policy = np.array(self.agent.policy)

    def advance(self, n_steps: int, exact: bool) -> int:
        env, agent, scorer = self.env, self.agent, self.scorer
        n_steps, start, rows = min(n_steps, LOG_STEPS), scorer.spaces.observation_start, []
        for _ in range(n_steps):
            state = self.state
            action = agent.act(state + start)
            index = scorer.check_action(state, action)
            obs, reward, terminated, truncated, _ = env.step(action)
            successor = scorer.verify(state, index, reward, obs, terminated)
            regrets = (scorer.regret(state), scorer.regret(successor)) if exact else (0.0, 0.0)
            rows.append((reward, *regrets, state, index, successor, 0, terminated, truncated))
            agent.observe(state + start, action, reward, obs, bool(terminated))
            if scorer.read_policy():
                policy = np.array(agent.policy)
                self.log.status["switches"] += not np.array_equal(policy, self._policy)
                self._policy = policy
            self.state = (
                scorer.state_index(env.reset()[0]) if terminated or truncated else successor
            )
        self.log.steps[:n_steps] = rows
        self.log.status["n_steps"] = n_steps
        return n_steps


class CompiledDriver(Driver):
    """Samples the kernel with the draws that the env's own generator would give."""

    def __init__(self, env: AnyEnv, scorer: Scorer, seed: int | None) -> None:
        self._player = Player(scorer.agent, scorer.mdp)
        super().__init__(env, scorer, seed, self._player.log)
        limits, self._world = self._time_limits, self._player.world
        self._world.status["state"] = self.state
        if limits:
            self._world.status["elapsed"] = int(limits[0]._elapsed_steps)
            self._world.status["time_limit"] = time_limit(env)
        self._rng = env.unwrapped.np_random
        self._draw()
        self._tracking = False

    def advance(self, n_steps: int, exact: bool) -> int:
        player, world, tracker = self._player, self._world, self.scorer.tracker
        if world.status["next_draw"][0] > len(world.draws) - 2 * LOG_STEPS:
            self._rewind()
            self._draw()
        policies = player.policies()
        if exact and not self._tracking:
            for slot, policy in enumerate(policies):
                tracker.regrets(policy, slot)
        self._tracking = exact
        player.play(n_steps)
        for slot in range(len(policies) if exact else 0):
            evaluator = tracker.evaluator(slot, player.mixed)
            run = entry_point(replay, evaluator.chain, self.log, slot, tracker.unit)
            while (outcome := run(evaluator.chain, self.log, slot, tracker.unit)) != DONE:
                if outcome == STUCK:
                    evaluator.rescue()
        return int(self.log.status["n_steps"][0])

    def pause(self) -> None:
        self._rewind()
        self.state = int(self._world.status["state"][0])
        if hasattr(self.env.unwrapped, "s"):
            self.env.unwrapped.s = self.state
        for limit in self._time_limits:
            limit._elapsed_steps = int(self._world.status["elapsed"][0])
        super().pause()

    def _draw(self) -> None:
        self._rng_state = self._rng.bit_generator.state
        self._world.status["next_draw"] = 0
        self._rng.random(out=self._world.draws)

    def _rewind(self) -> None:
        """Give the generator back the draws that were not used."""
        used, bits = int(self._world.status["next_draw"][0]), self._rng.bit_generator
        bits.state = self._rng_state
        if isinstance(bits, np.random.PCG64):
            bits.advance(used)
        else:
            self._rng.random(used)
