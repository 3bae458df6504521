"""Kinds of model, proposals, objectives and estimators, in the combinations that users ask for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
import pytest
from helpers import KEY, assert_close, assert_estimates, normal
from jax.scipy.stats import norm, uniform
from kinds import SquaredError, gain
from populations import growth
from scipy import special

import jaxnest as jn
from jaxnest import design
from jaxnest._trees import flattened
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._model.population import PopulationKind, Quadrature

long = pytest.mark.long
TIMES = jnp.array([0.0, 1, 2])


def sensed(prior=normal, reading=lambda theta: theta, log_prior=norm.logpdf):
    """One standard normal number is read with unit noise, and the design amplifies it."""
    return design.Experiment(
        prior,
        lambda key, theta, x: x * reading(theta) + normal(key),
        lambda y, theta, x: norm.logpdf(y, x * reading(theta)),
        log_prior,
    )


def field(size):
    return sensed(lambda key: normal(key, (size,)), lambda z: z[:2].sum() / 2**0.5, None)


MODEL = sensed()
EXACT = design.Proposal(
    lambda key, law, _: law["mean"] + law["std"] * normal(key),
    lambda theta, law, _: norm.logpdf(theta, law["mean"], law["std"]),
    fit=lambda y, x: {"mean": x * y / (1 + x**2), "std": (1 + x**2) ** -0.5},
)


def assert_compared(found, truths, max_stderr):
    assert found.gain.reliable, found
    assert found.best == truths.argmax()
    assert_estimates(found.gain, truths, max_stderr)
    assert_estimates(found.behind, truths.max() - truths, max_stderr, truth_error=1e-4)


@long
def test_compare_leaves_the_pool_for_a_precise_experiment():
    model, scales = jn.models.linear_gaussian(3), np.float32([400, 580, 690])
    found = design.compare(KEY, model, scales[:, None, None] * np.eye(3, dtype=np.float32), 1024)
    assert_compared(found, 3 * gain(scales), 0.05)
    assert found.gain.unbiased
    assert found.behind.stderr.max() < found.gain.stderr.min() / 10


@long
def test_compare_takes_a_field():
    scales = np.float32([3e3, 1e4])
    assert_compared(design.compare(KEY, field(300), scales, 512), gain(scales), 0.08)


@long
def test_compare_takes_a_nuisance():
    model = dataclasses.replace(
        sensed(lambda key: normal(key, (2,)), jnp.sum, None),
        nuisance=lambda key, theta: theta.at[1].set(normal(key)),
    )
    scales = np.float32([0.5, 1])
    assert_compared(
        design.compare(KEY, model, scales, 2048), gain(2**0.5 * scales) - gain(scales), 0.02
    )


@long
def test_a_proposal_that_fits_itself_serves_compare_and_choose():
    scales = np.float32([1e3, 1e4, 3e4])
    assert_compared(design.compare(KEY, MODEL, scales, 1024, proposal=EXACT), gain(scales), 0.03)
    choice = design.choose(KEY, MODEL, scales, size=2, n=1024, proposal=EXACT)
    assert choice.indices.tolist() == [1, 2]
    assert choice.estimate.reliable
    assert_estimates(choice.estimate, gain(np.hypot(1e4, 3e4)), 0.03)


@long
def test_a_draw_that_a_proposal_rounds_onto_a_bound_has_no_weight():
    model = sensed(jax.random.uniform, log_prior=uniform.logpdf)
    clipped = design.Proposal(
        lambda key, *_: jnp.clip(0.5 + 0.25 * normal(key), 0, 1),
        lambda x, *_: jnp.where((x > 0) & (x < 1), norm.logpdf(x, 0.5, 0.25), -jnp.inf),
    )
    y, step = np.linspace(-8, 11, 2001, retstep=True)
    entropy = special.entr((special.ndtr(y) - special.ndtr(y - 3)) / 3).sum() * step
    result = design.eig(KEY, model, 3.0, 4096, proposal=clipped)
    assert_estimates(result, entropy - np.log(2 * np.pi * np.e) / 2, 0.02)


def test_a_population_under_jit_is_still_a_population():
    study = growth(3)
    jitted = dataclasses.replace(
        study, simulate=jax.jit(study.simulate), log_likelihood=jax.jit(study.log_likelihood)
    )
    assert isinstance(kind_of(prepared(jitted, TIMES, None)), PopulationKind)
    assert isinstance(kind_of(prepared(jitted, TIMES, "learned")), Quadrature)


@pytest.mark.parametrize("objective", [None, design.Variance(), design.Prediction(TIMES[None])])
def test_a_wrapped_population_says_that_it_is_by_quadrature(objective):
    study = growth(2)
    in_logs = design.Experiment(
        study.prior,
        lambda key, theta, x: study.simulate(key, theta, jnp.exp(x)),
        jax.jit(lambda y, theta, x: study.log_likelihood(y, theta, jnp.exp(x))),
    )
    assert design.problem(in_logs, TIMES, objective=objective).bias == Quadrature.bias
    assert not design.problem(sensed(log_prior=None), 1.0).bias


def sensed_subjects(subjects, moments, **prior):
    """`MODEL` reads each subject's level, which is normal with the `moments` of theta."""
    return design.Experiment.population(
        **prior,
        individual=lambda key, theta: moments(theta)[0] + moments(theta)[1] * normal(key),
        log_individual=lambda level, theta: norm.logpdf(level, *moments(theta)),
        simulate=lambda key, _, level, x: MODEL.simulate(key, level, x),
        log_likelihood=lambda y, _, level, x: MODEL.log_likelihood(y, level, x),
        subjects=subjects,
    )


