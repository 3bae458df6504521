"""A theta of which some numbers are functions of the others, which are called free."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._inference.batching import each
from jaxnest._inference.model import FittedPrior, PlainPrior, Prior
from jaxnest._reasons import Reason
from jaxnest._toolkit import Resamples
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import Numbers, PyTree, flattened, inserted, unflattened


@dataclasses.dataclass(frozen=True, eq=False)
class Relations:
    """The maps between a whole theta and its free part.

    The free part is the same tree. An array with some derived numbers becomes a vector of its
    others, and one with no others becomes None.
    """

    like: PyTree  # the shapes of the whole theta
    is_free: np.ndarray  # over the flattened theta
    steps: tuple[Callable[[Array], Array], ...]  # each fills in more of its numbers
    is_linear: bool

    def filled(self, free: Array) -> Array:
        """Returns the flattened whole theta, from the flattened free part."""
        flat = inserted(jnp.zeros(len(self.is_free), free.dtype), self.is_free, free)
        return functools.reduce(lambda x, step: step(x), self.steps, flat)

    def totals(self, dtype: np.dtype) -> list[float]:
        """Returns the positive constants of linear relations, such as the sum of some shares."""
        zeros = np.zeros(self.is_free.sum(), dtype)
        with jax.core.eval_context():
            found = np.asarray(compiled(self.filled, zeros, runs_for="a moment"))
        return found[np.isfinite(found) & (found > 0)].tolist()

    def completed(self, free: PyTree) -> PyTree:
        """Returns the whole theta."""
        return unflattened(self.filled(flattened(free)), self.like)

    def free_part(self, theta: PyTree) -> PyTree:
        """Inverts `completed`."""

        def part(x: Numbers, mask: np.ndarray) -> Any:
            if mask.all():
                return x
            return jnp.ravel(jnp.asarray(x))[np.flatnonzero(mask)] if mask.any() else None

        return jax.tree.map(part, theta, unflattened(self.is_free, self.like))

    def all_completed(self, draws: PyTree) -> PyTree:
        """Completes draws along axis 0, on the host."""
        with jax.core.eval_context():
            found = compiled(lambda x: each(self.completed, x), draws, runs_for="a moment")
        return jax.device_get(found)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompletedPrior(FittedPrior):
    """The law of a whole theta, from that of its free part."""

    free: FittedPrior
    relations: Relations
    free_density: Callable[[PyTree], Array] | None

    def __call__(self, key: Array) -> PyTree:
        return self.relations.completed(self.free(key))

    def __repr__(self) -> str:
        return repr(self.free)

    @property
    def log_density(self) -> Any:
        """Its `log_prior`, which is that of the free part.

        Proposals that are fitted to a whole theta allow only for linear ties. So it is None if a
        relation is curved.
        """
        return self._log_density if self.free_density and self.relations.is_linear else None

    @property
    def first(self) -> Prior:  # type: ignore[override]
        free: Any = self.free.first
        return PlainPrior(CompletedPrior(free.prior, self.relations, None), self.log_density)

    @functools.cached_property
    def draws(self) -> PyTree:  # type: ignore[override]
        return self.relations.all_completed(self.free.draws)

    def fresh(self, rng: np.random.Generator) -> PyTree:
        return self.relations.all_completed(self.free.fresh(rng))

    def diagnostics(self, gain: ArrayLike, n: int) -> dict[Reason, ArrayLike]:
        return self.free.diagnostics(gain, n)

    @property
    def constant(self) -> tuple[float, float] | None:
        return self.free.constant

    @property
    def resamples(self) -> Resamples | None:
        return self.free.resamples

    def _log_density(self, theta: PyTree) -> Array:
        assert self.free_density is not None
        return self.free_density(self.relations.free_part(theta))
