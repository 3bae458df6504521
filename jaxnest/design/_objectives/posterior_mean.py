"""Objectives that are a function of a posterior mean: `Variance`, `Decision`, and a user's own.

With `m(y)` the posterior mean of a statistic and `m` its prior mean, such an objective is
`E[value(m(y))] - value(m)`. Since `E[m(y)] = m`, any linear function may be taken off `value`. Its
tangent at a pilot's estimate of `m` is, which removes most of the noise and leaves the mean alone.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._checks import check_scalar, check_signature
from jaxnest._toolkit import DefaultNestedMC, Method, Nested
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, as_float, flattened, is_concrete, unflattened
from jaxnest.design._gain.plans import Plan
from jaxnest.design._model.experiment import Experiment, single_of
from jaxnest.design._objectives.moments import MeanAndVariance, MomentStages
from jaxnest.design._objectives.objective import (
    Objective,
    Pooled,
    Use,
    Utility,
    frozen_function,
    pilot_values,
)

_KINK_DRAWS = 256  # inner ones, for the gradient of a value with a kink
_SMOOTHED = (
    f"This is the gradient of the value with {_KINK_DRAWS} draws of each posterior, which smooths "
    'its kink. With method=READ(points="sobol") it is unbiased, but its variance may be infinite.'
)
_ROOM = 1e6  # between a variance and the ends of the floats' range
_BLUR, _BLUR_PAIRS = 0.15, 4  # of the prior's spread, by which a policy's training smooths a kink


class PosteriorMean(Objective):
    """An objective `E[value(E[statistic(theta) | y])] - value(E[statistic(theta)])`.

    To write one, subclass this, and define `statistic` and `value`. If `value` is convex, no
    experiment is worth less than 0.

    Attributes:
        smooth: Set it to False if `value` has a kink, as `max` has.

    Examples:
        The expected rise in how sure we are of a sign, by the Brier score:

        >>> import jax, jaxnest as jn
        >>> class Sign(jn.design.PosteriorMean):
        ...     def statistic(self, theta):
        ...         return theta[0] > 0
        ...     def value(self, chance):
        ...         return -chance * (1 - chance)
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
        >>> result = jn.design.utility(key, model, model.start, 4096, objective=Sign())
        >>> print(f"{result.mean:.2f}")
        0.08
    """

    smooth: ClassVar[bool] = True

    @abc.abstractmethod
    def statistic(self, theta: PyTree) -> PyTree:
        """Gives the numbers whose posterior mean matters.

        Args:
            theta: One draw of the parameters.

        Returns:
            A pytree of up to 1,024 real numbers. Integers and booleans are averaged as floats.
        """

    @abc.abstractmethod
    def value(self, mean: PyTree) -> Array:
        """Says what it is worth to hold a belief.

        Args:
            mean: The mean of `statistic` under that belief.

        Returns:
            A scalar.
        """

    def _utility(self, experiment: Experiment) -> "MeanUtility":
        name, statistic = self._frozen(experiment)
        values = pilot_values(name, statistic, experiment)
        # Arrays, since a number would be compiled in.
        centre = values.mean(0, np.float64 if is_concrete(values) else None).astype(values.dtype)
        worth = Frozen.of(functools.partial(self._above_tangent, statistic, centre), centre)
        return MeanUtility(experiment, statistic, centre, values, worth, self.smooth)

    def _frozen(self, experiment: Experiment) -> tuple[str, Frozen]:
        """Returns the statistic, and its name in an error."""
        return "statistic", frozen_function("statistic", self.statistic, experiment)

    def _above_tangent(self, statistic: Frozen, centre: Array, offset: Array) -> Array:
        """Returns how far `value` lies above its tangent at `centre`, at `centre + offset`."""
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, offset.dtype), statistic.traced.result
        )

        def value(flat: Array) -> Array:
            found = self.value(unflattened(flat, like))
            check_scalar("value", found, "Sum it.")
            return as_float(found)

        tangent = jax.value_and_grad(value)(jnp.asarray(centre))
        height, slope = (lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0)) for x in tangent)
        return value(centre + offset) - height - (slope * offset).sum()


@dataclasses.dataclass(frozen=True, eq=False)
class Variance(PosteriorMean):
    """The expected fall in the variance of a target `t`, summed over its numbers.

    It is `Var t - E[Var(t | y)]`, whose second term is the squared error of the posterior mean. A
    sum favours the numbers with the largest units, so scale them as you value them.

    Attributes:
        target: `target(theta) -> pytree`, of up to 1,024 numbers. By default it is theta, or
            `constrain(theta)` if the experiment has that.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(2)
        >>> first = jn.design.Variance(lambda theta: theta[0])
        >>> result = jn.design.utility(key, model, model.start, 4096, objective=first)
        >>> print(f"{result.mean:.1f}")
        0.5
    """

    target: Callable[[PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            check_signature("target", self.target, "theta")

    def statistic(self, theta: PyTree) -> PyTree:
        """Gives the target.

        Args:
            theta: One draw of the parameters.

        Returns:
            `target(theta)`, or else theta.
        """
        return theta if self.target is None else self.target(theta)

    def value(self, mean: PyTree) -> Array:
        """Gives the sum of squares, whose expected rise is the fall in variance.

        Args:
            mean: The mean of the target.

        Returns:
            A scalar.
        """
        return (flattened(mean) ** 2).sum()

    def _utility(self, experiment: Experiment) -> "MeanUtility":
        # The variance falls by as much as the mean square of the mean rises. Unless outcomes say
        # almost nothing of the target, it varies far less between them.
        utility = dataclasses.replace(super()._utility(experiment), by_variance=True)
        if is_concrete(utility.pilot):
            spread = np.std(utility.pilot, 0, np.float64).max()
            floats = np.finfo(utility.pilot.dtype)
            if spread and not _ROOM * floats.tiny < spread**2 < floats.max / _ROOM:
                raise ValueError(
                    f"target varies by about {spread:.1g}, whose square {floats.dtype} cannot "
                    "hold. State it in other units."
                )
        return utility

    def _frozen(self, experiment: Experiment) -> tuple[str, Frozen]:
        if self.target is None and single_of(experiment).nuisance is not None:
            raise ValueError(
                "This experiment has a nuisance, so give Variance a target that picks the rest."
            )
        return "target", frozen_function("target", self.target, experiment)

    def _above_tangent(self, statistic: Frozen, centre: Array, offset: Array) -> Array:
        return self.value(offset)


@dataclasses.dataclass(frozen=True, eq=False)
class Decision(PosteriorMean):
    """The expected value of sample information (EVSI) for a choice among options.

    It is `E[max_a E[b_a | y]] - max_a E[b_a]`, in the units of the net benefits `b`. Give
    `optimize` or `choose` a `cost` in those units, to find the study with the most net benefit.

    Attributes:
        net_benefit: `net_benefit(theta) -> (options,)`, the worth of each of 2 to 1,024 options.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
        >>> adopt = jn.design.Decision(lambda theta: jnp.array([0, theta[0] - 0.5]))
        >>> result = jn.design.utility(key, model, model.start, 4096, objective=adopt)
        >>> print(f"{result.mean:.2f}")
        0.10
    """

    net_benefit: Callable[[PyTree], Array]

    smooth = False

    def __post_init__(self) -> None:
        check_signature("net_benefit", self.net_benefit, "theta")

    def statistic(self, theta: PyTree) -> Array:
        """Gives the net benefits over that of the first option.

        Args:
            theta: One draw of the parameters.

        Returns:
            A vector. The differences are taken before any sum, in which floats would lose them.

        Raises:
            ValueError: If `net_benefit` does not return a vector of two or more options.
        """
        benefits = as_float(self.net_benefit(theta))
        if benefits.ndim != 1 or len(benefits) < 2:
            raise ValueError(
                "net_benefit must return a vector with two or more options, got shape "
                f"{benefits.shape}."
            )
        return benefits - benefits[0]

    def value(self, mean: Array) -> Array:
        """Gives the expected net benefit of the best option.

        Args:
            mean: The expected net benefit of each.

        Returns:
            A scalar.
        """
        return mean.max()

    def _frozen(self, experiment: Experiment) -> tuple[str, Frozen]:
        return "net_benefit", frozen_function("net_benefit", self.statistic, experiment)

    def _above_tangent(self, statistic: Frozen, centre: Array, offset: Array) -> Array:
        best = jnp.argmax(centre)  # so that the result is exactly 0 while the choice stands
        return self.value(centre - jnp.max(centre) + (offset - offset[best]))


@dataclasses.dataclass(frozen=True, eq=False)
class MeanUtility(Utility):
    """A `PosteriorMean` for one model. Statistics and their means are offsets from `centre`."""

    experiment: Experiment
    statistic: Frozen
    centre: Array
    pilot: Array  # values of the statistic
    worth: Frozen  # of a mean
    smooth: bool
    by_variance: bool = False  # whether the negated variance stands in for the worth

    @functools.cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The pilot's value of learning the statistic exactly, or 0 if it has none."""
        found = compiled(jax.vmap(self.worth), self.pilot - self.centre[None], runs_for="a moment")
        mean = abs(float(np.mean(np.asarray(found), dtype=np.float64))) if is_concrete(found) else 0
        return mean if np.isfinite(mean) else 0.0

    def offset(self, theta: PyTree) -> Array:
        """Returns the flat statistic, less the centre."""
        return flattened(self.statistic(theta)) - self.centre

    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        stages = MomentStages(
            self.experiment, design, plan, self.offset, self.by_variance, self.worth
        )
        # The derivative of a kink is a step, whose multilevel corrections have no finite variance.
        is_smoothed = use == "gradient" and not self.smooth and method is None
        method = DefaultNestedMC(_KINK_DRAWS) if is_smoothed else method
        problem = stages.rise(self._worth_of, method, self.smooth)
        return dataclasses.replace(problem, bias=_SMOOTHED * is_smoothed)

    def pooled(self, key: Array, pool: PyTree, outcomes: int) -> Callable[[Array], Pooled]:
        offsets = jax.vmap(self.offset)(pool)
        offsets -= offsets.mean(0, keepdims=True)  # so that an outcome which says nothing gives 0
        powers = jnp.stack([offsets, offsets**2] if self.by_variance else [offsets], 1)

        def worth(powers: Array) -> Array:
            return self._worth_of(MeanAndVariance.of(powers))

        def estimator(weights: Array) -> Pooled:
            means = jnp.tensordot(weights, powers, (0, 0), precision="highest")
            return Pooled(jax.vmap(worth)(means) - worth(powers.mean(0)), jnp.diagonal(weights))

        return estimator

    def losses(self, key: Array, theta: PyTree, draws: PyTree, log_weights: Array) -> Array:
        truth, offsets = jax.vmap(self.offset)(theta), jax.vmap(jax.vmap(self.offset))(draws)
        means = (jnp.exp(log_weights)[..., None] * offsets).sum(1)
        regret = self._regret if self.smooth else functools.partial(self._blurred_regret, key)
        regrets = jax.vmap(regret)(truth, means)
        return regrets / lax.stop_gradient(jnp.abs(regrets).mean() + 1e-4 * self.scale + 1e-37)

    def _worth_of(self, moments: MeanAndVariance) -> Array:
        return self.worth(moments.mean) if moments.variance is None else -moments.variance.sum()

    def _regret(self, truth: Array, mean: Array) -> Array:
        """Returns the Bregman divergence: what is lost by acting on `mean`, given the truth."""
        best = jnp.nan_to_num(self.worth(truth), posinf=0, neginf=0)
        return best - sum(jax.jvp(self.worth, (mean,), (truth - mean,)))

    def _blurred_regret(self, key: Array, truth: Array, mean: Array) -> Array:
        """Averages the regret over noise in the mean, whose score gives a kink a gradient."""
        spread = _BLUR * np.std(self.pilot, 0)
        noise = jax.random.normal(key, (_BLUR_PAIRS, len(mean)), mean.dtype)
        held, scaled = lax.stop_gradient(mean), mean / np.where(spread > 0, spread, np.inf)
        high, low = (
            jax.vmap(lambda x, side=side: self._regret(truth, held + side * spread * x))(noise)
            for side in (1, -1)
        )
        along = (noise * (scaled - lax.stop_gradient(scaled))[None]).sum(1)
        return ((high + low) / 2 + (high - low) / 2 * along).mean()
