"""Parts of NumPy that agents often use and Numba lacks. Random ones draw just what NumPy would."""

from typing import Any

import numpy as np
from numba.core import types
from numba.extending import overload

_OPTIONS = {"jit_options": {"boundscheck": True, "error_model": "numpy"}, "strict": False}


def _is_absent(argument: Any) -> bool:
    return argument is None or isinstance(argument, types.Omitted | types.NoneType)


def choice(rng: Any, a: Any, p: Any = None) -> Any:
    return rng.choice(a, p=p)


def integers(rng: Any, low: Any, high: Any = None, size: Any = None) -> Any:
    return rng.integers(low, high, size)


def dirichlet(rng: Any, alpha: Any) -> Any:
    return rng.dirichlet(alpha)


@overload(choice, **_OPTIONS)
def _choice(rng: Any, a: Any, p: Any = None) -> Any:
    def weighted(rng: Any, a: Any, p: Any = None) -> Any:
        total = 0.0
        for chance in p:
            total += chance if chance >= 0 else np.nan
        if len(p) != a or not abs(total - 1) <= 1e-5:
            raise ValueError("rng.choice needs one probability for each choice, with sum 1.")
        draw, running = rng.random(), 0.0
        for index in range(a):
            running += p[index]
            if running / total > draw:
                return index
        return a - 1

    if not isinstance(a, types.Integer):
        return lambda rng, a, p=None: a[choice(rng, len(a), p)]
    return (lambda rng, a, p=None: rng.integers(0, a)) if _is_absent(p) else weighted


@overload(integers, **_OPTIONS)
def _integers(rng: Any, low: Any, high: Any = None, size: Any = None) -> Any:
    if _is_absent(high):
        return lambda rng, low, high=None, size=None: rng.integers(0, low, size)
    return lambda rng, low, high=None, size=None: rng.integers(low, high, size)


@overload(dirichlet, **_OPTIONS)
def _dirichlet(rng: Any, alpha: Any) -> Any:
    def draw(rng: Any, alpha: Any) -> Any:
        weights, total, largest = np.zeros(len(alpha)), 0.0, 0.0
        for each in alpha:
            if not each >= 0:
                raise ValueError("rng.dirichlet needs an alpha that is not negative.")
            largest = max(largest, each)
        if largest >= 0.1:
            for index in range(len(alpha)):
                weights[index] = rng.standard_gamma(alpha[index])
                total += weights[index]
            scale = 1 / total
            for index in range(len(alpha)):
                weights[index] *= scale
            return weights
        # All gamma draws could underflow, so a stick is broken instead.
        for index in range(len(alpha) - 1, -1, -1):
            weights[index], total = total, total + alpha[index]
        left = 1.0
        for index in range(len(alpha) if total > 0 else 0):
            later = weights[index]
            share = 1.0 if later == 0 else rng.beta(alpha[index], later)
            weights[index], left = left * share, left * (1 - share)
            if later == 0:
                break
        return weights

    return draw


def _along_axis(name: str) -> Any:
    def reduce(array: Any, axis: int, keepdims: bool = False) -> Any:
        return getattr(array, name)(axis, keepdims=keepdims)

    reduce.__name__ = reduce.__qualname__ = name
    whole = getattr(np, name)

    @overload(reduce, prefer_literal=True, **_OPTIONS)
    def _reduce(array: Any, axis: Any, keepdims: Any = False) -> Any:
        if not isinstance(axis, types.IntegerLiteral) or not isinstance(array, types.Array):
            return None
        if not -array.ndim <= axis.literal_value < array.ndim:
            return None
        if not isinstance(keepdims, bool | types.Omitted | types.BooleanLiteral):
            return None
        keeps, place = getattr(keepdims, "literal_value", False), axis.literal_value % array.ndim
        after, everything = place + 1, (slice(None),)
        stays_whole = name in ("max", "min") or isinstance(array.dtype, types.Float)
        dtype = array.dtype if stays_whole else np.int64 if name == "sum" else np.float64
        if array.ndim == 1 and not keeps:
            return lambda array, axis, keepdims=False: whole(array)
        kept = (1,) if keeps else ()

        def run(array: Any, axis: int, keepdims: bool = False) -> Any:
            result = np.empty((*array.shape[:place], 1, *array.shape[after:]), dtype)
            for index in np.ndindex(result.shape):
                result[index] = whole(array[index[:place] + everything + index[after:]])
            return result.reshape(array.shape[:place] + kept + array.shape[after:])

        return run

    return reduce


RANDOM = {"choice": choice, "integers": integers, "dirichlet": dirichlet}
ALONG_AXIS = {name: _along_axis(name) for name in ("max", "min", "mean", "var", "std", "sum")}
