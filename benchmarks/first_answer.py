"""The time to a first answer in a fresh process, beside plain `vmap`."""

import numpy as np

from benchmarks import first_call
from benchmarks.common import fresh, settings


def tables():
    rows = [["seconds", "first call", "second", "`vmap`", "first call over `vmap`"]]
    for name, (_, has_plain) in first_call.JOBS.items():
        runs = [
            [
                *fresh(first_call.__name__, name),
                fresh(first_call.__name__, name, "plain")[0] if has_plain else np.nan,
            ]
            for _ in range(1 if settings["quick"] else 2)
        ]
        times = first, _, plain = np.mean(runs, 0)
        cells = [*(f"{x:.2f}" for x in times), f"{first / plain:.1f}x"]
        rows.append([name, *("" if "nan" in cell else cell for cell in cells)])
    yield rows
