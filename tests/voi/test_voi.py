"""Value of information, from tables and from models."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, assert_close, assert_estimates

import jaxnest as jn
from jaxnest import voi
from jaxnest.voi import _ordering

ROWS = 10_001
RNG = np.random.default_rng(np.asarray(jax.random.key_data(KEY)))
P1, P2, NOISE = RNG.normal([1, 0, 0], [1, 2, 1], (ROWS, 3)).T
BENEFITS = np.column_stack([P1 - P2, np.zeros(ROWS)])


def algorithm_1(fn, x, y, rows=None, depth=0):
    """Equation 2 of the paper as a recursion, with each cell weighted by its size."""

    def term(rows):
        return len(rows) * fn(x[rows].mean(0)) / len(x)

    if rows is None:
        rows = np.arange(len(x))
        return term(rows) + algorithm_1(fn, x, y, rows)
    if len(rows) == 1:
        return 0
    middle = (len(rows) + 1) // 2
    by_value = np.split(rows[np.argsort(y[rows, depth % y.shape[1]], kind="stable")], [middle])
    below = sum(term(half) + algorithm_1(fn, x, y, np.sort(half), depth + 1) for half in by_value)
    return below - sum(map(term, np.split(rows, [middle])))


@pytest.mark.parametrize(("rows", "columns"), [(64, 1), (4777, 3)])
def test_the_sparse_grid_is_algorithm_1(rows, columns):
    y = RNG.normal(size=(rows, columns)).round(1)  # with ties
    x = y[:, :1] + RNG.normal(size=(rows, 2))
    result = jax.jit(lambda x, y: voi.sparse_grid(jnp.max, x, y, shuffle=False, groups=0))(x, y)
    assert_close(result.mean, algorithm_1(np.max, x, y))
    assert not result.unbiased


def test_the_radix_sort_is_a_stable_argsort():
    awkward = [0.0, -0.0, np.inf, -np.inf, 1e30, -1e30, 1e-30, -1e-30]
    column = np.concatenate([P2, P1.round(1), np.tile(awkward, 9)]).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(_ordering.argsort)(column), column.argsort(kind="stable"))


def test_the_single_level_estimator():
    x, y = P1[:256] - P2[:256], P2[:256]
    expected = (x[np.argsort(y)].reshape(16, 16).mean(1) ** 2).mean()
    assert_close(voi.single_level(jnp.square, x, y).mean, expected)


@pytest.mark.parametrize("method", ["regression", "sparse_grid"])
@pytest.mark.long
def test_awkward_tables(method):
    def value(inputs, benefits=BENEFITS):
        return voi.evppi(benefits, inputs, method=method)

    assert_estimates(value(P1), 0.08332, 0.03)
    assert_estimates(value(P2), 0.39559, 0.03)
    assert_estimates(value(NOISE), 0, 0.03)
    assert_estimates(value(np.column_stack([P2, NOISE])), 0.39559, 0.04)
    assert value(np.column_stack([P2, np.ones(ROWS), P2])).mean == value(P2).mean
    assert value(np.ones(ROWS)).mean == 0
    assert_estimates(value(P2 > 0), (4 / np.sqrt(2 * np.pi) - 1) / 2, 0.03)
    by_benefit = np.argsort(BENEFITS[:, 0])
    assert_estimates(value(P2[by_benefit], BENEFITS[by_benefit]), 0.39559, 0.03)
    large = 1e6 + 1e5 * NOISE[:, None] + 100 * BENEFITS
    assert_close(value(1e9 + P2, jnp.asarray(large)).mean / 100, value(P2).mean, 2e-3)
    many = RNG.normal(size=(100, 30))
    assert "too many inputs" in str(value(many, BENEFITS[:100]))


def test_regression_finds_interactions_and_ignores_many_useless_inputs():
    product = np.column_stack([(P1 - 1) * P2 + NOISE, np.zeros(ROWS), np.full(ROWS, -50)])
    assert_estimates(voi.evppi(product, np.column_stack([P1, P2])), 2 / np.pi, 0.03)
    result = voi.evppi(BENEFITS, np.column_stack([RNG.normal(size=(ROWS, 14)), P2]))
    assert_estimates(result, 0.39559, 0.02)
    assert result.reliable
    assert "consistent, not unbiased" in str(result)


def test_regression_finds_jumps():
    study = jn.models.noisy_signs(7, 0.7)
    assert_estimates(voi.evppi(*study.table(KEY, 60_000)), study.truth, 0.003)


def test_what_analysts_do_next():
    effects = pd.DataFrame({"new": P1, "old": 0.0})
    costs = pd.DataFrame({"new": 20_000 * P2, "old": 0})
    benefits = voi.net_benefit(costs, effects, [0, 20_000])
    assert_estimates(voi.evpi(benefits[1]), 20_000 * 0.47981, 250)
    assert voi.evpi(benefits).mean.shape == (2,)
    ranking = voi.rank(benefits[1], pd.DataFrame({"noise": NOISE, "effect": P1, "cost": P2}))
    assert list(ranking) == ["cost", "effect", "noise"]
    curve = voi.evsi_curve(BENEFITS, {size: P2 + 4 * NOISE / size**0.5 for size in (400, 4)})
    assert list(curve) == [4, 400]
    assert_estimates(curve[4], 0.19964, 0.02)


@pytest.mark.long
def test_wound_dressings():
    study = jn.models.wound_dressings(500)
    benefits, summaries = study.table(KEY, 40_000)
    assert_estimates(voi.evpi(benefits), 173.3, 2)
    assert_estimates(voi.evsi(benefits, summaries), 89.3, 2)
    assert_estimates(jn.estimate(KEY, study.problem(), 3000), 89.3, 2)
    three_arms = jn.models.wound_dressings(200, arms=3).problem(by_likelihood=True, current=3)
    assert_estimates(jn.estimate(KEY, three_arms, 20_000), 38.9, 1.5)


def test_problem_1_and_large_offsets_from_a_model():
    study = jn.models.noisy_signs(7, 0.7)
    assert study.truth + 0.5 == pytest.approx(0.873964, abs=1e-6)
    problem = voi.problem(
        study.prior,
        lambda heads: 1e6 + 100 * study.net_benefit(heads),
        study.observe,
        posterior=study.posterior,
        current=0,
    )
    assert_estimates(jn.estimate(KEY, problem, 50_000), 100 * study.truth, 0.4)


def _frame(**changes):
    return pd.DataFrame({"a": P1[:60], "b": P2[:60]} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: voi.evppi(BENEFITS, P1[:99]), "10,001 rows but inputs has 99"),
        (
            lambda: voi.evpi(_frame(b=np.where(np.arange(60) == 7, np.nan, 1))),
            "missing value in row 7, column 'b'",
        ),
        (
            lambda: voi.evpi(_frame(b=pd.array([None] + [1] * 59, "Int64"))),
            "missing value in row 0, column 'b'",
        ),
        (lambda: voi.evpi(np.ma.masked_greater(BENEFITS, 5)), "missing value"),
        (lambda: voi.evppi(_frame(), _frame(b="low")), "inputs column 'b' holds text"),
        (lambda: voi.evppi(_frame(), _frame().iloc[::-1]), "different row indexes"),
        (lambda: voi.evpi(P1), "single option"),
        (lambda: voi.evpi(BENEFITS[:1]), "too few rows"),
        (lambda: voi.evppi(BENEFITS[:20], P1[:20]), "too few rows"),
        (lambda: voi.evppi(BENEFITS, P1, method="gam"), "method must be one of"),
        (
            lambda: voi.problem(jax.random.normal, lambda t: t, lambda k, t: t),
            "either posterior or log_likelihood",
        ),
        (
            lambda: voi.problem(jax.random.normal, lambda t: t, lambda k, t: t, posterior=max),
            "two or more options",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.long
def test_too_many_inputs_are_told_the_rows_that_they_need():
    inputs = np.random.default_rng(0).normal(size=(1000, 60))
    gains = np.column_stack([1e5 * inputs[:, 0], np.zeros(1000)])
    (reason,) = jn.voi.evppi(gains, inputs).reasons
    assert "Use at most 50 inputs, or 1,200 rows" in reason