def with_a_derived_variance():
    z = np.random.default_rng(0).normal(size=(2, 2048))
    draws = {"mean": z[0], "std": np.exp(z[1] / 10), "variance": np.exp(z[1] / 5)}
    fitted = design.Experiment.from_draws(draws, lambda key, *_: normal(key), None)
    return sensed_subjects(
        3, lambda x: (x["mean"], x["std"]), prior=fitted.prior, log_prior=fitted.log_prior
    )


@long
def test_a_population_whose_prior_has_derived_numbers_is_still_a_population():
    study = with_a_derived_variance()
    free = prepared(study, 1.0, "learned")
    theta, y = free.prior(KEY), np.float32([0.5])
    whole = free.constrain(theta)
    assert (flattened(theta).size, flattened(whole).size) == (2, 3)
    one = kind_of(free).for_future_outcomes(free, np.ones(1))
    exact = norm.logpdf(y[0], whole["mean"], (1 + whole["variance"]) ** 0.5)
    assert_close(jax.jit(one.log_likelihood)(y, theta, 1.0), exact, 0.01)
    assert isinstance(kind_of(prepared(study, 1.0, None)), PopulationKind)


def one_subject():
    return sensed_subjects(1, lambda mean: (mean, 1.0), prior=normal)


@long
def test_grad_of_a_population_outside_jit():
    study = one_subject()
    slope = jax.grad(lambda x: design.eig(KEY, study, x, 1024).mean)(1.0)
    assert abs(slope - (2 / 3 - 1 / 2)) < 0.05


@long
def test_a_shared_pool_for_a_population_says_so_too():
    result = design.utility(KEY, one_subject(), 1.0, 512, proposal="shared")
    assert_estimates(result, gain(0.5**0.5), 0.05)
    assert "quadrature" in str(result)


@long
def test_precision_to_an_absolute_tolerance():
    model = sensed(lambda key: 1e-6 * normal(key), lambda theta: 1e6 * theta, None)
    report = design.precision(KEY, model, 1.0, atol=2e-9)
    assert report.converged
    assert 2e-10 < max(report.before_stderr, report.after_stderr) < 2e-9 / 1.9
    assert abs(report.after - 0.5**0.5 * 1e-6) < 4.5 * report.after_stderr


