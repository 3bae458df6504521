"""The designs that `optimize` may visit: its starts, its constraints and its cost, checked."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxnest._checks import check_like, check_scalar, check_signature
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, array_parts, as_float
from jaxnest.design._optimization.constraints import Constraints
from jaxnest.design._optimization.rules import Rule


@dataclasses.dataclass(frozen=True, eq=False)
class DesignSpace:
    """Here a design is only its numbers, as floats. `restore` gives the user's pytree."""

    starts: list[PyTree]
    restore: Callable[[PyTree], PyTree]
    limits: Constraints
    cost: Callable[[PyTree], Array] | None

    @staticmethod
    def of(
        design: PyTree,
        starts: Sequence[PyTree],
        bounds: tuple[PyTree, PyTree] | None,
        projection: Callable[[PyTree], PyTree] | None,
        constraints: Rule | Sequence[Rule],
        cost: Callable[[PyTree], Array] | None,
    ) -> "DesignSpace":
        """Checks these arguments of `optimize`."""
        if not np.iterable(starts):
            raise TypeError(f"starts must be a list of more starting designs, got {starts!r}.")
        designs = [jax.tree.map(as_float, array_parts(start)[0]) for start in (design, *starts)]
        restore = array_parts(design)[1]
        limits = Constraints.of(designs[0], bounds, projection, restore, constraints)
        for index, start in enumerate(designs):
            name = f"starts[{index - 1}]" if index else "design"
            check_like(name, start, designs[0], "design")
            limits.check(name, start)
        if cost is None:
            return DesignSpace(designs, restore, limits, None)
        check_signature("cost", cost, "design")

        def price(design: PyTree) -> Array:
            check_scalar("cost", value := cost(restore(design)), "Sum it over the design.")
            return as_float(value)

        jax.eval_shape(price, designs[0])
        return DesignSpace(designs, restore, limits, price)

    @functools.cached_property
    def scale(self) -> PyTree:
        """The size of each coordinate, to which steps are proportional."""
        return compiled(self.limits.scale, self.starts[0], runs_for="a moment")


def with_floats(design: PyTree) -> PyTree:
    """Returns a user's design with floats for its numbers."""
    numbers, restore = array_parts(design)
    return restore(jax.tree.map(as_float, numbers))
