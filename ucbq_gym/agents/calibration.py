"""The default of each built-in agent's main option. docs/calibration.md has the method."""

import functools
import json
import math
from importlib import resources

import numpy as np


def is_calibrated(name: str) -> bool:
    return name in _table()


def calibrated_value(name: str, gamma: float) -> float:
    if not is_calibrated(name):
        raise ValueError(
            f"No default is calibrated for an agent with name={name!r}. Keep the `name` of the "
            "agent that you copied, or put a number in place of self.calibrated()."
        )
    gammas, values = zip(*_table()[name].items(), strict=True)
    x, y = -np.log(1 - np.array(gammas, float)), np.log(values)
    # A power of 1 − γ between the calibrated discounts, and held above them. Below them it is
    # extrapolated if that raises the value, since larger is safer.
    here = -math.log(1 - gamma)
    slope = min(0.0, (y[1] - y[0]) / (x[1] - x[0]))
    return float(f"{math.exp(np.interp(here, x, y) + slope * min(0.0, here - x[0])):.4g}")


@functools.cache
def _table() -> dict[str, dict[str, float]]:
    text = resources.files(__package__).joinpath("calibration.json").read_text(encoding="utf-8")
    return json.loads(text)  # type: ignore[no-any-return]
