"""Fixed policies as agents of a study. Each is read once for each env, and its table runs."""

import functools
import inspect
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from ucbq_gym._checks import brief
from ucbq_gym._types import AnyEnv
from ucbq_gym.agents.outside import OutsideAgent, is_bare_policy


def is_policy(source: Any) -> bool:
    """Whether it is an array, or a function of one observation and not a builder of agents."""
    if isinstance(source, OutsideAgent):
        return True
    if not is_bare_policy(source) or not callable(source):
        return is_bare_policy(source)
    try:
        parameters = inspect.signature(source).parameters
    except ValueError:  # written in C, as a dict's `get` is
        return True
    places = [p for p in parameters.values() if p.kind <= p.VAR_POSITIONAL]
    needs_more = any(p.default is p.empty for p in places[1:])
    takes_sizes = any(p.kind == p.VAR_POSITIONAL for p in places) or "n_actions" in parameters
    takes_gamma = len(places) > 1 and "gamma" in list(parameters)[2:]
    return bool(places) and not (needs_more or takes_sizes or takes_gamma)


def read_policy(
    source: Any, options: Mapping[str, Any], env: AnyEnv, original: Any = None
) -> NDArray[Any]:
    """``original`` is the observation space that the env had before the study numbered it."""
    options = dict(options)
    batched = options.pop("batched", False)
    if isinstance(source, OutsideAgent):
        source = source.policy
    if not callable(source):
        if options:
            raise ValueError(f"A policy array takes no options, got {brief(options)}.")
        return OutsideAgent(source, env, reread="never").policy
    function: Any = functools.partial(source, **options)
    if original is not None:
        function = _of_numbers(function, list(_members(original)), batched)
    return OutsideAgent(function, env, reread="never", batched=batched).policy


def _of_numbers(function: Any, members: list[Any], batched: bool) -> Any:
    if batched:
        return lambda numbers: function([members[number] for number in numbers])
    return lambda number: function(members[number])


def _members(space: Any) -> Iterator[Any]:
    """In the order in which `DiscreteObservation` numbers them."""
    if isinstance(space, spaces.Discrete):
        yield from range(int(space.start), int(space.start) + int(space.n))
    elif isinstance(space, spaces.Dict):
        for parts in itertools.product(*map(_members, space.values())):
            yield dict(zip(space.keys(), parts, strict=True))
    elif isinstance(space, spaces.Tuple):
        yield from itertools.product(*map(_members, space))
    else:
        sizes = np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel()
        for digits in np.ndindex(*sizes):
            yield (np.reshape(digits, space.shape) + getattr(space, "start", 0)).astype(space.dtype)
