"""Optimising designs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, assert_estimates, normal
from jax.scipy import stats

import jaxnest as jn
from jaxnest.design import Experiment, optimize

SMALL = {"n": 256, "final_n": 256, "proposal": "prior"}


@pytest.mark.optimised
@pytest.mark.long
def test_log_normals():
    model = jn.models.log_normals()
    found = optimize(KEY, model, 1.5, steps=600, proposal="prior", search="local")
    assert abs(found.design - 1.048) < 0.02
    assert_estimates(found.estimate, 0.4904, 0.004)
    assert found.history.design.shape == found.history.gain.shape == (600,)


@pytest.mark.long
def test_nested_monte_carlo_ends_elsewhere():
    model = jn.models.log_normals()
    biased = optimize(KEY, model, 1.5, steps=600, method=jn.NestedMC(1), search="local", **SMALL)
    assert abs(biased.design - 1.048) > 0.2


@pytest.mark.optimised
@pytest.mark.long
def test_pharmacokinetics():
    model = jn.models.pharmacokinetics()
    found = optimize(KEY, model, model.start, steps=400, bounds=(0, 24), final_n=2**15)
    assert found.estimate.mean > 4.59  # the best that is known is 4.612
    assert found.estimate.stderr < 0.004


@pytest.mark.optimised
@pytest.mark.long
def test_death_process():
    model = jn.models.death_process()
    options = {"bounds": (0.01, 5), "proposal": "prior", "method": jn.READ(base=8)}
    found = optimize(KEY, model, jnp.array([1, 1]), steps=400, n=2048, search="local", **options)
    assert np.all(abs(found.design - model.best_design) < np.array([0.1, 0.5]))
    assert_estimates(found.estimate, 0.983271, 0.006)


def _linear(slope):
    return Experiment(
        normal,
        lambda key, theta, x: slope(x) * theta + normal(key),
        lambda y, theta, x: stats.norm.logpdf(y, slope(x) * theta),
    )


@pytest.mark.long
def test_the_best_of_several_starts():
    # The slope has a low peak near 0.86 and a high one near 3.43.
    model = _linear(lambda x: x * jnp.cos(x))
    found = optimize(
        KEY, model, 0.5, starts=[3.0], steps=60, bounds=(0, 4), method=jn.READ(), **SMALL
    )
    np.testing.assert_allclose(found.candidates, [0.86, 3.43], atol=0.25)
    assert found.design == found.candidates[1]


@pytest.mark.long
def test_a_projection_and_bounds_on_a_pytree_under_jit():
    def on_circle(design):
        return design | {"v": design["v"] / jnp.linalg.norm(design["v"])}

    def best(key):
        return optimize(
            key,
            _linear(lambda d: d["v"].sum() * d["c"]),
            {"v": jnp.array([1.0, 0.0]), "c": 0.5},
            steps=120,
            optimizer=optax.sgd(0.2),
            projection=on_circle,
            bounds=(None, {"v": None, "c": 0.8}),
            **SMALL,
        ).design

    found = jax.jit(best)(KEY)
    np.testing.assert_allclose(found["v"], 0.5**0.5, atol=0.01)
    assert found["c"] == np.float32(0.8)


def test_a_step_that_is_not_finite_keeps_the_last_good_design(caplog, capsys):
    model = _linear(lambda x: x + 0 * jnp.sqrt(2 - x))
    found = optimize(
        KEY, model, 1.0, steps=60, optimizer=optax.sign_sgd(0.3), progress=True, **SMALL
    )
    assert found.failed_step == 4
    assert abs(found.design - 1.9) < 1e-5
    assert np.isfinite(found.estimate.mean)
    assert np.isnan(found.history.gain[4:]).all()
    assert "step 4" in caplog.text
    assert "step 4" in str(found)
    assert "60/60" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 3)}, "design starts outside its bounds"),
        ({"bounds": (0, 2), "starts": [5.0]}, r"starts\[0\] starts outside"),
        ({"bounds": (3, 0)}, "low <= high"),
        ({"bounds": (np.zeros(3), 2)}, "shaped like the design"),
        ({"bounds": 2}, "pair"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"optimizer": optax.adam}, "optimizer must come from optax"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optimize(KEY, _linear(abs), 1.0, **{"steps": 5} | options)


@pytest.mark.long
def test_vmap_over_the_optimisers_step_size():
    def best(size):
        options = {"optimizer": optax.sgd(size), "method": jn.READ(), **SMALL}
        return optimize(KEY, _linear(jnp.sin), 0.5, steps=3, **options).design

    sizes = jnp.array([0.1, 0.5])  # alone they run from the host, and together in a compiled loop
    np.testing.assert_allclose(jax.vmap(best)(sizes), [best(0.1), best(0.5)], rtol=1e-4)
