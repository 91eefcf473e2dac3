"""A short log of steps and changes of policy, which `play` writes and scoring reads."""

from typing import NamedTuple

import numpy as np

from ucbq_gym._compile import records
from ucbq_gym._types import Floats, Records

LOG_STEPS = 16384
MAX_EFFORT = 20_000_000  # about the multiplications of a twentieth of a second


class Log(NamedTuple):
    status: Records
    steps: Records
    changes: Records  # each takes effect after its step
    rows: Floats  # for a mixed policy, the probabilities of each change


def new_log(n_states: int, row_length: int) -> Log:
    # Several whole policies fit where they can, since scoring solves for eight at once.
    room = LOG_STEPS + n_states * (16 if n_states * max(row_length, 1) <= 200_000 else 1)
    index = np.int32(0)
    return Log(
        records(1, n_steps=0, n_changes=0, switches=0),
        records(
            LOG_STEPS,
            **dict.fromkeys(["reward", "regret", "next_regret"], 0.0),
            **dict.fromkeys(["state", "action", "next_state"], index),
            slot=np.int8(0),
            terminated=False,
            truncated=False,
        ),
        records(room, step=index, state=index, action=index),
        np.zeros((room, row_length)),
    )
