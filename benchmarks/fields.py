"""Fields: the default call as the grid grows, and a nonlinear model beside its bracket."""

import json
import resource
import sys

import jax

import jaxnest as jn
from benchmarks.common import fresh, settings, shown, size, timed

KEY = jax.random.key(0)


def tables():
    rows = [["parameters", "true gain", "`eig`", "seconds, with compilation", "resident GB"]]
    yield rows + [fresh(__name__, x) for x in ((300,) if settings["quick"] else (1000, 10_000))]

    model = jn.models.diffusion()
    result = jn.design.eig(KEY, model, model.start, size(4096))
    bounds = jn.design.bracket(KEY, model, model.start, atol=0.12, max_seconds=size(60))
    yield [
        ["diffusion, 1,000 parameters", "`eig`", "lower bound", "upper bound"],
        ["six sensors in the left half", *map(shown, (result, bounds.lower, bounds.upper))],
    ]


if __name__ == "__main__":
    field = jn.models.gaussian_field(int(sys.argv[1]))
    seconds, gain = timed(jn.design.eig, KEY, field, field.start)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row = f"{int(sys.argv[1]):,}", f"{field.truth:.3f}", shown(gain), f"{seconds:.0f}"
    print(json.dumps([*row, f"{gigabytes:.1f}"]))
