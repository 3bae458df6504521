"""Counts in what XLA compiles for a T4. `make test-gpu` runs this, and needs no GPU.

Each limit is a little above today's count, which docs/benchmarks/gpu.md has. The counts are of
whole calls, so they grow with the draws that a replicate makes.
"""

import jax
import jax.numpy as jnp
import pytest

from benchmarks.compiled import examined, turns
from benchmarks.gpu import cards, cases, program


@pytest.mark.parametrize(
    ("case", "launches", "gigabytes", "waits"),
    [
        (cases.optimize, 163, 0.0098, 2.11),
        (cases.sine, 45_300, 435, 1090),
        (cases.replicates, 1850, 22.3, 64),
        (cases.sine_gradient, 49_200, 615, 1090),
        (cases.basket_put, 59_200, 660, 1400),
        (cases.wide_gradient, 88_000, 1070, 3700),
        (cases.drug, 18_000, 270, 170),
        (cases.learned, 220_000, 280, 2150),
        (cases.sparse_grid, 1340, 9.3, 20),
        (cases.variance, 16_600, 278, 170),
        (cases.population, 243_000, 1380, 1410),
        (cases.field, 1_045_000, 2650, 19_900),
        (cases.weight_check, 123, 0.101, 6),
        (cases.sequential, 555, 5, 4.1),
        (cases.update, 2130, 0.052, 150),
        (cases.choose, 51, 0.15, 4),
        (cases.risk, 10, 0.0035, 2),
        (cases.stopping_value, 358, 0.67, 2),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_counts(case, launches, gigabytes, waits):
    body, memory, _ = examined(case(), cards.T4)
    assert body.total(lambda x: len(x.kernels)) <= launches
    assert body.total(lambda x: x.bytes) <= gigabytes * 1e9
    assert body.all_waits() <= waits
    assert memory < 4e9
    assert not [k.name for x in body.walk() for k in x.kernels if k.collides]
    if case is cases.sine:
        assert turns(body, cases.lanes_of_sine())[-1][1] <= 64


def test_the_reader_sees_what_it_counts():
    def fn(key, x, index):
        def turn(x):
            return x.at[index].add(jnp.sin(x))

        return jax.lax.while_loop(
            lambda x: x[0] < 9, turn, jax.lax.fori_loop(0, 7, lambda i, x: x * 2 + i, x)
        )

    x = jnp.zeros(2**20)
    counted, loop = program.read(cards.compiled_for(cards.T4, fn, x, x.astype(int))[0]).inner
    assert (counted.runs, counted.waits, loop.waits) == (7, 0, 2)
    assert counted.bytes == pytest.approx(2 * x.nbytes, 1e-3)
    assert any(kernel.collides for kernel in loop.kernels)
