"""Experiments whose information gain is known, from closed forms or independent computation."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats
from jax.typing import ArrayLike

from jaxnest._nodes import pytree_node
from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import FUNCTIONS, Experiment


@pytree_node(*FUNCTIONS)
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ReferenceExperiment(Experiment):
    """An `Experiment` with what is known about it. A field is None where nothing is.

    Attributes:
        start: The design that the literature starts from.
        truth: The gain there, in nats.
        gain: The gain of any design, in closed form.
        best_design: The best design known.
        best_gain: Its gain, or a published lower bound where the model says so.
        bounds: The box that the literature keeps designs in, as `optimize` takes it.
    """

    start: PyTree
    truth: float | None = None
    gain: Callable[[PyTree], Array] | None = None
    best_design: PyTree = None
    best_gain: float | None = None
    bounds: Any = None


def normal_prior(
    shape: tuple[int, ...], mean: ArrayLike = 0.0, scale: float = 1.0
) -> dict[str, Any]:
    return {
        "prior": lambda key: mean + scale * jax.random.normal(key, shape),
        "log_prior": lambda theta: stats.norm.logpdf(theta, mean, scale).sum(),
    }


def normal_outcome(moments: Callable[[Array, Array], tuple[Array, ArrayLike]]) -> dict[str, Any]:
    def simulate(key: Array, theta: Array, design: Array) -> Array:
        mean, variance = moments(theta, design)
        return mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape)

    def log_likelihood(y: Array, theta: Array, design: Array) -> Array:
        mean, variance = moments(theta, design)
        return -((y - mean) ** 2 / variance + jnp.log(2 * math.pi * variance)).sum() / 2

    return {"simulate": simulate, "log_likelihood": log_likelihood}


def linear_gaussian(parameters: int, *, noise: float = 1.0) -> ReferenceExperiment:
    """`theta ~ N(0, I)` and `y = X theta + N(0, noise^2 I)`. The design is the matrix `X`."""

    def gain(design: Array) -> Array:
        return jnp.log1p((jnp.linalg.svdvals(design) / noise) ** 2).sum() / 2

    return ReferenceExperiment(
        **normal_prior((parameters,)),
        **normal_outcome(lambda theta, x: (jnp.dot(x, theta, precision="highest"), noise**2)),
        start=np.eye(parameters),
        truth=parameters * math.log1p(noise**-2) / 2,
        gain=gain,
    )


def log_normals() -> ReferenceExperiment:
    """The two log-normals of Goda, Hironaka, Kitade and Foster (2022), with theta and y in logs."""

    def slopes(x: Array) -> Array:
        return jnp.stack([jnp.exp(-(x**2) / 2), jnp.sqrt(-1.5 * jnp.expm1(-(x**2)))]).reshape(2)

    return ReferenceExperiment(
        **normal_prior((2,)),
        **normal_outcome(lambda theta, x: (slopes(x) * theta, 1.0)),
        start=1.5,
        truth=math.log((1 + math.exp(-2.25)) * (2.5 - 1.5 * math.exp(-2.25))) / 2,
        gain=lambda x: jnp.log1p(slopes(x) ** 2).sum() / 2,
        best_design=math.sqrt(math.log(3)),
        best_gain=math.log(8 / 3) / 2,
    )


def pharmacokinetics() -> ReferenceExperiment:
    """Blood samples after one dose, from the same paper. The design is 15 times in [0, 24] hours.

    Theta is the logs of the absorption rate, the elimination rate and the volume.
    """

    def moments(theta: Array, times: Array) -> tuple[Array, Array]:
        absorption, elimination, volume = jnp.exp(theta)
        decay = jnp.exp(-elimination * times) - jnp.exp(-absorption * times)
        mean = 400 / volume * absorption / (absorption - elimination) * decay
        return mean, 0.1 + 0.01 * mean**2

    return ReferenceExperiment(
        **normal_prior((3,), np.log([1, 0.1, 20]), math.sqrt(0.05)),
        **normal_outcome(moments),
        start=np.arange(1.0, 16),
        truth=3.771,
        best_design=np.repeat([0.38, 4.7, 20.7], 5),
        best_gain=4.612,
        bounds=(0, 24),
    )


def death_process() -> ReferenceExperiment:
    """Infections among ten, counted after two waits (Foster et al. 2020). Theta is the log rate."""

    def simulate(key: Array, theta: Array, waits: Array) -> Array:
        chances = -jnp.expm1(-jnp.exp(theta) * waits)
        first_key, second_key = jax.random.split(key)
        # Ten coins each: much faster than jax.random.binomial's rejection loop.
        first = jax.random.bernoulli(first_key, chances[0], (10,))
        second = ~first & jax.random.bernoulli(second_key, chances[1], (10,))
        return jnp.stack([first.sum(), second.sum()]).astype(chances.dtype)

    def log_likelihood(y: Array, theta: Array, waits: Array) -> Array:
        """Leaves out the binomial coefficients, which depend on neither theta nor the design."""
        hazards = jnp.exp(theta) * waits
        return (special.xlogy(y, -jnp.expm1(-hazards)) - (10 - jnp.cumsum(y)) * hazards).sum()

    return ReferenceExperiment(
        **normal_prior(()),
        simulate=simulate,
        log_likelihood=log_likelihood,
        start=np.array([1.0, 1.0]),
        truth=0.923187,
        best_design=np.array([0.544, 2.134]),
        best_gain=0.983271,
    )


def logistic_regression() -> ReferenceExperiment:
    """The logistic regression of Overstall and Woods (2017), with an intercept and four factors.

    The design is eight runs in `[-1, 1]^4`, each of which gives a 0 or a 1. The five coefficients
    have independent uniform priors. The start is a fractional factorial design.

    Returns:
        The experiment. Its `truth` is a sum over all 256 outcomes.

    Examples:
        >>> import jaxnest as jn
        >>> jn.models.logistic_regression().start.shape
        (8, 4)
    """
    low = np.array([-3, 4, 5, -6, -2.5], np.float32)

    def logits(theta: Array, runs: Array) -> Array:
        return theta[0] + (runs * theta[None, 1:]).sum(1)

    def log_prior(theta: Array) -> Array:
        return jnp.where(((theta >= low) & (theta <= low + 6)).all(), -5 * math.log(6), -np.inf)

    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
    return ReferenceExperiment(
        prior=lambda key: low + 6 * jax.random.uniform(key, (5,)),
        simulate=lambda key, theta, x: jax.random.bernoulli(key, jax.nn.sigmoid(logits(theta, x))),
        log_likelihood=lambda y, theta, x: jax.nn.log_sigmoid(
            jnp.where(y, 1, -1) * logits(theta, x)
        ).sum(),
        log_prior=log_prior,
        start=np.column_stack([corners, 4 * corners.prod(1)]),
        truth=0.95916,
        bounds=(-1, 1),
    )


def source_location(*, noise: float = 0.5) -> ReferenceExperiment:
    """Two sources in the plane (Foster et al. 2021). The design is `(sensors, 2)` positions.

    The sources can be swapped, so the posterior has two modes or more. With many sensors, use
    `proposal="learned"` or `bracket`.
    """

    def moments(sources: Array, sensors: Array) -> tuple[Array, float]:
        distances = ((sensors[:, None] - sources[None]) ** 2).sum(-1)
        return jnp.log(0.1 + (1 / (1e-4 + distances)).sum(-1)), noise**2

    return ReferenceExperiment(
        **normal_prior((2, 2)),
        **normal_outcome(moments),
        start=np.array([[1.5, 0.0], [-1.0, 1.5], [-1.0, -1.5]]),
    )
