"""Box bounds and projections on designs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnest._checks import check_like, check_signature
from jaxnest._trees import PyTree, array_parts, is_concrete


class Constraints(NamedTuple):
    """`low` and `high` are shaped like the design, and may be infinite."""

    low: PyTree
    high: PyTree
    projection: Callable[[PyTree], PyTree] | None

    @staticmethod
    def of(
        design: PyTree,
        bounds: tuple[PyTree, PyTree] | None,
        projection: Callable[[PyTree], PyTree] | None,
        restore: Callable[[PyTree], PyTree],
    ) -> "Constraints":
        """The checked constraints. `restore` adds to `design` its leaves that are no numbers."""
        if projection is not None:
            check_signature("projection", projection, "design")
        if bounds is None:
            bounds = None, None
        if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise TypeError(f"bounds must be a pair (low, high), got {bounds!r}.")
        low, high = _like(design, bounds[0], -np.inf), _like(design, bounds[1], np.inf)
        if is_concrete((low, high)) and not _ordered(low, high):
            raise ValueError("bounds must have low <= high everywhere.")
        if projection is None:
            return Constraints(low, high, None)
        return Constraints(low, high, lambda x: array_parts(projection(restore(x)))[0])

    def check(self, name: str, design: PyTree) -> None:
        """Refuses a start that is not finite or is outside the box."""
        if not is_concrete((self.low, self.high, design)):
            return
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(design)):
            raise ValueError(f"{name} must be finite, got {design}.")
        if not (_ordered(self.low, design) and _ordered(design, self.high)):
            raise ValueError(f"{name} starts outside its bounds: {design}. Move it or widen them.")

    def apply(self, design: PyTree) -> PyTree:
        """The design, projected and then clipped."""
        projected = design if self.projection is None else self.projection(design)
        check_like("The result of projection", projected, design, "the design")
        return jax.tree.map(jnp.clip, projected, self.low, self.high)

    def scale(self, design: PyTree) -> PyTree:
        """How far each coordinate may need to move: its box, or else the size of its leaf."""

        def of_leaf(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            size = jnp.maximum(jnp.sqrt(jnp.mean(x**2)), 1)
            return jnp.where(jnp.isfinite(high - low), high - low, size)

        return jax.tree.map(of_leaf, design, self.low, self.high)


def _like(design: PyTree, bound: PyTree, missing: float) -> PyTree:
    def spread(value: PyTree, subtree: PyTree) -> PyTree:
        value = missing if value is None else value
        xp = np if is_concrete(value) else jnp
        return jax.tree.map(lambda x: xp.broadcast_to(xp.asarray(value, x.dtype), x.shape), subtree)

    try:
        if isinstance(design, jax.Array):
            return spread(bound, design)
        return jax.tree.map(spread, bound, design, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            f"Each of bounds must be a number or shaped like the design. {error}"
        ) from None


def _ordered(a: PyTree, b: PyTree) -> bool:
    return all(
        jax.tree.leaves(jax.tree.map(lambda x, y: np.all(np.asarray(x) <= np.asarray(y)), a, b))
    )
