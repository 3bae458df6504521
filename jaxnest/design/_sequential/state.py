"""What a study knows after some rounds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.smc.data import RoundTable
from jaxnest._inference.smc.pure import Weighted
from jaxnest._reasons import Flagged, Reason, remarks
from jaxnest._trees import PyTree, as_float, is_concrete


class WeightedDraws(NamedTuple):
    """Draws and their weights, along the last axis of the weights."""

    draws: PyTree
    weights: Array

    @property
    def mean(self) -> PyTree:
        """The weighted mean, a pytree like one draw."""
        return jax.tree.map(lambda x: self._mean(as_float(x)).squeeze(self._axis), self.draws)

    @property
    def std(self) -> PyTree:
        """The weighted standard deviation, a pytree like one draw."""

        def of(x: Array) -> Array:
            offsets = x - self._mean(x)
            # In its own units, since a square may leave the range of the floats.
            unit = jnp.abs(offsets).max(self._axis, keepdims=True, initial=1e-37)
            return (unit * jnp.sqrt(self._mean((offsets / unit) ** 2))).squeeze(self._axis)

        return jax.tree.map(lambda x: of(as_float(x)), self.draws)

    @property
    def _axis(self) -> int:
        return self.weights.ndim - 1

    def _mean(self, x: Array) -> Array:
        weights = self.weights.reshape(self.weights.shape + (1,) * (x.ndim - self.weights.ndim))
        # Offsets from the heaviest draw keep their digits.
        centre = jnp.take_along_axis(x, weights.argmax(self._axis, keepdims=True), self._axis)
        return centre + (weights * (x - centre)).sum(self._axis, keepdims=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyState(Flagged):
    """A posterior and its data, as a pytree of fixed size. Under `vmap`, the studies come first.

    Attributes:
        draws: The particles, a pytree like theta with one more axis in front.
        rounds: How many rounds it holds.
        available: Whether each candidate may still be chosen.
    """

    draws: PyTree
    _constrained: PyTree  # the same after the experiment's `constrain`, or None
    rounds: Array
    available: Array
    _weighted: Weighted
    _table: RoundTable
    _flags: dict[Reason, Any]

    @property
    def weights(self) -> Array:
        """The weight of each of the `draws`. They add up to 1."""
        return jnp.exp(self._weighted.log_weights)

    @property
    def log_evidence(self) -> Array:
        """An estimate of the log likelihood of all the outcomes so far, averaged over the prior."""
        return self._weighted.log_evidence

    @property
    def mean(self) -> PyTree:
        """The posterior mean, a pytree like theta."""
        return WeightedDraws(self.draws, self.weights).mean

    @property
    def std(self) -> PyTree:
        """The posterior standard deviation, a pytree like theta."""
        return WeightedDraws(self.draws, self.weights).std

    @property
    def constrained(self) -> WeightedDraws:
        """The `draws`, `weights`, `mean` and `std` of `constrain(theta)`, or else of theta."""
        draws = self.draws if self._constrained is None else self._constrained
        return WeightedDraws(draws, self.weights)

    def __repr__(self) -> str:
        if not (isinstance(self.rounds, Array | np.ndarray) and is_concrete(self)):
            return f"StudyState(draws={self.draws})"
        if self.rounds.ndim:
            title = f"StudyState({self.rounds.size:,} studies, {np.sum(self.reliable):,} reliable)"
        else:
            scale = "" if self._constrained is None else ", as .constrained has it"
            summaries = self.constrained.mean, self.constrained.std
            mean, std = jax.tree.map(lambda x: np.asarray(x)[()], summaries)
            with np.printoptions(precision=4, threshold=50, legacy="1.25"):
                title = f"StudyState({self.rounds} rounds{scale})\n  mean: {mean}\n  std:  {std}"
        return "\n".join([title, *remarks(self.reasons)])
