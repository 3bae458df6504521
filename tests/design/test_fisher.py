"""`fisher`, `Linearised`, efficiencies, and the searches that begin on the linearised objective."""

import dataclasses

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, normal
from jax.scipy.stats import binom, norm, poisson
from jax.scipy.stats import t as student
from regressions import GRID, decayed, gain_of_one_reading, iterated, on_host, regression
from scipy import stats

import jaxnest as jn
from jaxnest import design
from jaxnest.design import Linearised, fisher

long = pytest.mark.long
ROWS = np.float32([[1, 0.5], [1, -2], [1, -2]])
THETA = np.float32([0.3, -0.4])


def with_noise(simulate, log_likelihood):
    """A model of two parameters, whose outcome depends on `design @ theta`."""
    return dataclasses.replace(
        regression(None, None, (2,)),
        simulate=lambda key, theta, x: simulate(key, x @ theta),
        log_likelihood=lambda y, theta, x: log_likelihood(y, x @ theta).sum(),
    )


def chance(eta):
    return 0.1 + 0.8 * jax.nn.sigmoid(eta)


# Each model, the information about its linear predictor, and the tolerance.
FAMILIES = {
    "normal": (
        regression(lambda theta, x: jnp.exp(x @ theta), lambda mean: 0.5 * mean, (2,)),
        lambda eta: 6 + 0 * eta,
        1e-4,
    ),
    "rare counts": (
        with_noise(
            lambda key, eta: jax.random.poisson(key, jnp.exp(eta - 12)),
            lambda y, eta: poisson.logpmf(y, jnp.exp(eta - 12)),
        ),
        lambda eta: jnp.exp(eta - 12),
        1e-3,
    ),
    "logistic": (
        with_noise(
            lambda key, eta: jax.random.bernoulli(key, jax.nn.sigmoid(eta)),
            lambda y, eta: jax.nn.log_sigmoid(jnp.where(y, eta, -eta)),
        ),
        lambda eta: jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta),
        1e-4,
    ),
    "lapses": (
        with_noise(
            lambda key, eta: jax.random.bernoulli(key, chance(eta)[None], (5, 3)).sum(0),
            lambda y, eta: binom.logpmf(y, 5, chance(eta)),
        ),
        lambda eta: 5 * jax.vmap(jax.grad(chance))(eta) ** 2 / chance(eta) / (1 - chance(eta)),
        0.06,
    ),
    "Student": (
        with_noise(
            lambda key, eta: eta + jax.random.t(key, 3, (3,)),
            lambda y, eta: student.logpdf(y, 3, eta),
        ),
        lambda eta: 4 / 6 + 0 * eta,
        0.06,
    ),
}


@pytest.mark.parametrize(
    "name", [x if x in ("normal", "logistic") else pytest.param(x, marks=long) for x in FAMILIES]
)
def test_the_matrix_and_its_gradient_under_jit(name):
    model, weight, tolerance = FAMILIES[name]

    def with_gradient(matrix):
        return jax.jit(lambda x: (matrix(x), jax.grad(lambda x: jnp.trace(matrix(x)))(x)))(ROWS)

    found = with_gradient(lambda x: fisher(KEY, model, x, THETA, n=2**16))
    truth = with_gradient(lambda x: x.T * weight(x @ THETA)[None] @ x)
    for a, b in zip(found, truth, strict=True):
        assert abs(a - b).max() < tolerance * abs(b).max(), (a, b)


@long
def test_the_matrix_of_a_diffrax_solve_in_awkward_units():
    model = dataclasses.replace(
        regression(lambda theta, x: 1e6 * decayed(theta["rate"], x), 1e3),
        prior=lambda key: {"rate": 1e-8 * jnp.exp(normal(key))},
        log_prior=None,
    )
    found = fisher(KEY, model, jnp.array([1e9, 1e9]), {"rate": 1e-9})
    np.testing.assert_allclose(found, [[2 * (1e3 * 1e9 / np.e) ** 2]], 0.005)


@long
def test_differences_under_a_vague_prior_and_near_its_end():
    vague = regression(lambda t, x: x * on_host(np.exp, 30 * t), 1.0)
    np.testing.assert_allclose(fisher(KEY, vague, 1.0, 0.0), 900, 0.01)
    bounded = dataclasses.replace(
        regression(lambda t, x: x * on_host(np.sqrt, 1 - t), 1.0),
        prior=jax.random.uniform,
        log_prior=jax.scipy.stats.uniform.logpdf,
    )
    np.testing.assert_allclose(fisher(KEY, bounded, 1.0, 0.99), 25, 0.01)


