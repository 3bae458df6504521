"""Picks among the ends of the ascents, and among their roundings, on the same draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._toolkit import Nested
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import Numbers, PyTree, is_concrete, stacked, taken
from jaxnest.design._model.stacks import count_of
from jaxnest.design._optimization.criteria import Criterion

_OFFSETS = 0.5, 0.3, 0.7, 0.1, 0.9, 0.8  # of the roundings that are compared


class Ranking:
    """Estimates the objective less the cost, from `n` replicates with one key."""

    def __init__(self, key: Array, criterion: Criterion, n: int) -> None:
        self._key, self._criterion, self._n = key, criterion, n
        self._space = criterion.space
        self._builder: Callable[[PyTree, PyTree], Nested] | None = None

    def values(self, designs: PyTree, fitted: PyTree) -> Numbers:
        """Returns the value of each stacked design with its networks, if there is more than one."""
        return self._each(designs, fitted, 0)

    def rounded(self, designs: PyTree, fitted: PyTree) -> PyTree:
        """Returns the best rounding of each stacked design, if any number must be whole."""
        if not any(self._space.limits.whole):
            return designs
        starts = range(count_of(designs))
        return stacked([self._best_rounding(*taken((designs, fitted), i)) for i in starts])

    def improved(self, design: PyTree, better: PyTree) -> PyTree:
        """Returns the search's better optimum, unless its rounding is no better than `design`."""
        if not any(self._space.limits.whole):
            return jax.tree.map(jnp.asarray, better)
        both = stacked([design, self._best_rounding(better, None)])
        return best_of(self._each(both, None, None), both)

    def _best_rounding(self, design: PyTree, fitted: PyTree) -> PyTree:
        def roundings(x: PyTree) -> PyTree:
            return stacked([self._space.limits.rounded(x, offset) for offset in _OFFSETS])

        options = compiled(roundings, design, runs_for="a moment")
        if is_concrete(options):
            rows = [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(options)]
            distinct = np.unique(np.concatenate(rows, 1), return_index=True, axis=0)[1]
            options = jax.tree.map(lambda x: np.asarray(x)[distinct], options)
        return best_of(self._each(options, fitted, None), options)

    def _each(self, designs: PyTree, fitted: PyTree, axis: int | None) -> Any:
        """`axis` is that of the designs in `fitted`, or None if they all have the same networks."""
        if (count := count_of(designs)) == 1:
            return np.zeros(1, np.float32)
        problem_at = self._builder or self._criterion.ranking_builder(taken(designs, 0))
        self._builder, cost = problem_at, self._space.cost

        def value(design: PyTree, fitted: PyTree) -> Array:
            found = self._criterion.estimate(self._key, problem_at(design, fitted), design, self._n)
            return found.mean if cost is None else found.mean - cost(design)  # type: ignore[no-any-return]

        if not is_concrete((designs, fitted)):
            return jax.vmap(value, (0, axis))(designs, fitted)
        designs, fitted = jax.device_get((designs, fitted))
        own = (fitted if axis is None else taken(fitted, i) for i in range(count))
        return stacked([value(taken(designs, i), x) for i, x in enumerate(own)])


def best_of(values: Numbers, tree: PyTree) -> PyTree:
    """Returns the row of each leaf that has the largest finite value."""

    def best(values: Array, tree: PyTree) -> PyTree:
        return taken(tree, jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf)))

    return compiled(best, values, tree, runs_for="a moment")
