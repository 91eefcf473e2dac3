"""Attributes that are views of one another, and stay so in a copy or a file."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class View(NamedTuple):
    """Stands for a view while an agent is copied or saved, and comes back as one."""

    base: NDArray[Any]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: Any

    def __reduce__(self) -> Any:
        return rebuild_view, tuple(self)


def rebuild_view(base: NDArray[Any], offset: int, shape: Any, strides: Any, dtype: Any) -> Any:
    return np.ndarray(shape, dtype, base, offset, strides)


def as_view(array: Any, others: Iterable[Any]) -> View | None:
    """The array as a view of the largest contiguous one of ``others`` that holds it, if any."""
    if type(array) is not np.ndarray or not array.size or array.dtype.hasobject:
        return None
    low, high = extent(array)
    holders = [
        other
        for other in others
        if type(other) is np.ndarray and other.flags.forc and other.flags.writeable
        if extent(other)[0] <= low and high <= extent(other)[1]
    ]
    base = max(holders, key=lambda other: other.nbytes, default=array)
    if base is array:
        return None
    return View(base, array.ctypes.data - base.ctypes.data, array.shape, array.strides, array.dtype)


def extent(array: Any) -> tuple[int, int]:
    """The first byte that an array uses, and the one after its last."""
    reaches = [(n - 1) * step for n, step in zip(array.shape, array.strides, strict=True)]
    start = array.__array_interface__["data"][0]
    low, high = (sum(pick(reach, 0) for reach in reaches) for pick in (min, max))
    return (start + low, start + high + array.itemsize) if array.size else (start, start)
