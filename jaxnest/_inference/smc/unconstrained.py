"""The prior in the coordinates in which particles move. A discrete number is spread over a cell."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.amortised.conditionals import Conditional, prior_draws
from jaxnest._inference.model import Model, log_prior, theta_shapes
from jaxnest._inference.prior.nuisance import NOT_A_PART, find_nuisance
from jaxnest._inference.transforms.bijector import Bijector, Kind
from jaxnest._inference.transforms.support import bijector_of
from jaxnest._reasons import Code, Reason
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.solves import has_error_check
from jaxnest._trees import PyTree, tree_where, unflattened

# For a solver, in the coordinates' standard deviations: where the particles end, and from where on
# they may lack a part of the posterior. Further out, a solver is likely to give up and raise.
_REACH, _NEAR_REACH = 6.5, 6.0
BEYOND_REACH = Reason(
    Code.unexplained_data,
    "The data point so far into the prior's tails that the model's solver was not asked there.",
    "Check y and its units, or widen the prior.",
)


@dataclasses.dataclass(frozen=True, eq=False)
class UnconstrainedPrior:
    """A model's prior before any data, as a density over unconstrained coordinates."""

    model: Model
    conditional: Conditional
    like: PyTree
    example: np.ndarray  # a flat theta
    nuisance: np.ndarray | None  # a mask over it
    log_constant: float  # of `log_prior`
    known_from: float  # the draws that the support is known from, or infinity if from `log_prior`
    reach: float = math.inf  # of a continuous coordinate, beyond which the density is taken to be 0

    @staticmethod
    def of(model: Model) -> "UnconstrainedPrior":
        """Builds it from draws of the prior, and raises if `log_prior` is not their density."""
        draws, mask = prior_draws(model), None
        if model.nuisance is not None:
            if (nuisance := find_nuisance(model)) is None:
                raise ValueError(NOT_A_PART)
            mask = nuisance.mask
        everything = np.ones(draws.shape[1], bool)
        order = np.argsort(everything if mask is None else mask, stable=True)
        bijector = bijector_of(model, draws, order, is_exact=True)
        conditional = Conditional(bijector, everything, ~everything, True)
        if not conditional.free.size:
            raise ValueError(
                f"prior gave the same theta in all of {len(draws):,} draws, and log_prior shows no "
                "other. Code a rare value as a whole number next to the usual one."
            )
        constant = conditional.density(model, None).log_constant
        known = len(draws) if _has_gaps(bijector, draws) else math.inf
        like = theta_shapes(model)
        return UnconstrainedPrior(model, conditional, like, draws[0], mask, constant, known)

    def for_likelihoods(self, likelihoods: Sequence[Frozen]) -> "UnconstrainedPrior":
        """Returns it without its far tails, if a likelihood has a solver of Equinox's kind."""
        may_raise = any(has_error_check(x.traced.jaxpr) for x in likelihoods)
        return dataclasses.replace(self, reach=_REACH) if may_raise else self

    def is_near_reach(self, z: Any) -> Any:
        """Returns whether each column of coordinates lies near where the density is cut off."""
        return (abs(z[: len(self.conditional.continuous)]) > self.reach * _NEAR_REACH / _REACH).any(
            0
        )

    @property
    def cells(self) -> np.ndarray:
        """The width of each coordinate's cells, which is 0 for a continuous one."""
        widths = self.conditional.bijector.discrete / self.conditional.bijector.spread
        return widths[self.conditional.free]

    def coordinates(self, theta: PyTree) -> Array:
        """Returns the coordinates of theta, with each discrete number in the middle of its cell."""
        return self.conditional.encode(theta)[0][self.conditional.free]

    def jittered(self, key: Array, theta: PyTree) -> Array:
        """Returns the coordinates of theta, with each discrete number anywhere in its cell."""
        z = self.coordinates(theta)
        return z + self.cells * jax.random.uniform(key, z.shape, z.dtype, -0.499, 0.499)

    def theta(self, z: Array) -> tuple[PyTree, Array]:
        """Returns theta, and the prior's log density of `z`.

        Where that is -inf, theta is still valid.
        """
        conditional = self.conditional
        theta, inside = conditional.decode(z, jnp.asarray(self.example), self.like)
        again, log_jacobian = (x[conditional.free] for x in conditional.encode(theta))
        exists = (self.cells == 0) | (jnp.abs(again - z) <= self.cells / 2)
        log_cell = float(np.log(self.cells[self.cells > 0]).sum())
        log_p = log_prior(self.model, theta) - log_jacobian.sum() - log_cell
        valid = inside & exists.all() & jnp.isfinite(log_p)
        if self.reach < math.inf:
            valid &= (jnp.abs(z[: len(conditional.continuous)]) < self.reach).all()
        fallback = unflattened(jnp.asarray(self.example), self.like)
        return tree_where(valid, theta, fallback), jnp.where(valid, log_p, -np.inf).astype(z.dtype)


def _has_gaps(bijector: Bijector, draws: np.ndarray) -> bool:
    """Returns whether a number takes scattered values, so that the draws may lack a rare one."""
    whole = draws[:, bijector.has(Kind.WHOLE)].T
    is_scattered = any(np.ptp(x) > 4 * len(np.unique(x)) for x in whole)
    return is_scattered or bool((bijector.has(Kind.LISTED) | bijector.constant).any())
