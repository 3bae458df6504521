"""Where a subject's points lie, and the solves that the thetas of a population share."""

import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import populations
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal
from jax.scipy.stats import norm, poisson
from populations import decay, growth, growth_gain, growth_precision
from regressions import iterated, on_host

import jaxnest as jn
from jaxnest import design
from jaxnest._inference.laplace.newton import Normal
from jaxnest._inference.linearisation.bend import Bend
from jaxnest._inference.population.lattice import PlacedLattice
from jaxnest._inference.population.subject import SubjectPosterior
from jaxnest._tracing.rewriting import hoisted
from jaxnest._tracing.traced import trace
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._model import subjects
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._model.population import cohort_of

long = pytest.mark.long
TIMES = jnp.array([0.0, 1, 1])
STANDARD = Normal(jnp.zeros(2), jnp.eye(2), jnp.eye(2))


def looped(rate, time):
    return iterated(jnp.exp(-rate * time))


def log_shoulder(z):
    """A density that is normal but for a fifth of its mass, which reaches far along one axis."""
    parts = 0.8 * norm.pdf(z[1]) + 0.2 * norm.pdf(z[1], 5, 3)
    return norm.logpdf(z[0]) + jnp.log(parts)


def integrals(placement):
    def one(key):
        offsets, log_q = placement.offsets(jax.random.uniform(key, (2,)), [8])
        return jnp.exp(jax.vmap(lambda x: log_shoulder(placement.at(x)))(offsets) - log_q).mean()

    return np.asarray(jax.jit(jax.vmap(one))(keys(2**15)), float)


def test_a_stretch_tames_the_weights_on_a_shoulder():
    stretched = PlacedLattice(STANDARD).stretched(log_shoulder)
    assert np.array_equal(stretched.stretch > 0.1, [[False, True], [False, False]])
    assert integrals(stretched).max() < integrals(PlacedLattice(STANDARD)).max() / 2


def test_a_stretched_and_bent_lattice_is_unbiased_and_meets_any_point():
    bend = Bend(jnp.array([[1.0, 0]]), jnp.array([0.3]), jnp.array([[0.0], [0.1]]))
    placement = PlacedLattice(STANDARD, jnp.array([[0.2, 0.5], [0.0, 0.1]]), bend)
    found = integrals(placement)
    assert abs(found.mean() - 1) < 4 * found.std() / len(found) ** 0.5 < 0.02
    for point in jnp.array([[1.0, -2.0], [-0.5, 6.0]]):
        first = placement.offsets(placement.shift_through(point), [8])[0][0]
        assert_close(placement.at(first), point, 1e-3)


def test_hoisting_takes_out_only_what_does_not_read_the_argument():
    seen = []

    @jax.jit
    def both(x, y):
        jax.debug.callback(seen.append, x)
        return iterated(y) * x + 1, iterated(2 * y)

    rest, constants = hoisted(*trace(lambda x: both(x, jnp.arange(2.0)), 1.0))
    assert "while" not in rest.primitives
    assert np.array_equal(rest(constants, 3.0), [[1, 4], [0, 2]])
    assert seen == [3]
    assert "while" in hoisted(*trace(lambda x: both(1.0, x), 1.0))[0].primitives


def levels(count, mean, spread=0.1, noise=1.0):
    return design.Experiment.population(
        prior=normal,
        log_prior=norm.logpdf,
        individual=lambda key, theta: theta + spread * normal(key),
        log_individual=lambda b, theta: norm.logpdf(b, theta, spread),
        simulate=lambda key, _, b, x: mean(b, x) + noise * normal(key),
        log_likelihood=lambda y, _, b, x: norm.logpdf(y, mean(b, x), noise),
        subjects=count,
    )


