"""Objectives that are a function of a posterior mean: `Variance`, `Decision`, and a user's own.

With `m(y)` the posterior mean of a statistic and `m` its prior mean, such an objective is
`E[value(m(y))] - value(m)`. Since `E[m(y)] = m`, any linear function may be taken off `value`. Its
tangent at a pilot's estimate of `m` is, which removes most of the noise and leaves the mean alone.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._checks import check_scalar, check_signature
from jaxnest._nodes import pytree_node
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, as_float, flattened, is_concrete
from jaxnest.design._model.experiment import Experiment, single_of
from jaxnest.design._objectives.functions import (
    centre_of,
    frozen_function,
    pilot_values,
    shaped_like,
)
from jaxnest.design._objectives.moments import MeanAndVariance, MomentUtility, typical_size
from jaxnest.design._objectives.objective import Objective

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

    @abc.abstractmethod
    def value(self, mean: PyTree) -> Array:
        """Says what it is worth to hold a belief.

        Args:
            mean: The mean of `statistic` under that belief.

        Returns:
            A scalar.
        """

    def score(self, theta: PyTree, mean: PyTree) -> Array:
        """Gives `value(mean)`, whatever the truth is.

        Args:
            theta: The true parameters.
            mean: The mean of `statistic`.

        Returns:
            A scalar.
        """
        return self.value(mean)

    def _utility(self, experiment: Experiment) -> "MeanUtility":
        name, statistic = self._frozen(experiment)
        values = pilot_values(name, statistic, experiment)
        centre = centre_of(values)
        worth = Frozen.of(functools.partial(self._above_tangent, statistic, centre), centre)
        return MeanUtility(experiment, statistic, centre, self.smooth, values, worth)

    def _frozen(self, experiment: Experiment) -> tuple[str, Frozen]:
        """Returns the statistic, and its name in an error."""
        return "statistic", frozen_function("statistic", self.statistic, experiment)

    def _above_tangent(self, statistic: Frozen, centre: Array, offset: Array) -> Array:
        """Returns how far `value` lies above its tangent at `centre`, at `centre + offset`."""

        def value(flat: Array) -> Array:
            found = self.value(shaped_like(statistic, flat))
            check_scalar("value", found, "Sum it.")
            return as_float(found)

        tangent = jax.value_and_grad(value)(jnp.asarray(centre))
        height, slope = (lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0)) for x in tangent)
        return value(centre + offset) - height - (slope * offset).sum()


@pytree_node("target")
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
        utility = dataclasses.replace(super()._utility(experiment), has_variance=True)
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


@pytree_node("net_benefit")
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
class MeanUtility(MomentUtility):
    """A `PosteriorMean` for one model. With `has_variance`, the worth is the negated variance."""

    pilot: Array  # values of the statistic
    value: Frozen  # of a mean, above its tangent

    reads_theta = False

    @functools.cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The pilot's value of learning the statistic exactly, or 0 if it has none."""
        offsets = self.pilot - self.centre[None]
        return typical_size(compiled(jax.vmap(self.value), offsets, runs_for="a moment"))

    def worth(self, theta: PyTree, moments: MeanAndVariance) -> Array:
        return self.value(moments.mean) if moments.variance is None else -moments.variance.sum()

    def perfect(self, theta: PyTree) -> Array:
        return self.value(self.offset(theta))  # type: ignore[no-any-return]

    def regret(self, key: Array, theta: PyTree, mean: Array) -> Array:
        truth = self.offset(theta)
        return self._regret(truth, mean) if self.smooth else self._blurred_regret(key, truth, mean)

    def _regret(self, truth: Array, mean: Array) -> Array:
        """Returns the Bregman divergence: what is lost by acting on `mean`, given the truth."""
        best = jnp.nan_to_num(self.value(truth), posinf=0, neginf=0)
        return best - sum(jax.jvp(self.value, (mean,), (truth - mean,)))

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
