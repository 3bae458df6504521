"""Several designs as one pytree, stacked along axis 0 of each array."""

from collections.abc import Callable

import jax

from jaxnest._trees import PyTree, array_parts


def count_of(candidates: PyTree, name: str = "candidates") -> int:
    """Returns how many candidates are stacked."""
    lengths = {x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(candidates)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"Stack the {name}: each array needs the same first axis, of 1 or more.")
    return lengths.pop()


def candidate(numbers: PyTree, restore: Callable[[PyTree], PyTree], index: int) -> PyTree:
    """Returns one of the stacked candidates, whose `array_parts` are given."""
    return restore(jax.tree.map(lambda x: x[index], numbers))


def stack_of_one(design: PyTree) -> PyTree:
    """Returns a design as the only candidate."""
    numbers, restore = array_parts(design)
    return restore(jax.tree.map(lambda x: x[None], numbers))
