"""Draws in which some numbers are functions of the others have the gain of those others."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from drawn import normals, reading, seen
from helpers import KEY, assert_estimates
from numpyro.infer import MCMC, NUTS
from scipy import special

from jaxnest import Code
from jaxnest.design import Updated, Variance, eig, update, utility

long = pytest.mark.long
A, Z, B = normals(3, 2000)
S = np.exp(Z / 2)


def printed(x):
    """Rounds to the six digits of Stan's files."""
    return np.array([float(f"{value:.6g}") for value in x])


@pytest.mark.parametrize(
    ("formula", "rounded"),
    [
        (lambda a, s, b: a * s, np.float32),
        (lambda a, s, b: b + a * s, printed),
        (lambda a, s, b: 1e6 * a / s, np.float64),
        (lambda a, s, b: 1 / s**2, printed),
        (lambda a, s, b: special.expit(a + 2 * b), np.float32),
    ],
    ids=["product", "non-centred", "ratio", "precision", "chance"],
)
def test_a_derived_number_stays_in_theta_and_keeps_its_relation(formula, rounded):
    draws = {"a": A, "s": S, "b": B, "d": formula(A, S, B)}
    theta = seen({name: rounded(x) for name, x in draws.items()}).prior.draws
    assert len(np.unique(theta["a"])) > len(A)  # so they are from a density
    gaps = theta["d"] - formula(theta["a"], theta["s"], theta["b"])
    assert np.quantile(abs(gaps), 0.99) < 1e-4 * draws["d"].std()


def test_a_number_with_a_little_noise_of_its_own_keeps_it():
    theta = seen({"a": A, "s": S, "d": A * S + 1e-3 * B}).prior.draws
    assert np.std(theta["d"] - theta["a"] * theta["s"]) == pytest.approx(1e-3, rel=0.2)


def test_draws_on_a_surface_with_no_formula_get_no_density():
    root = special.lambertw(S * np.exp(A)).real  # as the solution of an ODE might be
    draws = {"a": A, "s": S, "d": root / (1 + S) + np.tanh(A * Z) / 4}
    assert len(np.unique(seen(draws).prior.draws["a"])) <= len(A)
    assert seen(draws | {"d": draws["d"] + 0.05 * B}).log_prior is not None


@long
@pytest.mark.parametrize(
    "relation",
    [lambda x: x.max(1), lambda x: abs(x).sum(1), lambda x: (np.sin(2 * x) + 2 * x).sum(1)],
    ids=["maximum", "absolute values", "waves"],
)
def test_nor_does_a_surface_in_many_dimensions(relation):
    x = normals(4000, 11)
    draws = {"x": x[:, 1:], "d": relation(x[:, 1:])}
    assert len(np.unique(seen(draws).prior.draws["d"])) <= len(x)


def through(relation):
    """Reads a and log s, the first only through d = relation(a) s."""
    return lambda theta: jnp.stack([relation(theta["d"] / theta["s"]), 2 * jnp.log(theta["s"])])


@long
def test_deterministic_sites_of_numpyro():
    def pilot():
        a = numpyro.sample("a", dist.Normal())
        s = numpyro.sample("s", dist.LogNormal(0.0, 0.5))
        numpyro.deterministic("d", a * s)
        numpyro.deterministic("wave", jnp.sin(5 * a * s) + jnp.abs(a))

    mcmc = MCMC(NUTS(pilot), num_warmup=200, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    samples = mcmc.get_samples()
    for draws in (mcmc, {name: samples[name] for name in "asd"}):
        result = eig(KEY, reading(draws, through(lambda x: x)), 0.02, 2048)
        assert_estimates(result, np.log(2501), 0.08)
        assert result.reliable
    theta = seen(mcmc).prior.draws
    np.testing.assert_allclose(theta["wave"], np.sin(5 * theta["d"]) + abs(theta["a"]), atol=1e-4)


@long
def test_objectives_and_updates_see_the_whole_theta(tmp_path):
    model = reading({"a": A, "s": S, "d": A * S}, through(lambda x: x))
    # Given the readings, a has the mean y / 2, and log s is N(y / 4, 1 / 8).
    found = utility(KEY, model, 1.0, 4096, objective=Variance(lambda theta: theta["d"]))
    assert_estimates(found, np.exp(1 / 8 + 1 / 4) / 2, 0.1)
    belief = update(KEY, model, 1.0, [1.0, 0.0])
    assert belief.mean["d"] == pytest.approx(np.exp(1 / 16) / 2, abs=0.08)
    belief.save(tmp_path / "belief.npz")
    loaded = Updated.load(tmp_path / "belief.npz", model, 1.0)
    jax.tree.map(np.testing.assert_array_equal, loaded.mean, belief.mean)
    assert_estimates(eig(KEY, loaded, 0.1, 2048), np.log(51), 0.1)


@long
def test_a_relation_that_has_no_formula_here_is_flagged_and_named():
    draws = {"a": A, "b": B, "z": Z, "d": np.hypot(A + 3, B * Z) + np.tanh(A * Z)}
    result = eig(KEY, seen(draws), 0.01, 1024)
    assert Code.degenerate_particles in result.codes