@long
def test_censored_counts_are_not_taken_for_a_poisson_regression():
    def log_likelihood(y, theta, x):
        below = poisson.logpmf(jnp.arange(4), x * jnp.exp(theta))
        return jnp.append(below, jnp.log1p(-jnp.exp(below).sum()))[y]

    model = dataclasses.replace(
        regression(None, None),
        simulate=lambda key, theta, x: jnp.minimum(jax.random.poisson(key, x * jnp.exp(theta)), 4),
        log_likelihood=log_likelihood,
    )
    values, scores = jax.vmap(jax.value_and_grad(log_likelihood, 1), (0, None, None))(
        jnp.arange(5), 1.4, 1.0
    )
    np.testing.assert_allclose(
        fisher(KEY, model, 1.0, 1.4, n=2**16), jnp.exp(values) @ scores**2, 0.05
    )


@long
def test_a_spread_inside_simulate_has_its_information():
    def mean(theta, effect, x):
        return x * (theta[0] + jnp.exp(theta[1]) * effect)

    study = design.Experiment.population(
        prior=lambda key: normal(key, (2,)),
        individual=lambda key, _: normal(key),
        log_individual=lambda effect, _: norm.logpdf(effect),
        simulate=lambda key, *args: mean(*args) + normal(key),
        log_likelihood=lambda y, *args: norm.logpdf(y, mean(*args)),
        subjects=10,
    )
    assert_close(fisher(KEY, study, 2.0, jnp.zeros(2)), 10 * np.diag([0.8, 2 * 0.8**2]), 1e-3)


@long
def test_warfarin_has_the_relative_standard_errors_of_poped():
    typical = np.log(np.float32([0.15, 8, 1, 0.07, 0.02, 0.6, 0.01]))

    def mean(effects, times):
        clearance, volume, ka = effects
        k = clearance / volume
        return 70 * ka / (volume * (ka - k)) * (jnp.exp(-k * times) - jnp.exp(-ka * times))

    def simulate(key, theta, effects, times):
        return mean(effects, times) * (1 + jnp.exp(theta[6] / 2) * normal(key, times.shape))

    def spread(theta):
        return jnp.exp(theta[3:6] / 2)

    study = design.Experiment.population(
        prior=lambda key: typical + 0.3 * normal(key, (7,)),
        individual=lambda key, theta: jnp.exp(theta[:3] + spread(theta) * normal(key, (3,))),
        log_individual=lambda b, t: (norm.logpdf(jnp.log(b), t[:3], spread(t)) - jnp.log(b)).sum(),
        simulate=simulate,
        log_likelihood=lambda y, t, b, x: norm.logpdf(
            y, mean(b, x), mean(b, x) * jnp.exp(t[6] / 2)
        ).sum(),
        subjects=(12, 20),
    )
    times = np.tile(jn.models.warfarin().start, (2, 1))
    errors = np.sqrt(np.diag(np.linalg.inv(fisher(KEY, study, times, typical))))
    np.testing.assert_allclose(100 * errors, [4.7, 2.8, 13.9, 25.6, 30.3, 25.8, 11.2], 0.02)


@long
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_the_linearised_objective_is_exact_on_every_kind_of_linear_model(kind):
    model = kinds.KINDS[kind]()
    # The priors of draws and of a posterior have errors of their own.
    error = 0.02 if kind in ("draws", "posterior", "no likelihood") else 1e-4
    result = design.utility(KEY, model, 1.0, objective=Linearised())
    assert result.reliable
    assert not result.unbiased
    assert "approximation" in str(result)
    assert_estimates(result, kinds.gain(1), 0.01, truth_error=error)
    report = design.precision(KEY, model, 1.0, target=kinds.first, objective=Linearised())
    assert abs(report.after - kinds.HALF) < 5 * error
    assert "approximation" in str(report)


@long
@pytest.mark.parametrize(
    ("objective", "truth"),
    [
        (design.Variance(kinds.first), 0.5),
        (design.Information(lambda theta: 1e-9 * theta[0]), np.log(2) / 2),
        (design.Prediction(np.ones(1, np.float32)), np.log(4 / 3) / 2),
        (kinds.OBJECTIVES["`Decision`"], stats.norm.pdf(0) * 0.5**0.5),
        (kinds.SquaredError(), 0.5),
    ],
)
def test_every_objective_is_exact_on_a_linear_model(objective, truth):
    result = design.utility(KEY, kinds.plain(), 1.0, 4096, objective=Linearised(objective))
    assert_estimates(result, truth, 0.02, truth_error=0.003)


