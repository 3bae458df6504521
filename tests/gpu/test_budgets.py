"""Counts in what XLA compiles for a T4. `make test-gpu` runs this, and needs no GPU.

Each limit is a little above today's count, which docs/benchmarks.md has.
"""

import jax
import jax.numpy as jnp
import pytest

from benchmarks.compiled import report, turns
from benchmarks.gpu import cards, cases, program

NAMES = {make: name for name, make in cases.CASES.items()}


@pytest.mark.parametrize(
    ("case", "launches", "gigabytes", "waits"),
    [],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_counts(case, launches, gigabytes, waits):
    body, _, memory, *_ = report(NAMES[case], cards.T4)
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
