"""The time to a first answer in a fresh process, beside an earlier commit and plain `vmap`."""

import json
import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import first_call
from benchmarks.common import settings

ROOT = pathlib.Path(__file__).parents[1]
EARLIER = "400c729"  # release 0.2, whose draws are all independent


def fresh(library, name, *plain):
    """The seconds of a first and a second call."""
    environment = os.environ | {"PYTHONPATH": str(library), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, first_call.__file__, name, *plain]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def tables():
    rows = [["seconds", "first call", "second", EARLIER, "its second", "`vmap`"]]
    rows[0] += [f"over {EARLIER}", "over `vmap` (aim 1.5x)"]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", EARLIER, "jaxnest"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name, (_, has_plain) in first_call.JOBS.items():
            runs = [
                [
                    *fresh(ROOT, name),
                    *fresh(earlier, name),
                    fresh(ROOT, name, "plain")[0] if has_plain else np.nan,
                ]
                for _ in range(1 if settings["quick"] else 2)
            ]
            times = now, _, before, _, plain = np.mean(runs, 0)
            cells = [*(f"{x:.2f}" for x in times), f"{now / before:.2f}x", f"{now / plain:.1f}x"]
            rows.append([name, *("" if "nan" in cell else cell for cell in cells)])
    yield rows
