"""What a study knows after some rounds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.smc.data import RoundTable
from jaxnest._inference.smc.pure import Weighted
from jaxnest._reasons import Flagged, Reason, remarks
from jaxnest._trees import PyTree, as_float, is_concrete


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
        return self._summary(lambda x, average: average(x))

    @property
    def std(self) -> PyTree:
        """The posterior standard deviation, a pytree like theta."""

        def of(x: Array, average: Callable[[Array], Array]) -> Array:
            offsets = x - average(x)
            unit = jnp.abs(offsets).max(self.weights.ndim - 1, keepdims=True, initial=1e-37)
            return unit * jnp.sqrt(average((offsets / unit) ** 2))  # a square may leave the floats

        return self._summary(of)

    def _summary(self, fn: Callable[..., Array]) -> PyTree:
        weights = self.weights
        axis = weights.ndim - 1

        def average(x: Array) -> Array:
            own = weights.reshape(weights.shape + (1,) * (x.ndim - weights.ndim))
            first = jnp.take(x, np.array([0]), axis)  # offsets from it keep their digits
            return first + (own * (x - first)).sum(axis, keepdims=True)

        return jax.tree.map(lambda x: fn(as_float(x), average).squeeze(axis), self.draws)

    def __repr__(self) -> str:
        if not (isinstance(self.rounds, Array | np.ndarray) and is_concrete(self)):
            return f"StudyState(draws={self.draws})"
        if self.rounds.ndim:
            title = f"StudyState({self.rounds.size:,} studies, {np.sum(self.reliable):,} reliable)"
        else:
            with np.printoptions(precision=4, threshold=50, legacy="1.25"):
                mean, std = jax.tree.map(lambda x: np.asarray(x)[()], (self.mean, self.std))
                title = f"StudyState({self.rounds} rounds)\n  mean: {mean}\n  std:  {std}"
        return "\n".join([title, *remarks(self.reasons)])
