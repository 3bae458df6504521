"""Coordinates around one theta, in which a posterior is fitted."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.laplace.newton import (
    Derivatives,
    by_derivatives,
)
from jaxnest._inference.model import Model, log_prior, theta_shapes
from jaxnest._inference.prior.normalisation import PriorCheck
from jaxnest._trees import PyTree, flattened, inserted, unflattened


@dataclasses.dataclass(frozen=True, eq=False)
class LocalCoordinates:
    """The drawn numbers of theta, in the prior's standard deviations from an origin.

    With `in_logs`, a number that the prior bounds on one side moves in its logarithm.
    """

    model: Model
    check: PriorCheck
    part: np.ndarray
    flat: Array
    in_logs: Array

    def theta(self, x: Array) -> PyTree:
        """Returns the theta at some coordinates."""
        origin = self._of(self.flat)
        numbers = origin + self._of(self.check.spread) * x
        if self.check.one_sided is not None:
            is_log, bound, spread = self._logs
            logarithmic = bound + (origin - bound) * jnp.exp(jnp.where(is_log, spread * x, 0))
            numbers = jnp.where(is_log, logarithmic, numbers)
        flat = numbers if self.part.all() else inserted(self.flat, self.part, numbers)
        return unflattened(flat, theta_shapes(self.model))

    def of(self, theta: PyTree) -> tuple[Array, Array]:
        """Returns the coordinates, and the log of their volume for a unit volume of theta."""
        numbers, origin = self._of(flattened(theta)), self._of(self.flat)
        slope = self._of(self.check.spread)
        x = (numbers - origin) / slope
        if self.check.one_sided is None:
            return x, -jnp.log(slope).sum()
        is_log, bound, spread = self._logs
        ratio = jnp.where(is_log, (numbers - bound) / (origin - bound), 1)
        is_inside = (ratio > 0) & (ratio < np.inf)
        x = jnp.where(is_log, jnp.log(jnp.where(is_inside, ratio, 1)) / spread, x)
        slope = jnp.where(is_log, spread * jnp.abs(numbers - bound), slope)
        return x, jnp.where(is_inside.all(), -jnp.log(slope).sum(), -np.inf)

    def log_prior(self, x: Array) -> Array:
        """Returns the log density of the coordinates, less the log volume at their origin."""
        value = log_prior(self.model, self.theta(x))
        if self.check.one_sided is None:
            return value
        is_log, _, spread = self._logs
        return value + jnp.where(is_log, spread * x, 0).sum()

    def prior_derivatives(self, x: Array) -> Derivatives:
        """Returns the negated `log_prior`, its gradient and its Hessian."""
        return by_derivatives(lambda x: -self.log_prior(x), x)

    def is_possible(self, x: Array) -> Array:
        """Returns whether the prior allows a point. Elsewhere the model may raise."""
        return log_prior(self.model, self.theta(x)) > -np.inf

    @property
    def origin(self) -> Array:
        """The coordinates of `flat`."""
        return jnp.zeros(int(self.part.sum()), self.flat.dtype)

    @property
    def _logs(self) -> tuple[Array, Array, Array]:
        assert self.check.one_sided is not None
        bound, spread = map(self._of, self.check.one_sided)
        return self.in_logs & (spread > 0), bound, jnp.where(spread > 0, spread, 1)

    def _of(self, flat: Array | np.ndarray) -> Array:
        return jnp.asarray(flat if self.part.all() else flat[np.flatnonzero(self.part)])