@long
def test_the_searches_take_a_linearised_objective():
    model, objective = kinds.population(), Linearised()
    slope = design.utility_gradient(KEY, model, 1.0, 256, objective=objective)
    assert_close(slope.mean, 0.5, 1e-3)
    assert (
        design.optimize(KEY, model, 0.5, steps=64, bounds=(0, 1), objective=objective).design > 0.99
    )
    choice = design.choose(KEY, model, np.float32([0.5, 2, 1]), size=2, objective=objective)
    assert sorted(choice.indices) == [1, 2]
    assert_close(choice.estimate.mean, np.log(6) / 2, 1e-3)


@long
@pytest.mark.parametrize("objective", [None, Linearised(), design.Variance()])
def test_efficiency_is_the_share_of_the_runs(objective):
    candidates = np.float32([1, 2, 0, 2**0.5])
    found = design.compare(KEY, kinds.plain(), candidates, 2**14, objective=objective)
    np.testing.assert_allclose(found.efficiency, candidates**2 / 4, atol=0.03)


def aliased(theta, x):
    """A wave that is ever steeper and fainter as `x` grows."""
    return iterated(jnp.sin(x * theta) / jnp.sqrt(x))


@long
def test_the_default_search_is_not_misled():
    model, options = regression(aliased, 0.2), {"steps": 64, "bounds": (0.2, 8)}
    assert design.optimize(KEY, model, 3.0, objective=Linearised(), **options).design > 5

    def truth(x):
        return gain_of_one_reading(np.sin(x * GRID) / x**0.5, 0.2)

    best = design.optimize(KEY, model, 3.0, final_n=1024, **options)
    assert truth(float(best.design)) > max(map(truth, np.linspace(0.4, 1.4, 6))) - 0.03


@long
def test_a_solver_is_searched_on_the_linearised_objective_and_finished_on_the_true_one():
    model = regression(lambda t, x: iterated(jnp.exp(-jnp.exp(0.1 * t) * x)), 0.002)
    best = design.optimize(KEY, model, 3.0, steps=100, bounds=(0, 5), starts=[0.1])
    assert abs(best.design - 1) < 0.05
    assert best.estimate.unbiased
    truth = gain_of_one_reading(np.exp(-np.exp(0.1 * GRID) * float(best.design)), 0.002)
    assert_estimates(best.estimate, truth, 0.005)
    assert best.history.gain.shape == best.history.design.shape == (100,)
    assert best.design in best.candidates
    assert best.history.gain[60:90].std() < 0.01  # the linearised steps have little noise


@long
def test_choose_ranks_many_precise_candidates_by_the_linearised_objective():
    model = regression(lambda t, x: jnp.array([t[0], t[1] * x * jnp.exp(-x)]), 1e-3, (2,))
    choice = design.choose(KEY, model, np.linspace(0.25, 10, 40, dtype=np.float32), n=1024)
    assert choice.design == 1
    assert_estimates(choice.estimate, np.log(1e6) - 1, 0.02)


def discrete():
    return dataclasses.replace(
        kinds.plain(), prior=lambda key: jax.random.bernoulli(key, 0.5, (1,)), log_prior=None
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Linearised("gain"), "objective must be an Objective"),
        (lambda: Linearised(Linearised()), "not linearised"),
        (lambda: fisher(KEY, kinds.plain(), 1.0, THETA), "theta"),
        (lambda: fisher(KEY, discrete(), 1.0, np.array([True])), "floats"),
        (lambda: design.utility(KEY, discrete(), 1.0, objective=Linearised()), "continuous"),
        (
            lambda: design.utility(
                KEY, kinds.plain(), 1.0, objective=Linearised(), proposal="prior"
            ),
            "Leave out proposal",
        ),
        (
            lambda: design.precision(KEY, kinds.plain(), 1.0, objective=design.Variance()),
            "Give target",
        ),
        (
            lambda: design.fit_policy(KEY, kinds.plain(), 1.0, rounds=2, objective=Linearised()),
            "objective itself",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@long
def test_a_linearised_search_checks_a_population_on_single_subjects():
    """The quadrature of a whole study took minutes to check, and seemed to jump."""
    study = jn.models.warfarin()
    options = {"bounds": study.bounds, "objective": design.Linearised(), "search": "local"}
    best = design.optimize(KEY, study, study.start, steps=100, **options)
    assert best.estimate.mean > 5.13  # PopED's start has 5.11
    assert "jumps" not in " ".join(best.estimate.reasons)
