"""Each objective and its gradient, against closed forms and quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import KEY, assert_estimates, normal
from jax.scipy.stats import norm
from scipy import special, stats
from utilities import CLOSED_FORMS, COINS, DECAY, LINEAR, NOISE, ON_GRID, ROWS

import jaxnest as jn
from jaxnest.design import (
    Decision,
    Experiment,
    Information,
    PosteriorMean,
    Prediction,
    Variance,
    precision,
    utility,
    utility_gradient,
)

long = pytest.mark.long
N = 2**13


@long
@pytest.mark.parametrize("name", ["variance", "decision", "prediction", "information"])
def test_the_default_call_gives_the_closed_form(name):
    objective, truth = CLOSED_FORMS[name]
    result = utility(KEY, LINEAR, ROWS, objective=objective)
    assert_estimates(
        result, truth(ROWS), 0.006 * truth(ROWS), truth_error=0.003 * (name == "information")
    )
    assert result.reliable
    assert result.unbiased == ("lower bound" not in repr(result)) == (name != "information")


@long
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_pathwise_gradient(name):
    objective, truth = CLOSED_FORMS[name]
    objective = (
        dataclasses.replace(objective, resolution=0.1) if name == "information" else objective
    )
    result = utility_gradient(KEY, LINEAR, ROWS, N, objective=objective, proposal="prior")
    smoothing = 0.005 * (name in ("decision", "information"))
    assert_estimates(result, jax.grad(truth)(ROWS), 0.15, truth_error=smoothing)
    assert ("smooths its kink" in repr(result)) == (name == "decision")


@long
@pytest.mark.parametrize("name", ["variance", "decision", "prediction", "square"])
@pytest.mark.parametrize("model", [DECAY, COINS], ids=["nonlinear", "discrete"])
def test_against_quadrature(model, name):
    objective = Information(jnp.square, resolution=0.05) if name == "square" else ON_GRID[name]
    result = utility(KEY, model.experiment, 1.5, 2 * N, objective=objective)
    assert_estimates(result, model.value(name, 1.5), 0.01, truth_error=0.002 * (name == "square"))


@long
@pytest.mark.parametrize("name", ["variance", "decision", "prediction", "sign"])
def test_a_score_gradient(name):
    truth = (COINS.value(name, 1.001) - COINS.value(name, 0.999)) / 0.002
    result = utility_gradient(KEY, COINS.experiment, 1.0, 2 * N, objective=ON_GRID[name])
    assert_estimates(result, truth, 0.06 * truth, truth_error=0.003 * (name == "decision"))


def test_a_discrete_target_has_no_gap():
    result = utility(KEY, COINS.experiment, 1.5, N, objective=ON_GRID["sign"])
    assert_estimates(result, COINS.value("sign", 1.5), 0.01)
    assert result.unbiased


@long
@pytest.mark.optimised
def test_a_curved_target_of_many_nats():
    """The outcome shows the target with little noise, and nothing else of theta."""

    def target(theta):
        return theta[0] + theta[1] ** 2 / 2

    model = dataclasses.replace(
        LINEAR,
        simulate=lambda key, theta, x: target(theta) + x * normal(key),
        log_likelihood=lambda y, theta, x: norm.logpdf(y, target(theta), x),
    )
    z, y = np.linspace(-7, 7, 1401), np.arange(-7, 30, 0.01)
    density = (
        stats.norm.pdf(y[:, None], z[None] ** 2 / 2, np.hypot(1, 0.1)) @ stats.norm.pdf(z) / 100
    )
    truth = special.entr(density).sum() / 100 - stats.norm(0, 0.1).entropy()
    result = utility(KEY, model, 0.1, 8 * N, objective=Information(target))
    assert truth - 0.05 < result.mean < truth + 4.5 * result.stderr < truth + 0.05, (result, truth)


@long
def test_under_jit_and_grad():
    def value(x):
        return utility(KEY, COINS.experiment, x, N, objective=ON_GRID["variance"]).mean

    found, slope = jax.jit(jax.value_and_grad(value))(1.0)
    assert found == pytest.approx(COINS.value("variance", 1.0), rel=0.1)
    rise = COINS.value("variance", 1.01) - COINS.value("variance", 0.99)
    assert slope == pytest.approx(rise / 0.02, rel=0.25)


def test_an_objective_of_ones_own_and_its_problem():
    class Entropy(PosteriorMean):
        def statistic(self, theta):
            return {"sign": jnp.array([theta > 0, theta <= 0])}

        def value(self, mean):
            return jax.scipy.special.xlogy(mean["sign"], mean["sign"] + 1e-9).sum()

    problem = jn.design.problem(COINS.experiment, 1.5, objective=Entropy())
    assert_estimates(jn.estimate(KEY, problem, N), COINS.value("sign", 1.5), 0.01)


def test_the_default_objective_is_the_gain():
    gain = jn.design.eig(KEY, COINS.experiment, 1.0, 256).mean
    assert utility(KEY, COINS.experiment, 1.0, 256).mean == gain
    assert utility(KEY, COINS.experiment, 1.0, 256, objective=Information()).mean == gain


def test_a_numpyro_site_is_seen_on_its_own_scale():
    def model(x):
        numpyro.sample("y", dist.Bernoulli(numpyro.sample("p", dist.Uniform()) * x))

    experiment = Experiment.from_numpyro(model, 1.0, observed="y")
    objective = Variance(lambda sites: sites["p"])
    result = utility(KEY, experiment, 1.0, N, objective=objective, proposal="prior")
    assert_estimates(result, 1 / 36, 0.001)


def test_a_proposal_that_misses_the_posterior_is_flagged():
    result = utility(KEY, LINEAR, 300 * ROWS, 1024, objective=Variance(), proposal="prior")
    assert jn.Code.missed_posterior in result.codes
    assert "bracket" not in repr(result)


@long
def test_the_report_of_precision():
    """A variance that falls by a factor of a million keeps its digits."""
    rows, units = np.float32([[200, 0], [0, 0.2]]), np.float32([1e-12, 1e6])

    def target(theta):
        return {"charge": (5 + theta[0]) * units[0], "price": (theta * units)[1:]}

    report = precision(KEY, LINEAR, rows, target=target)
    truth = units / np.sqrt(1 + (np.diag(rows) / NOISE) ** 2)
    assert (np.abs(report.after - truth) < 4.5 * report.after_stderr).all()
    assert (report.after_stderr < 0.012 * truth).all()
    np.testing.assert_allclose(report.before, units, 0.04)
    assert report.names == ("charge", "price[0]")
    assert (report.reliable, report.converged, report.codes) == (True, True, ())
    assert repr(report).splitlines()[2].split()[::5] == ["charge", "99.9%"]
    (axes,) = jn.plots.precision({"first": report, "second": report}).axes
    assert [bar.get_width() for bar in axes.patches[:4]] == pytest.approx(
        [100, 100, *100 * report.after / report.before]
    )


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (Variance, TypeError, "objective must be an Objective"),
        ("variance", TypeError, "objective must be an Objective"),
        (Variance(jnp.log), ValueError, "target gave NaN"),
        (Variance(lambda theta: jnp.zeros(2000)), ValueError, "from 1 to 1,024 numbers"),
        (Variance(lambda theta: theta * 1j), TypeError, "real numbers"),
        (Variance(lambda theta: 1e-20 * theta), ValueError, "State it in other units"),
        (Decision(jnp.sum), ValueError, "two or more options"),
        (Information(lambda theta: jnp.tile(theta, 9)), ValueError, "up to 16 numbers"),
    ],
)
def test_a_bad_objective(objective, error, message):
    with pytest.raises(error, match=message):
        utility(KEY, LINEAR, ROWS, 64, objective=objective)


def test_other_bad_input():
    with pytest.raises(ValueError, match="Stack the designs"):
        Prediction(1.0)
    with pytest.raises(ValueError, match="designs must be finite"):
        Prediction(np.array([np.nan]))
    with pytest.raises(TypeError, match=r"net_benefit must take \(theta\)"):
        Decision(lambda theta, option: theta)
    with pytest.raises(ValueError, match="needs the Experiment's log_likelihood"):
        utility(KEY, dataclasses.replace(LINEAR, log_likelihood=None), ROWS, objective=Variance())
    with pytest.raises(ValueError, match="give Variance a target"):
        utility(
            KEY, dataclasses.replace(LINEAR, nuisance=lambda k, x: x), ROWS, objective=Variance()
        )
    with pytest.raises(ValueError, match="Leave out bound or objective"):
        jn.design.problem(LINEAR, ROWS, bound="lower", objective=Variance())
