"""Unbiased EVPPI and EVSI from a model.

The value is `E[max_d E[NB_d | Y]] - max_d E[NB_d]`, two large terms that nearly cancel. Written as
`min_d E[max E[NB | Y] - E[NB_d | Y]]`, the expected regret of the best option today, they share
every draw, and the noise cancels too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._checks import as_count, check_scalar, check_signature
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._toolkit import Default, Nested, Stage
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._trees import PyTree, as_float

_ADVICE = (
    "For value of information: if two options are tied today, name either one as current. With a "
    "likelihood, very informative data need a posterior sampler instead."
)


@ordinary_settings
def problem(
    prior: Callable[[Array], PyTree],
    net_benefit: Callable[[PyTree], Array],
    observe: Callable[[Array, PyTree], PyTree],
    *,
    posterior: Callable[[Array, PyTree], PyTree] | None = None,
    log_likelihood: Callable[[PyTree, PyTree], Array] | None = None,
    current: int | None = None,
    losses: bool = False,
) -> Nested:
    """States the value of observing something before choosing an option, without bias.

    Args:
        prior: `prior(key) -> theta`.
        net_benefit: `net_benefit(theta) -> (options,)`.
        observe: `observe(key, theta) -> y`. For EVPPI it returns some of the parameters, and for
            EVSI the data of a study.
        posterior: `posterior(key, y) -> theta`, a draw given `y`.
        log_likelihood: For EVSI without `posterior`: `log_likelihood(y, theta) -> scalar`, up to a
            constant. Prior draws are then weighted by it.
        current: The option that would be chosen today, if known, which saves one level of nesting.
            If it is not the best, the result includes the gain from switching to the best.
        losses: True if `net_benefit` gives losses, so that the least is the best.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: Unless exactly one of `posterior` and `log_likelihood` is given, or if there are
            not two options.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxnest as jn
        >>> evppi = jn.voi.problem(
        ...     prior=lambda key: jax.random.normal(key, (2,)),
        ...     net_benefit=lambda p: jnp.array([1 + p[0] - 2 * p[1], 0]),
        ...     observe=lambda key, p: p[1],
        ...     posterior=lambda key, y: jnp.array([jax.random.normal(key), y]),
        ... )
        >>> print(f"{jn.estimate(jax.random.key(0), evppi, 2**14).mean:.1f}")
        0.4
    """
    check_signature("prior", prior, "key")
    check_signature("net_benefit", net_benefit, "theta")
    check_signature("observe", observe, "key", "theta")
    if (posterior is None) == (log_likelihood is None):
        raise ValueError(
            "Give either posterior or log_likelihood, so that theta can be drawn given y."
        )
    shape = jax.eval_shape(lambda: jnp.asarray(net_benefit(prior(fixed_key())))).shape
    if len(shape) != 1 or shape[0] < 2:
        raise ValueError(
            f"net_benefit must return a vector with two or more options, got shape {shape}."
        )
    if current is not None:
        current = as_count("current", current, 0, shape[0] - 1)

    def gains(theta: PyTree) -> Array:
        benefits = -as_float(net_benefit(theta)) if losses else as_float(net_benefit(theta))
        return benefits - benefits[current or 0]  # before any sum, where float32 would lose them

    def regrets(expected: Array) -> Array:
        return expected.max() - (expected if current is None else 0)

    def observed(key: Array, _: PyTree) -> tuple[PyTree, PyTree]:
        prior_key, observation_key = jax.random.split(key)
        theta = prior(prior_key)
        check_draws_from_key("prior", prior, key)
        check_draws_from_key("observe", lambda key: observe(key, theta), key)
        return observe(observation_key, theta), theta

    if posterior is not None:
        check_signature("posterior", posterior, "key", "y")
        bases = [8]
        outer_stage = Stage(observed, lambda _, expected: regrets(expected), smooth=False)
        stages = [outer_stage, Stage(lambda key, outer: posterior(key, outer[0]), gains)]
    else:
        assert log_likelihood is not None
        check_signature("log_likelihood", log_likelihood, "y", "theta")
        bases = [64]
        stages = _by_weighting(prior, gains, regrets, observed, log_likelihood)
    if current is None:
        bases.insert(0, 16)
        stages.insert(0, Stage(lambda key, _: None, lambda _, mean: mean.min(), smooth=False))
    return Nested(stages, method=Default(base=bases), advice=_ADVICE)


def _by_weighting(
    prior: Callable[[Array], PyTree],
    gains: Callable[[PyTree], Array],
    regrets: Callable[[Array], Array],
    observed: Callable[[Array, PyTree], tuple[PyTree, PyTree]],
    log_likelihood: Callable[[PyTree, PyTree], Array],
) -> list[Stage]:
    def weighted(y: PyTree, theta: PyTree) -> tuple[Array, Array]:
        log_weight = log_likelihood(y, theta)
        check_scalar("log_likelihood", log_weight, "Sum it over the observations.")
        return as_float(log_weight), gains(theta)

    def outer(key: Array, state: PyTree) -> PyTree:
        y, theta = observed(key, state)
        return y, weighted(y, theta)

    def value(state: PyTree, inner: PyTree, count: Array) -> Array:
        # The theta that made the data joins the weighted mean, which is then never empty.
        (own_weight, own), (mean_weight, mean) = state[1], inner
        share = jax.nn.sigmoid(own_weight - mean_weight - jnp.log(count))
        return regrets(mean + jnp.where(own_weight == -jnp.inf, jnp.nan, share) * (own - mean))

    inner_stage = Stage(lambda key, state: weighted(state[0], prior(key)), lambda pair: pair)
    return [Stage(outer, value, average="weighted", counted=True, smooth=False), inner_stage]
