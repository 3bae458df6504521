"""A prior from draws: what is fitted, and whether the error bars count the draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from drawn import normals, seen
from helpers import KEY, SEED, assert_estimates
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS
from scipy import signal, stats

import jaxnest as jn
from jaxnest import Code
from jaxnest._sampling import dispatch
from jaxnest.design import Experiment, Variance, eig, update, utility

long = pytest.mark.long


@long
def test_a_gain_far_beyond_the_log_of_the_number_of_draws():
    units = np.array([1e-9, 1, 1e5])
    model = seen((normals(2000, 3) + 20) * units)
    noise = np.float32(0.01 * units)
    result = eig(KEY, model, noise, 4096)
    assert_estimates(result, 1.5 * np.log1p(1e4), 0.1)
    assert result.stderr > 0.5 * np.sqrt(1.5 / 2000)  # the error of the draws' log determinant
    assert (result.reliable, result.unbiased) == (True, False)
    assert jn.merge(result).stderr == pytest.approx(result.stderr)
    with pytest.raises(ValueError, match="leave out the error"):
        result.interval(method="percentile")


@long
def test_the_error_grows_with_a_chains_autocorrelation():
    def error(correlation):
        chain = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], normals(8000))
        result = utility(KEY, seen(chain), 1.0, 2**14, objective=Variance(), proposal="prior")
        assert_estimates(result, 0.5, 0.1)
        return result.stderr

    assert error(0.9) > 1.5 * error(0)


@long
def test_every_call_counts_the_draws():
    model, truth = seen(normals(400)), np.log(2) / 2
    options = {"proposal": "prior"}
    results = [
        jn.design.compare(KEY, model, np.float32([1, 2]), 4096).gain,
        jn.design.choose(KEY, model, np.float32([1, 2]), n=4096).estimate,
        jn.design.bracket(KEY, model, 1.0, **options).lower,
        jn.design.optimize(
            KEY, model, 1.0, steps=2, bounds=(1, 1), final_n=4096, **options
        ).estimate,
        jax.jit(lambda x: eig(KEY, model, x, 4096, **options))(1.0),
    ]
    for result in results:
        mean, stderr = (np.ravel(x)[0] for x in (result.mean, result.stderr))
        assert abs(mean - truth) < 4.5 * stderr
        assert 0.008 < stderr < 0.06
        assert "400 draws" in repr(result)
    assert_estimates(jn.design.eig_gradient(KEY, model, 1.0, 4096, **options), -0.5, 0.06)


@pytest.mark.parametrize(
    ("law", "size"),
    [(stats.gamma(0.7), 2), (stats.t(3), 2), (stats.uniform(3, 7), 3), (stats.t(5), 8)],
    ids=["gamma", "t", "uniform", "many"],
)
def test_the_fit_is_about_as_far_off_as_its_test_says(law, size):
    draws, fresh = np.split(law.rvs((24_000, size), random_state=SEED), [4000])
    prior = seen(draws).prior
    log_q = np.asarray(jax.vmap(prior.log_density)(fresh))
    inside = np.isfinite(log_q)
    divergence = (law.logpdf(fresh).sum(1) - log_q)[inside].mean()
    assert inside.mean() > 0.995
    assert -0.01 < divergence < 0.05 + 2 * (prior.density.divergence + prior.density.overfit)
    assert (prior.draws >= law.support()[0] - 0.1 * (law.support()[0] != 0)).all()


def test_discrete_numbers_and_a_simplex_stay_what_they_are():
    rng = np.random.default_rng(SEED)
    group = rng.random(3000) < 0.2
    draws = {"group": group, "x": normals(3000) + 4 * group, "p": rng.dirichlet([2, 3, 4], 3000)}
    fitted = seen(draws).prior.draws
    assert fitted["group"].dtype == bool
    assert fitted["group"].mean() == pytest.approx(0.2, abs=0.04)
    assert fitted["x"][fitted["group"]].mean() == pytest.approx(4, abs=0.25)
    np.testing.assert_allclose(fitted["p"].sum(1), 1, 1e-5)


def test_weights():
    draws = 2 * normals(8000)
    weights = stats.norm.pdf(draws, 1, 0.5) / stats.norm.pdf(draws, 0, 2)
    fitted = seen(draws, weights=1e-200 * weights).prior.draws
    assert (fitted.mean(), fitted.std()) == pytest.approx((1, 0.5), abs=0.06)


@long
def test_draws_that_no_density_fits_are_used_as_they_are():
    z = normals(2, 2000)
    model = seen(z[0] * (z[1] > 0))  # half of them are exactly 0
    assert model.log_prior is None
    y = np.linspace(-20, 20, 4001)
    slab, spike = stats.norm.pdf(y, 0, np.sqrt(2)), stats.norm.pdf(y)
    truth = ((y / 2 * slab) ** 2 / (slab + spike)).sum() / 200
    weak = utility(KEY, model, 1.0, 2**14, objective=Variance())
    assert_estimates(weak, truth, 0.04)
    assert weak.reliable

    model = seen({"x": z[0], "twin": np.sin(3 * z[0])})
    assert Code.degenerate_particles in eig(KEY, model, 1e-3, 1024).codes
    assert Code.degenerate_particles in utility(KEY, model, 1e-3, 1024, objective=Variance()).codes


@long
def test_a_posterior_of_unsmoothed_draws_flags_what_they_cannot_support():
    z = normals(2, 2000)
    belief = update(KEY, seen(z[0] * (z[1] > 0)), 1.0, [0.5])
    result = eig(KEY, belief, 1.0, 2**13)
    assert belief.reliable
    assert Code.degenerate_particles in result.codes
    assert "counts in the standard error" not in repr(result)


def test_chains_that_have_not_mixed_are_flagged():
    chains = normals(4, 500) + np.array([[0], [0], [0], [3]])
    assert seen(chains.ravel()).prior.diagnostics(0.0, 1000).popitem()[1]
    assert not seen(chains.T.ravel()).prior.diagnostics(0.0, 1000).popitem()[1]


@long
def test_updating_beyond_the_draws_is_flagged():
    model = seen(normals(4000))
    belief = update(KEY, model, 1.0, [1.0])
    assert (belief.mean, belief.std) == pytest.approx((0.5, 0.5**0.5), abs=0.07)
    assert belief.reliable
    assert not update(KEY, belief, 0.05, [4.6]).reliable


@long
def test_from_a_numpyro_fit():
    x, y = np.linspace(-1, 1, 12), normals(12)

    def regression():
        line = numpyro.sample("line", dist.Normal(jnp.zeros(2), 3).to_event())
        numpyro.sample("y", dist.Normal(line[0] + line[1] * x, 1).to_event(), obs=y)

    with jax.numpy_rank_promotion("allow"):
        mcmc = MCMC(NUTS(regression), num_warmup=200, num_samples=2000, progress_bar=False)
        mcmc.run(KEY)
    variances = 1 / (1 / 9 + np.array([12, x @ x]))
    result = eig(KEY, seen(mcmc.get_samples()), 0.05, 4096)
    assert_estimates(result, np.log1p(variances / 0.05**2).sum() / 2, 0.1)
    np.testing.assert_array_equal(seen(mcmc).prior.sample.rows, mcmc.get_samples()["line"])


@long
def test_a_table_of_a_slow_simulators_runs():
    rate, times = np.exp(0.5 * normals(2000)), np.array([0.1, 1.0, 6.0])
    table = {"rate": rate, "level": np.exp(-np.outer(rate, times))}
    model = Experiment.from_draws(
        table,
        lambda key, run, i: run["level"][i] + 0.1 * jax.random.normal(key),
        lambda y, run, i: norm.logpdf(y, run["level"][i], 0.1),
    )
    rates, y = np.exp(0.5 * stats.norm.ppf(np.arange(0.5, 2000) / 2000)), np.linspace(-1, 2, 601)
    levels = np.exp(-np.outer(times, rates))
    marginals = stats.norm.pdf(y[None, :, None], levels[:, None], 0.1).mean(2)
    truths = stats.entropy(marginals, axis=1) + np.log(3 / 600) - stats.norm.entropy(0, 0.1)
    found = jn.design.compare(KEY, model, np.arange(3), 4096)
    assert_estimates(found.gain, truths, 0.04)
    assert (found.best, found.gain.reliable) == (1, True)


@long
def test_a_time_limit_shortens_the_bootstrap(monkeypatch):
    model, reruns, means = seen(normals(1000, 2)), [], dispatch.means

    def counted(job, key, arguments, n):
        reruns.append(len(arguments) * n)
        return means(job, key, arguments, n)

    monkeypatch.setattr(dispatch, "means", counted)
    full = eig(KEY, model, 1.0, 4096, proposal="prior")
    hurried = eig(KEY, model, 1.0, max_seconds=1e-3, proposal="prior")
    assert reruns[-1] < reruns[0] / 100
    assert_estimates(hurried, np.log(2), 0.5)
    assert hurried.stderr > full.stderr / 2


@long
@pytest.mark.optimised
def test_a_simulator_alone_has_no_ceiling():
    model = jn.models.linear_gaussian(4, noise=0.03)
    blind = dataclasses.replace(model, log_likelihood=None, log_prior=None)
    proposal = jn.design.fit_proposal(KEY, blind, model.start, steps=200)
    bounds = jn.design.bracket(KEY, blind, model.start, proposal=proposal)
    assert model.truth - 0.25 < bounds.lower.mean < model.truth + 4.5 * bounds.lower.stderr
    assert "an estimate here, and no bound" in repr(bounds)
