"""Populations, against closed forms and sums over a sufficient statistic."""

import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import populations
import pytest
from helpers import KEY, assert_close, assert_estimates, no_compilation, normal
from jax.scipy.stats import multivariate_normal, norm
from populations import BETWEEN, NOISE, growth, growth_gain, growth_precision

import jaxnest as jn
from jaxnest import design
from jaxnest.design._objectives.objective import utility_of
from jaxnest.design._policies.arguments import PolicyArguments

TIMES = jnp.array([0.0, 1, 2])
long = pytest.mark.long


def assert_right(result, truth, max_stderr):
    assert_estimates(result, truth, max_stderr)
    assert result.reliable, result


@long
@pytest.mark.parametrize(
    ("subjects", "n"), [(2, 512), pytest.param(500, 256, marks=pytest.mark.optimised)]
)
def test_a_linear_mixed_model(subjects, n):
    result = design.eig(KEY, growth(subjects), TIMES, n)
    assert_estimates(result, growth_gain(subjects, TIMES), 0.1)


@long
@pytest.mark.optimised
def test_a_rare_binary_outcome_and_its_gradient():
    study, gain = populations.side_effects(60), populations.side_effects_gain
    assert_right(design.eig(KEY, study, 0.0, 1024), gain(60, 0.0), 0.025)
    slope = (gain(60, 0.01) - gain(60, -0.01)) / 0.02
    assert_estimates(design.eig_gradient(KEY, study, 0.0, 1024), slope, 0.06)


@long
def test_new_numbers_in_an_array_compile_nothing():
    def study(deviation):
        numbers = np.float32([deviation, deviation])
        return growth(
            2,
            prior=lambda key: numbers * normal(key, (2,)),
            log_prior=lambda theta: norm.logpdf(theta, 0, numbers).sum(),
            individual=lambda key, theta: theta + numbers * normal(key, (2,)),
            log_individual=lambda b, theta: norm.logpdf(b, theta, numbers).sum(),
        )

    wide = design.eig(KEY, study(1.1), TIMES, 512)
    with no_compilation():
        narrow = design.eig(KEY, study(1.05), TIMES, 512)
    assert narrow.mean != wide.mean


@long
def test_a_released_checkpoint_resumes_unless_an_array_has_changed(tmp_path):
    def resumed(offsets):
        stored = pathlib.Path(__file__).parents[1] / "data" / "checkpoint_v3_population.json"
        problem = design.problem(populations.offset_levels(offsets), 1.0)
        path = shutil.copy(stored, tmp_path)
        return jn.run(jax.random.key(0), problem, max_n=1024, checkpoint=path)

    assert_estimates(resumed([1, 2]), np.log1p(2 / 1.5) / 2, 0.03)
    with pytest.raises(ValueError, match="another problem"):
        resumed([1, 3])  # whose draws are the same, so that only the array tells


@long
def test_counts_with_gamma_effects_in_small_units():
    result = design.eig(KEY, populations.failures(6), 3e7, 1024)
    assert_right(result, populations.failures_gain(6, 3e7), 0.03)


@long
def test_unknown_variances_in_small_units():
    result = design.eig(KEY, populations.wafers(10), 0.0, 1024)
    assert_right(result, populations.wafers_gain(10), 0.05)


@long
def test_groups_have_their_own_gradients_under_jit():
    sizes, times = (3, 9), jnp.array([[0.0, 0.5], [0.2, 1.0]])
    study = growth(sizes)
    slope = jax.jit(jax.grad(lambda times: design.eig(KEY, study, times, 1024).mean))(times)
    np.testing.assert_allclose(slope, jax.grad(growth_gain, 1)(sizes, times), atol=0.06)


@long
@pytest.mark.optimised
def test_optimize_under_a_constraint():
    best = design.optimize(
        KEY,
        growth(8),
        jnp.array([0.2, 0.5, 0.8]),
        steps=60,
        bounds=(0, 1),
        constraints=design.Ordered(0.1),
        final_n=512,
    )
    top = max(growth_gain(8, jnp.array([0, middle, 1])) for middle in (0.1, 0.9))
    assert growth_gain(8, best.design) > top - 0.02
    assert_right(best.estimate, growth_gain(8, best.design), 0.06)


@long
def test_choose_and_compare():
    study, candidates = growth(4), jnp.array([[0.0, 0.1], [0.0, 2.0], [1.0, 1.1]])
    truths = np.array([growth_gain(4, x) for x in candidates])
    assert_estimates(design.compare(KEY, study, candidates, 512).gain, truths, 0.06)
    choice = design.choose(KEY, study, candidates, n=512)
    assert choice.indices.tolist() == [truths.argmax()]
    assert_estimates(choice.estimate, truths.max(), 0.06)