@long
def test_points_stay_fixed_only_where_theta_hardly_moves_a_subject():
    found = kind_of(prepared(growth(200), TIMES, None)).integration
    # Each subject's posterior mean moves with theta by its covariance over that of the effects.
    x, between = np.stack([np.ones(3), TIMES], 1), np.diag(populations.BETWEEN**-2)
    missing = between @ np.linalg.solve(between + x.T @ x / populations.NOISE**2, between)
    motion = 2 * np.trace(np.linalg.solve(growth_precision(200, TIMES), missing))
    np.testing.assert_allclose(np.median(found.motions.batch(0)), motion, 0.25)
    assert found.thetas_per_child > 1
    assert found.motions.bias(512) < 0
    assert kind_of(prepared(growth(200), TIMES, "laplace")).thetas_per_child == 1


@long
def test_a_design_that_says_little_is_not_hidden_by_one_that_says_much():
    gains = design.compare(KEY, levels(64, jnp.multiply), jnp.array([20, 0.05]), 1024).gain
    assert_estimates(gains, np.log1p(64 / (0.01 + np.array([20, 0.05]) ** -2)) / 2, 0.04)


@long
def test_a_level_that_is_below_the_noise_for_a_part_of_the_prior(monkeypatch):
    """The true gain is by quadrature over theta and the effect, for 3,000 simulated studies."""
    study = levels(64, lambda b, x: x * jax.nn.softplus(8 * (b + 0.5)) / 8)
    result = design.eig(KEY, study, 20.0, 1024)
    assert result.reliable, result
    assert_estimates(result, 3.50, 0.04, truth_error=0.01)
    monkeypatch.setattr(subjects.Motions, "are_small", True)  # as if its pilot had missed them
    assert "say little about theta" in " ".join(design.eig(KEY, study, 20.0, 1024).reasons)


@long
def test_a_small_group_is_not_hidden_by_a_large_one():
    study = growth(
        (200, 2),
        individual=lambda key, theta: theta[0] + normal(key),
        log_individual=lambda b, theta: norm.logpdf(b, theta[0]),
        simulate=lambda key, theta, b, x: b + x * theta[1] + 0.15 * normal(key),
        log_likelihood=lambda y, theta, b, x: norm.logpdf(y, b + x * theta[1], 0.15),
    )
    truth = np.linalg.slogdet(np.eye(2) + np.array([[202, 2], [2, 2]]) / (1 + 0.15**2))[1] / 2
    assert_estimates(design.eig(KEY, study, jnp.array([0.0, 1]), 512), truth, 0.06)


@long
def test_a_phase_that_other_effects_explain_as_well():
    def mean(b):
        return jnp.stack([jnp.cos(2 * b), jnp.sin(2 * b)])

    model = design.Experiment.population(
        prior=lambda key: 2 * normal(key),
        log_prior=lambda theta: norm.logpdf(theta, 0, 2),
        individual=lambda key, theta: theta + 0.1 * normal(key),
        log_individual=lambda b, theta: norm.logpdf(b, theta, 0.1),
        simulate=lambda key, theta, b, x: x * mean(b) + 0.1 * normal(key, (2,)),
        log_likelihood=lambda y, theta, b, x: norm.logpdf(y, x * mean(b), 0.1).sum(),
        subjects=16,
    )
    # Modulo pi, theta is uniform, and each subject reads it with the variance 0.1^2 + 0.05^2.
    truth = np.log(np.pi) - np.log(2 * np.pi * np.e * 0.0125 / 16) / 2
    assert_estimates(design.eig(KEY, model, 1.0, 512, proposal="prior"), truth, 0.1)
    traced = jax.jit(lambda x: kind_of(m := prepared(model, x, None)).diagnostics(m, x))(1.0)
    assert ["distant theta" in why for why, flag in traced.items() if flag] == [True]


@long
def test_a_sign_that_is_a_whole_number_and_that_the_outcome_hides():
    model = design.Experiment.population(
        prior=lambda key: 2 * jax.random.bernoulli(key).astype(int) - 1,
        individual=lambda key, theta: theta + 0.1 * normal(key),
        log_individual=lambda b, theta: norm.logpdf(b, theta, 0.1),
        simulate=lambda key, _, b, x: x * b**2 + 0.1 * normal(key),
        log_likelihood=lambda y, _, b, x: norm.logpdf(y, x * b**2, 0.1),
        subjects=16,
    )
    assert_estimates(design.eig(KEY, model, 1.0, 512), 0.0, 0.02)


