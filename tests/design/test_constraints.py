"""The ready-made constraints: their projections, and the optima that they lead to."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import posteriors
import pytest
from helpers import KEY, SEED, assert_estimates
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize as solvers

from jaxnest.design import Budget, Ordered, Whole, optimize
from jaxnest.design._optimization.constraints import Constraints

PRICES, SIGNALS = np.float32([1, 2, 4]), np.float32([1.0, 0.5, 2.0])
LOW, HIGH = np.float32([0, 3, 0.5]), np.float32([9, 5, 7.5])
ARMS = posteriors.noisy(
    lambda theta, n: SIGNALS * jnp.sqrt(n) * theta, 1.0, *posteriors.standard(3)
)


def _compiled(*rules):
    limits = Constraints.of(jnp.ones(3), (LOW, HIGH), None, lambda x: x, rules)
    return jax.jit(
        lambda x: [y := limits.apply(x), *(limits.rounded(y, k) for k in (0.1, 0.5, 0.9))]
    )


SLACKS = {
    "ordered": (Ordered(2), lambda x: np.diff(x) - 2),
    "budget": (Budget(17, PRICES), lambda x: 17 - PRICES @ x),
}
CASES = {name: (_compiled(x), _compiled(x, Whole()), slack) for name, (x, slack) in SLACKS.items()}


@pytest.mark.parametrize("name", CASES)
@given(st.lists(st.floats(-5, 15, width=32), min_size=3, max_size=3))
def test_projections_are_nearest_and_roundings_feasible(name, x):
    (plain, whole, slack), x = CASES[name], np.float32(x)
    nearest = solvers.minimize(
        lambda y: ((y - x) ** 2).sum(),
        np.array([1.0, 3.5, 6]),
        bounds=np.stack([LOW, HIGH], 1).astype(float),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-10,
    )
    np.testing.assert_allclose(plain(x)[0], nearest.x, atol=2e-3)
    for y in np.array(whole(x)[1:]):
        assert (y == np.round(y)).all()
        assert np.all(slack(y) >= 0)
        assert ((y >= LOW) & (y <= HIGH)).all()


def gain(subjects):
    return np.log1p(SIGNALS**2 * np.asarray(subjects)).sum() / 2


@pytest.mark.optimised
@pytest.mark.long
def test_whole_subjects_within_a_budget_and_less_a_cost():
    found = optimize(
        KEY,
        ARMS,
        np.full(3, 4.0),
        steps=150,
        final_n=2**15,
        bounds=(1, None),
        constraints=[Budget(40, PRICES), Whole()],
        cost=lambda n: 0.05 * n[2],
    )
    feasible = (x for x in itertools.product(range(1, 35), repeat=3) if PRICES @ x <= 40)
    best = max(gain(x) - 0.05 * x[2] for x in feasible)
    assert (found.design == np.round(found.design)).all()
    assert PRICES @ found.design <= 40
    assert gain(found.design) - found.cost > best - 0.015
    assert_estimates(found.estimate, gain(found.design), 0.02)


@pytest.mark.optimised
@pytest.mark.long
def test_the_default_optimiser_moves_along_a_projection():
    def projection(n):
        return 0.1 + optax.projections.projection_simplex(n - 0.1, 5.7)

    found = optimize(KEY, ARMS, np.full(3, 2.0), steps=150, final_n=1024, projection=projection)
    assert gain(found.design) > gain([2.575, 0.1, 3.325]) - 0.01


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"constraints": Ordered(3), "bounds": (0, 5)}, ValueError, "do not fit within bounds"),
        ({"constraints": Budget(2), "bounds": (1, 5)}, ValueError, "cost 3, and total is 2"),
        ({"constraints": Budget(2, [1, 2])}, ValueError, "prices has the shape"),
        ({"constraints": Whole(at="n")}, ValueError, "at must be one of"),
        ({"constraints": [Ordered(), Budget(9)]}, ValueError, "one Ordered or one Budget"),
        ({"constraints": [sorted]}, TypeError, "must hold Ordered"),
        ({"constraints": np.ones(3)}, TypeError, "must hold Ordered"),
        ({"constraints": Whole(at=np.arange(2))}, ValueError, "at must be one of"),
        ({"bounds": ({"n": 0}, 1)}, TypeError, "Each of bounds must be"),
        ({"average": np.ones(2)}, ValueError, "average must be one number"),
        ({"search": np.ones(2)}, ValueError, "search must be one of"),
        ({"starts": 3.0}, TypeError, "starts must be a list"),
        ({"cost": lambda n: n}, ValueError, "cost must return a scalar"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        optimize(KEY, ARMS, np.ones(3), steps=1, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Budget(np.ones((6, 1))), ValueError, r"total must be one number.*total, prices"),
        (lambda: Budget(None), TypeError, "total must be a number"),
        (lambda: Budget(3, "cheap"), TypeError, "prices must be numbers"),
        (lambda: Budget(3, {"a": 1}), TypeError, "prices must be numbers"),
        (lambda: Budget(3, [[1], [1, 2]]), ValueError, "prices must be numbers"),
        (lambda: Budget(3, [1, 0]), ValueError, "must be positive"),
        (lambda: Ordered(np.ones(3)), ValueError, "spacing must be one number.*projection"),
        (lambda: Ordered("1"), TypeError, "spacing must be a number"),
    ],
)
def test_bad_arguments_of_a_constraint(call, error, message):
    with pytest.raises(error, match=message):
        call()


def on_simplex(x):
    return optax.projections.projection_simplex(x, 6.0)


@pytest.mark.parametrize(
    ("size", "projection", "bounds", "rules", "miss"),
    [
        (3, on_simplex, (0.5, 3), (), lambda x: x.sum() / 6 - 1),
        (50, on_simplex, (0.11, None), (), lambda x: x.sum() / 6 - 1),
        (3, lambda x: x / jnp.linalg.norm(x), (0.4, 1), (), lambda x: x @ x - 1),
        (3, on_simplex, (0, 6), Ordered(1.5), lambda x: x.sum() / 6 - 1),
    ],
    ids=["sum", "nearly all at a bound", "sphere", "ordered"],
)
def test_a_projection_holds_together_with_bounds(size, projection, bounds, rules, miss, caplog):
    limits = Constraints.of(jnp.ones(size), bounds, projection, lambda x: x, rules)
    starts = np.random.default_rng(SEED).exponential(3, (20, size)).astype(np.float32)
    for x in np.asarray(jax.jit(jax.vmap(limits.apply))(starts)):
        assert abs(miss(x)) < 2e-5
        assert ((limits.low <= x) & (x <= limits.high)).all()
        limits.warn_if_missed(x)
    assert not caplog.text


@pytest.mark.long
def test_the_optimum_meets_its_projection_or_says_that_it_cannot(caplog):
    def best(low):
        options = {"steps": 60, "final_n": 1024, "proposal": "prior", "search": "local"}
        return optimize(
            KEY, ARMS, np.full(3, 2.5), bounds=(low, 9), projection=on_simplex, **options
        )

    design = best(1).design
    assert abs(design.sum() - 6) < 1e-5
    assert gain(design) > gain([2.125, 1, 2.875]) - 0.02
    assert "projection" not in caplog.text
    best(2.5)
    assert "projection still moves it" in caplog.text
