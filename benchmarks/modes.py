"""Whether the default call for a gain is ever confident about a mode that it misses."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import settings, size
from benchmarks.learned import GAINS, SENSORS
from tests import posteriors


def cases():
    """(name, one mode, experiment, design, gain)"""
    yield "a mirror symmetry", False, *posteriors.mirror()
    yield "two modes for a tenth of the outcomes", False, *posteriors.folded()
    yield "label switching", False, *posteriors.swapped()
    yield "aliased frequencies", False, *posteriors.aliased()
    yield "a ridge", False, *posteriors.ridge()
    for noise, gain in GAINS.items():
        model = jn.models.source_location(noise=noise)
        yield f"source location, noise {noise}", False, model, SENSORS, gain
    for name, model in {
        "two log-normals": jn.models.log_normals(),
        "pharmacokinetics": jn.models.pharmacokinetics(),
        "death process": jn.models.death_process(),
        "linear, 14 nats": jn.models.linear_gaussian(3, noise=0.01),
    }.items():
        yield name, True, model, model.start, model.truth
    yield "three choices of a delay", True, *posteriors.discounting()
    yield "a dominant nuisance", True, *posteriors.beside_a_nuisance(10.0)


def tables():
    keys, n = jax.random.split(jax.random.key(0), 2 if settings["quick"] else 100), size(4000)
    rows = [["model", "one mode", "gain", "mean estimate", "flagged", "missed and not flagged"]]
    for name, is_unimodal, experiment, design, gain in cases():
        problem = jn.design.problem(experiment, design)
        found = [jn.estimate(key, problem, n) for key in keys]
        low, high = np.array([x.interval() for x in found]).T
        reliable = np.array([x.reliable for x in found])
        shares = ~reliable, reliable & ~((low <= gain) & (gain <= high))
        means = f"{gain:.3f}", f"{np.mean([x.mean for x in found]):.3f}"
        rows.append(
            [name, "yes" if is_unimodal else "no", *means, *(f"{x.mean():.0%}" for x in shares)]
        )
    yield rows
