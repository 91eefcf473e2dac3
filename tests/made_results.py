"""Results made from given totals, so that tests of tables and figures need no runs."""

import numpy as np

from ucbq_gym.regret.result import MEASURES
from ucbq_gym.studies.results import Results

STEPS = [1, 10, 50, 90, 100]


def records(totals, measure="exact", env="E", gamma=0.9, curves=None, sweeps=None, **env_config):
    """A run for each of each agent's totals. ``curves`` adds others, the same in each run."""
    metric, shares = MEASURES[measure][0], np.array(STEPS) / STEPS[-1]
    return [
        {
            "config": {
                "env": {"label": env, **env_config},
                "agent": {"label": agent, "name": "A", "options": {}, "used": {"rate": 0.125}}
                | ({"sweep": sweeps[agent]} if agent in (sweeps or {}) else {}),
                "gamma": gamma,
                "seed": seed,
                "steps": STEPS[-1],
                "measure": measure,
            },
            "steps": STEPS,
            "curves": {"reward": STEPS, metric: list(total * shares), **(curves or {})},
            "seconds": 1.0,
            "compiled": True,
            "memory_bytes": 80,
            "diagnostics": {},
            "versions": {"python": "3"},
        }
        for agent, each in totals.items()
        for seed, total in enumerate(each)
    ]


def results(totals, measure="exact", **options):
    return Results(records(totals, measure, **options), measure)
