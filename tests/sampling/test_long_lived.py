"""A process that meets one model after another keeps a bounded amount of compiled code."""

import gc
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, keys, no_compilation, normal
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest._tracing import bounded
from jaxnest._trees import array_parts

MAPS = pathlib.Path("/proc/self/maps")
pytestmark = pytest.mark.skipif(not MAPS.exists(), reason="Only Linux lists its memory maps.")


def wide(size):
    outer = jn.Stage(lambda key, _: normal(key, (size,)).sum(), lambda _, mean: mean**2)
    return jn.Nested([outer, jn.Stage(lambda key, y: y + normal(key), lambda x: x)])


def gain(size):
    model = jn.design.Experiment(
        normal,
        lambda key, theta, x: theta * x + normal(key, x.shape),
        lambda y, theta, x: norm.logpdf(y, theta * x).sum(),
        norm.logpdf,
    )
    return jn.design.eig(KEY, model, np.ones(size, np.float32), 256)


CALLS = {
    "eig": gain,
    "run": lambda size: jn.run(KEY, wide(size), max_n=2048),
    "vmap": lambda size: jax.vmap(lambda key: jn.estimate(key, wide(size), 64))(keys(2)),
}


@pytest.fixture
def _frozen_heap():
    """Keeps collections to what the test makes. One over a worker's whole heap takes seconds."""
    gc.freeze()
    yield
    gc.unfreeze()


def count_maps():
    gc.collect()
    return MAPS.read_text().count("\n")


def test_a_design_of_a_new_shape_leaves_no_program_with_jax():
    array_parts(np.ones(3))
    with no_compilation():
        assert array_parts(np.ones((7, 13)))[0].dtype == np.float32


@pytest.mark.long
@pytest.mark.usefixtures("_frozen_heap")
@pytest.mark.parametrize("name", CALLS)
def test_the_memory_maps_level_off_and_the_users_code_is_kept(name, monkeypatch):
    own = jax.jit(lambda x: jnp.sin(x) + 1)
    own(1.0)
    monkeypatch.setattr(bounded, "_PROGRAMS", bounded.Cache(10**9, lambda program: program[1]))
    counts = []
    for size in 11, 12:
        CALLS[name](size)
        counts.append(count_maps())
    monkeypatch.setattr(bounded._PROGRAMS, "_size", 1)
    for size in 13, 14:
        CALLS[name](size)
        counts.append(count_maps())
    assert counts[3] - counts[2] < (counts[1] - counts[0]) / 5, counts
    with no_compilation():
        own(1.0)
