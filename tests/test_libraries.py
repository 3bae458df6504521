"""Models as users write them: with Diffrax, Equinox, Flax, optax's wrappers and odeint."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from helpers import KEY, assert_close, assert_estimates, normal, square
from jax.experimental.ode import odeint
from jax.scipy import special, stats

import jaxnest as jn
from jaxnest.design import Experiment, eig, eig_gradient, optimize

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # theirs, on a newer JAX
SMALL = {"n": 128, "final_n": 128, "proposal": "prior", "method": jn.READ()}


@pytest.fixture(autouse=True)
def _they_promote_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


def gaussian(mean, log_prior=None):
    return Experiment(
        normal,
        lambda key, theta, x: mean(theta, x) + normal(key),
        lambda y, theta, x: stats.norm.logpdf(y, mean(theta, x)),
        log_prior,
    )


def by_diffrax(start, rate):
    controller = diffrax.PIDController(rtol=1e-5, atol=1e-6)
    term = diffrax.ODETerm(lambda t, y, _: rate * y)
    return diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0, 1, 0.1, start, stepsize_controller=controller
    ).ys[0]


@pytest.mark.long
def test_an_adaptive_diffrax_solve_in_a_stage():
    def both(grow):
        def mean(rate):
            last = jn.Stage(lambda key, y: grow(y + normal(key), rate), lambda x: x)
            return jn.estimate(KEY, jn.Nested([square().stages[0], last], 0.0), 50).mean

        return jax.value_and_grad(mean)(0.3)

    assert_close(both(by_diffrax), both(lambda y, rate: y * jnp.exp(rate)), 2e-3)


def test_error_if_raises_only_when_it_should():
    def mean(limit):
        last = jn.Stage(lambda key, y: y + normal(key), lambda x: eqx.error_if(x, x > limit, "big"))
        return float(jn.estimate(KEY, jn.Nested([square().stages[0], last], 0.0), 200).mean)

    with pytest.raises(Exception, match="big"):
        mean(jnp.array(0.0))
    # This comes last, since at exit JAX raises any error of the last call with a callback again.
    assert_close(mean(jnp.array(99.0)), jn.estimate(KEY, square(), 200).mean)
    jax.effects_barrier()


def by_while(theta, x):
    return jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.exp(x / 2)), (0, theta)
    )[1]


@jax.custom_vjp
def by_custom_vjp(theta, x):
    return theta * jnp.exp(x)


by_custom_vjp.defvjp(
    lambda *args: jax.vjp(lambda t, x: t * jnp.exp(x), *args), lambda pull, c: pull(c)
)


def by_gammainc(theta, x):
    shape = 1 + theta**2
    return theta * jnp.exp(x) * (special.gammainc(shape, 1.0) + special.gammaincc(shape, 1.0))


def by_callback(theta, x):
    return jnp.exp(x) * jax.pure_callback(np.positive, theta, theta, vmap_method="expand_dims")


@pytest.mark.parametrize(
    "mean",
    [
        by_while,
        by_custom_vjp,
        by_gammainc,
        by_callback,
        lambda theta, x: odeint(lambda y, t: x * y, theta, jnp.arange(2.0), rtol=1e-5, atol=1e-5)[
            1
        ],
    ],
    ids=["while_loop", "custom_vjp", "gammainc", "callback", "odeint"],
)
@pytest.mark.long
def test_the_default_proposal_needs_no_derivative_that_the_model_lacks(mean):
    # At 5 nats the prior would not do as the proposal.
    def gain(x):
        result = eig(
            KEY, gaussian(lambda t, x: mean(50 * t, x) / 50 * 55, stats.norm.logpdf), x, 1000
        )
        return result.mean, result

    slope, result = jax.grad(gain, has_aux=True)(1.0)
    assert_estimates(result, np.log1p((55 * np.e) ** 2) / 2, 0.05)
    assert abs(slope - 1) < 0.1


def network(kind):
    if kind == "equinox":
        return eqx.nn.MLP(1, "scalar", 4, 1, key=KEY), lambda mlp: mlp(jnp.ones(1))
    layer = linen.Sequential([linen.Dense(4), linen.tanh, linen.Dense(1)])
    return layer.init(KEY, jnp.ones(1)), lambda weights: layer.apply(weights, jnp.ones(1))[0]


@pytest.mark.parametrize("kind", ["equinox", "flax"])
@pytest.mark.long
def test_a_network_as_the_design(kind):
    start, output = network(kind)
    model = gaussian(lambda theta, design: theta * (2 + jnp.sin(output(design))))
    truth = eqx.filter_grad(lambda design: jnp.log1p((2 + jnp.sin(output(design))) ** 2) / 2)(start)
    assert_estimates(
        eig_gradient(KEY, model, start, 4000, method=jn.READ(base=8)), truth, 0.05, truth_error=1e-6
    )
    found = optimize(KEY, model, start, steps=100, **SMALL)
    assert jnp.sin(output(found.design)) > 0.95


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.1), 3, 0.5),
        optax.MultiSteps(optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()), 2),
    ],
    ids=["lookahead", "MultiSteps"],
)
@pytest.mark.long
def test_optaxs_wrappers(optimizer):
    model = gaussian(lambda theta, x: 2 * theta * jnp.sin(x))
    found = optimize(KEY, model, 0.5, steps=100, optimizer=optimizer, bounds=(0, 3), **SMALL)
    assert abs(found.design - np.pi / 2) < 0.2