@long
@pytest.mark.optimised
def test_precision():
    report = design.precision(KEY, growth(12), TIMES, 2048)
    exact = jnp.diag(jnp.linalg.inv(growth_precision(12, TIMES))) ** 0.5
    assert report.reliable
    assert np.all(report.after_stderr < 0.05 * exact)  # the squared errors have a long tail
    np.testing.assert_allclose(report.after, exact, rtol=0.05)
    assert np.all(abs(report.after - exact) < 4.5 * report.after_stderr)


@long
def test_a_nuisance():
    study = growth(6, nuisance=lambda key, theta: theta.at[0].set(normal(key)))
    truth = -jnp.log(jnp.linalg.inv(growth_precision(6, TIMES))[1, 1]) / 2
    assert_right(design.eig(KEY, study, TIMES, 1024), truth, 0.04)


@long
@pytest.mark.parametrize("by_quadrature", [False, True])
def test_a_prediction_is_of_one_new_subject(by_quadrature):
    x = jnp.stack([jnp.ones(3), TIMES], 1)
    own = x @ jnp.diag(BETWEEN**2) @ x.T + NOISE**2 * jnp.eye(3)
    before, after = (
        jnp.linalg.slogdet(own + x @ spread @ x.T)[1]
        for spread in (jnp.eye(2), jnp.linalg.inv(growth_precision(4, TIMES)))
    )
    study, objective = growth(4), design.Prediction(TIMES[None])
    if by_quadrature:  # as for a policy or a learned proposal, but with no training
        utility = utility_of(objective, PolicyArguments(study, TIMES, None).stated)
        result = jn.estimate(
            KEY, utility.problem_builder(TIMES, "prior", None, "value")(TIMES), 512
        )
        assert not result.unbiased
    else:
        result = design.utility(KEY, study, TIMES, 512, objective=objective)
    assert_estimates(result, (before - after) / 2, 0.08)


@long
def test_the_bracket_holds():
    bounds = design.bracket(KEY, growth(6), TIMES, atol=0.2)
    assert bounds.converged
    assert_estimates(bounds.lower, growth_gain(6, TIMES), 0.1, truth_error=0.02)
    assert_estimates(bounds.upper, growth_gain(6, TIMES), 0.1, truth_error=0.02)


def test_the_likelihood_is_that_of_the_marginal_law():
    study, theta = growth(5), jnp.array([0.3, -1.0])
    y, x = study.simulate(KEY, theta, TIMES), jnp.stack([jnp.ones(3), TIMES], 1)
    covariance = x @ jnp.diag(BETWEEN**2) @ x.T + NOISE**2 * jnp.eye(3)
    exact = jax.vmap(lambda row: multivariate_normal.logpdf(row, x @ theta, covariance))(y)
    assert y.shape == (5, 3)
    assert_close(jax.jit(study.log_likelihood)(y, theta, TIMES), exact.sum(), 0.003)


@long
def test_a_wrong_law_and_two_modes_are_flagged():
    study = growth(
        4,
        log_individual=lambda b, theta: norm.logpdf(b, theta, 2 * BETWEEN).sum(),
        simulate=lambda key, theta, b, t: b**2 + 0.1 * normal(key, (2,)),
        log_likelihood=lambda y, theta, b, t: norm.logpdf(y, b**2, 0.1).sum(),
    )
    reasons = " ".join(design.eig(KEY, study, TIMES, 256, proposal="prior").reasons)
    assert "log_individual does not match" in reasons
    assert "two distant values" in reasons


@pytest.mark.parametrize(
    ("subjects", "changes", "message"),
    [
        (0, {}, "subjects"),
        ((2**16, 1), {}, "The sum of subjects"),
        (2, {"individual": lambda key, theta: normal(key, (17,))}, "from 1 to 16"),
        (2, {"individual": lambda key, theta: jnp.round(normal(key, (2,)))}, "continuous"),
        (2, {"log_individual": lambda b, theta: jnp.log(b).sum()}, "log_individual is NaN"),
    ],
)
def test_a_bad_population_is_refused(subjects, changes, message):
    with pytest.raises(ValueError, match=message):
        growth(subjects, **changes)


def test_a_bad_call_is_refused():
    with pytest.raises(ValueError, match="2 groups"):
        design.eig(KEY, growth((2, 3)), TIMES, 64)


@long
@pytest.mark.optimised
def test_warfarin():
    """PopED's block-diagonal standard errors, for nearly this noise, suggest 5.1 nats."""
    study = jn.models.warfarin()
    result = design.eig(KEY, study, study.start, 1024)
    assert_estimates(result, 5.1, 0.06, truth_error=0.02)
    assert result.reliable