@long
def test_effects_whose_density_has_no_derivative_are_not_linearised():
    def log_individual(b, theta):
        return on_host(lambda x: -(x**2) / 2, (b - theta) / populations.BETWEEN).sum()

    model = prepared(growth(4, log_individual=log_individual), TIMES, None)
    assert kind_of(model).thetas_per_child == 1


def test_a_far_point_leaves_the_derivative_finite():
    subject = cohort_of(levels(1, lambda b, x: -jnp.expm1(-jnp.exp(b) * x), 1.0, 0.05)).subject
    placement = PlacedLattice(Normal(jnp.zeros(1), jnp.eye(1), jnp.eye(1)), jnp.ones((2, 1)))

    def log_integral(x):
        posterior = SubjectPosterior(subject, 1.0, 0.0, x)
        return posterior.log_integrals(placement, jnp.array([0.9999]), [8])[0]

    assert 0 < jax.jit(jax.grad(log_integral))(1.0) < np.inf


@long
def test_thetas_share_the_solves_of_a_callback_in_awkward_units():
    sizes = []

    def exponential(rate, time):
        sizes.append(rate.size // len(TIMES))
        return np.exp(-rate * time)

    study = decay(32, lambda *x: on_host(exponential, *x))
    result = design.eig(KEY, study, 1e4 * TIMES, 512)
    assert result.reliable, result
    assert_estimates(result, growth_gain(32, TIMES), 0.06)
    sizes.clear()
    design.eig(KEY, study, 1e4 * TIMES, 512)  # whose checks are known
    assert 0.7 < sum(sizes) / result.solves < 2  # tiles are padded


@long
def test_counts_from_a_solver():
    def log_likelihood(y, _, rate, seconds):
        return poisson.logpmf(y, iterated(rate * seconds))

    law = cohort_of(plain := populations.failures(6)).subject
    study = design.Experiment.population(
        prior=plain.prior,
        log_prior=plain.log_prior,
        individual=law.effects.individual,
        log_individual=law.effects.log_individual,
        simulate=law.simulate,
        log_likelihood=log_likelihood,
        subjects=6,
    )
    result = design.eig(KEY, study, 3e7, 1024)
    assert result.reliable, result
    assert_estimates(result, populations.failures_gain(6, 3e7), 0.03)


@long
def test_the_gradient_on_fixed_points():
    result = design.eig_gradient(KEY, growth(32), TIMES, 1024)
    assert_estimates(result, jax.grad(growth_gain, 1)(32, TIMES), 0.03)


@long
@pytest.mark.optimised
def test_a_fast_absorption_does_not_flag_warfarin():
    """PopED's errors are at one theta, and a few percent below their mean over this prior."""
    study = jn.models.warfarin(unknown_variances=True)
    report = design.precision(KEY, study, study.start, 4096)
    assert report.reliable, report
    errors = 100 * (report.after**-2 - 0.3**-2) ** -0.5
    np.testing.assert_allclose(errors, [4.7, 2.8, 13.9, 25.6, 30.3, 25.8, 11.2], rtol=0.15)


@long
def test_a_released_checkpoint_of_subjects_with_a_solver_resumes(tmp_path):
    stored = pathlib.Path(__file__).parents[1] / "data" / "checkpoint_v3_population_solver.json"
    problem = design.problem(decay(4, looped), 1e4 * TIMES, objective=design.Variance())
    result = jn.run(
        jax.random.key(0), problem, max_n=1024, checkpoint=shutil.copy(stored, tmp_path)
    )
    assert_estimates(result, 2 - np.trace(np.linalg.inv(growth_precision(4, TIMES))), 0.05)