@long
@pytest.mark.optimised
def test_precision_of_a_whole_field():
    report = design.precision(KEY, field(1100), 10.0, 256)
    truth = np.sqrt(np.where(np.arange(1100) < 2, 1 - 50 / 101, 1))
    assert report.after_stderr.max() < 0.05
    assert np.all(abs(report.after - truth) < 6 * report.after_stderr)
    assert len(str(report).splitlines()) < 50


@long
def test_a_score_of_the_true_theta_in_every_call():
    model, own = sensed(log_prior=None), {"objective": SquaredError()}
    assert_estimates(design.utility(KEY, model, 1.0, 4096, **own), 0.5, 0.02)
    assert_estimates(design.utility_gradient(KEY, model, 1.0, 4096, **own), 0.5, 0.02)
    assert design.choose(KEY, model, np.float32([0.5, 2, 1]), n=256, **own).design == 2


@long
def test_the_gradient_of_a_score_with_a_discrete_outcome():
    """The score is linear in the mean, so it is no proper one, and has a slope at the truth."""

    class Agreement(SquaredError):
        def score(self, theta, mean):
            return theta**3 * mean["it"]

    def truth(x):
        z = np.linspace(-8, 8, 1601)
        weights = special.softmax(-(z**2) / 2) * special.expit(x * z)
        return 4 * (weights @ z**3) * (weights @ z)

    model = design.Experiment(
        normal,
        lambda key, theta, x: jax.random.bernoulli(key, jax.nn.sigmoid(x * theta)),
        lambda y, theta, x: jax.nn.log_sigmoid(jnp.where(y, x, -x) * theta),
    )
    slope = design.utility_gradient(KEY, model, 1.0, 2**14, objective=Agreement())
    assert_estimates(slope, (truth(1.01) - truth(0.99)) / 0.02, 0.03)


def test_a_score_with_a_step_has_no_gradient():
    class Act(SquaredError):
        def score(self, theta, mean):
            return jnp.where(mean["it"] > 0, theta, 0)

    with pytest.raises(ValueError, match="miss that step"):
        design.utility_gradient(KEY, sensed(log_prior=None), 1.0, 64, objective=Act())


def test_a_design_may_set_a_shape():
    model = design.Experiment(
        normal,
        lambda key, theta, n: theta + normal(key, (int(n),)),
        lambda y, theta, n: norm.logpdf(y, theta).sum(),
    )
    assert_estimates(design.eig(KEY, model, 3, 1024), np.log(4) / 2, 0.03)


def test_what_a_pool_cannot_give_is_refused():
    with pytest.raises(ValueError, match="only the value of the gain"):
        design.utility(KEY, MODEL, 1.0, 64, objective=design.Variance(), proposal="shared")
    with pytest.raises(ValueError, match="nuisance cannot be shared"):
        design.choose(KEY, posteriors.beside_a_nuisance(1.0)[0], jnp.ones(2), proposal="shared")
    with pytest.raises(TypeError, match="Proposal: fit"):
        dataclasses.replace(EXACT, fit=lambda y: y)


def test_changing_one_option_keeps_the_rest_of_the_default():
    model = sensed(log_prior=None)
    own = design.problem(model, 1.0).method
    changed = design.problem(model, 1.0, method=jn.READ.default(base=64)).method
    assert changed == dataclasses.replace(own, base=64)
    sine = jn.models.sine()
    same = jn.estimate(KEY, sine, 1024, method=jn.READ.default(cap=2**12))
    assert_close(same.mean, jn.estimate(KEY, sine, 1024).mean, 1e-5)
    bound = design.problem(model, 1.0, bound="lower", method=jn.READ.default(cap=64)).method
    assert (bound.sizes, bound.cap) == (1024, 64)
    with pytest.raises(ValueError, match="power of two"):
        jn.READ.default(base=48)
