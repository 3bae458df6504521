"""What `vmap(replicate)` and `grad` cost, as multiples of `estimate`."""

import jax
import jax.numpy as jnp

import jaxnest as jn
from benchmarks.common import race, size


def sine(parameters):
    """The sine problem, with every stage's scale set by the parameters."""

    def step(key, y):
        return y + parameters.mean() * jax.random.normal(key)

    return jn.Nested([jn.Stage(step, stage.value) for stage in jn.models.sine().stages], jnp.pi / 2)


def basket(parameters):
    market = jn.models.Market(assets=5, volatility=0.2 * parameters.mean())
    return jn.stopping.problem(*jn.models.put(market))


def measure(make_problem, n):
    n, one, many = size(n), jnp.ones(1), jnp.ones(1000)

    def mean(parameters, key):
        return jn.estimate(key, make_problem(parameters), n, method=jn.READ()).mean

    @jax.jit
    def mapped(key):
        return jax.vmap(lambda key: jn.replicate(key, make_problem(one)))(
            jax.random.split(key, n)
        ).mean()

    value, both = jax.jit(mean), jax.jit(jax.value_and_grad(mean))
    seconds, _ = race(
        {
            "value": lambda key: value(one, key),
            "mapped": mapped,
            "one": lambda key: both(one, key),
            "many": lambda key: both(many, key),
        },
        3,
    )
    return [f"{seconds[name] / seconds['value']:.2f}x" for name in ("mapped", "one", "many")]


def tables():
    labels = [
        "`vmap(replicate)`",
        "value and gradient, 1 parameter",
        "value and gradient, 1,000 parameters",
    ]
    columns = measure(sine, 4e5), measure(basket, 2e5)
    yield [
        ["time over that of `estimate`", "sine", "basket put"],
        *zip(labels, *columns, strict=True),
    ]
