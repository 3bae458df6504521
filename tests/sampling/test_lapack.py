"""Batched LAPACK calls must not deadlock XLA's thread pool."""

import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, normal
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest._tracing.jaxprs import all_eqns
from jaxnest._tracing.lapack import in_small_batches

# XLA sizes its pool when it starts, so the cores are chosen before anything is imported.
ON_TWO_CORES = """
import os, runpy, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
runpy.run_path(sys.argv[1])[sys.argv[2]]()
"""


def quadratic(x, size):
    """1' (a I + 1 1')^-1 1 = size / (a + size), with a = 1 + x^2, found the long way."""
    root = jnp.linalg.cholesky((1 + x**2) * jnp.eye(size) + 1)
    return (solve_triangular(root, jnp.ones(size), lower=True) ** 2).sum()


def solved(x, size=24):
    """`x` again, from four factorisations that XLA is free to run side by side."""
    return x + sum(quadratic(x + i, size) - size / (1 + (x + i) ** 2 + size) for i in range(4))


def square(shift=1.0):
    return jn.Nested([jn.Stage(lambda key, _: solved(shift + normal(key)), jnp.square)])


def large_matrix():
    stage = jn.Stage(lambda key, _: jnp.sign(normal(key)), lambda x: quadratic(x, 99))
    assert_close(jn.estimate(KEY, jn.Nested([stage]), 4000).mean, 99 / 101)


def engine():
    assert_estimates(jn.estimate(KEY, square(), 20_000), 2, 0.03)
    assert_estimates(jn.run(KEY, square(), max_n=20_000), 2, 0.03)
    slope = jax.jit(jax.grad(lambda x: jn.estimate(KEY, square(x), 4000).mean))(1.0)
    assert slope == pytest.approx(2, abs=0.15)


def applications():
    chance = jn.risk.exceedance(KEY, normal, lambda key, y: solved(y), 0.0, atol=0.05)
    assert_estimates(chance, 0.5, 0.03)
    model = jn.design.Experiment(
        normal,
        lambda key, theta, x: x * theta + normal(key),
        lambda y, theta, x: norm.logpdf(y, x * solved(theta, 8)),
        norm.logpdf,
    )
    assert jn.design.update(KEY, model, 1.0, 2.0).mean == pytest.approx(1, abs=0.06)
    assert jn.design.choose(KEY, model, np.array([0.1, 0.3]), n=256).indices == [1]


def many_parameters():
    """Each outcome's Laplace fit, and that of its nuisance, factorises a Hessian."""
    size = 40
    model = jn.design.Experiment(
        lambda key: normal(key, (size,)),
        lambda key, theta, x: x * theta + normal(key, (size,)),
        lambda y, theta, x: norm.logpdf(y, x * theta).sum(),
        lambda theta: norm.logpdf(theta).sum(),
        nuisance=lambda key, theta: theta.at[1:].set(normal(key, (size - 1,))),
    )
    assert_estimates(jn.design.eig(KEY, model, 1.0, 2000), np.log(2) / 2, 0.08)


@pytest.mark.parametrize(
    "call",
    [
        large_matrix,
        *(pytest.param(x, marks=pytest.mark.long) for x in (engine, applications, many_parameters)),
    ],
)
def test_no_hang_on_two_cores(call):
    environment = os.environ | {"PYTHONPATH": str(pathlib.Path(__file__).parents[1])}
    command = [sys.executable, "-c", ON_TWO_CORES, __file__, call.__name__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "operation",
    [
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        jnp.linalg.eigvalsh,
        jnp.linalg.qr,
        jnp.linalg.svdvals,
        jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
    ],
)
def test_small_batches_give_the_same_values(operation):
    matrices = jnp.eye(20)[None, None] * jax.random.uniform(KEY, (7, 9, 1, 1), minval=1, maxval=2)
    whole = jax.vmap(jax.vmap(lambda a: operation(a + 0.1)))

    def parts(x):
        return in_small_batches(whole, x)

    assert_close(jax.jit(parts)(matrices), jax.jit(whole)(matrices))
    eqns = all_eqns(jax.make_jaxpr(parts)(matrices).jaxpr)
    names = {"cholesky", "lu", "triangular_solve", "eigh", "qr", "svd"}
    sizes = [eqn.invars[0].aval.size // 400 for eqn in eqns if eqn.primitive.name in names]
    assert 0 < max(sizes) * 20**3 < 200_000
