"""Makes a prior of draws: it sets the derived numbers apart, and fits a density to the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnest._inference.draws.coordinates import Limits
from jaxnest._inference.draws.density import FittedDensity, Sample
from jaxnest._inference.draws.formulas import find_formulas
from jaxnest._inference.draws.priors import (
    DrawsPrior,
    EmpiricalPrior,
    SmoothedPrior,
    without_repeats,
)
from jaxnest._inference.draws.relations import CompletedPrior, Relations
from jaxnest._inference.draws.truncation import Constraint
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, number_names


class FlatFunction:
    """A user's function of the flat theta, as it was when given. A pickle holds the function."""

    def __init__(self, function: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> None:
        self._arguments, self._frozen = (function, like), Frozen.of(function, like)

    def __call__(self, flat: Array) -> Array:
        return self._frozen(flat)  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[object, ...]:
        return FlatFunction, self._arguments


class Derived(NamedTuple):
    """Numbers of theta that the user's model is known to compute from the others."""

    mask: np.ndarray
    fill: Callable[[Array], Array]  # sets them in a flat theta


def fitted_prior(
    sample: Sample,
    like: PyTree,
    exact: np.ndarray,
    order: Sequence[int],
    derived: Derived | None,
    support: Constraint | None,
    **fields: Any,
) -> DrawsPrior | CompletedPrior:
    """Returns a density if one passes its tests, and otherwise the draws themselves.

    Args:
        sample: The draws.
        like: The shapes of theta.
        exact: The rows of `sample`, as precise as they were given.
        order: The columns, with those first that are likeliest to be free.
        derived: What is known to be a function of the rest.
        support: The user's constraint.
        fields: Those of the prior that are keywords.
    """
    names, (effective, slowest) = number_names(like, "theta"), sample.effective_size()
    fields["slowest"] = "" if slowest is None else names[slowest]
    relations = _relations(sample, like, exact, order, derived)
    free = sample
    constraints: tuple[Constraint, ...] = () if support is None else (support,)
    totals = [] if support is None else [1.0, 100.0]
    if relations:
        totals = sorted({1.0, 100.0, *relations.totals(sample.rows.dtype)})
        free = Sample(sample.rows[:, relations.is_free], sample.weights)
        limits = Limits.of(sample.rows, ~relations.is_free)
        constraints = (limits, *constraints)
        constraints = tuple(_OfFreePart(x, relations) for x in constraints)
    places = np.flatnonzero(relations.is_free) if relations else range(len(names))
    distinct = without_repeats(free)
    if (density := FittedDensity.of(distinct, constraints, totals)) is None:
        return EmpiricalPrior(like, sample, effective, **fields)
    if (place := density.unresolved(distinct)) is not None:
        return EmpiricalPrior(like, sample, effective, names[places[place]], **fields)
    if not relations:
        return SmoothedPrior(like, sample, effective, density, **fields)
    shapes = jax.eval_shape(relations.free_part, like)
    prior = SmoothedPrior(shapes, free, effective, density, **fields)
    return CompletedPrior(prior, relations, prior.log_density)


def _relations(
    sample: Sample, like: PyTree, exact: np.ndarray, order: Sequence[int], derived: Derived | None
) -> Relations | None:
    is_free = np.ones(exact.shape[1], bool) if derived is None else ~derived.mask
    layers, is_linear = find_formulas(exact, [j for j in order if is_free[j]], sample.rows.dtype)
    for layer in layers:
        is_free &= ~layer.is_target
    if is_free.all() or not is_free.any():
        return None
    steps: Any = (*layers, derived.fill) if derived else tuple(layers)
    return Relations(like, is_free, steps, is_linear and derived is None)


@dataclasses.dataclass(frozen=True, eq=False)
class _OfFreePart:
    """A constraint on the whole theta, as one on its free part."""

    constraint: Constraint
    relations: Relations

    def __call__(self, free: Array) -> Array:
        return self.constraint(self.relations.filled(free))
