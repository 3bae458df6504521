"""Which sets of candidates `choose` may pick."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jax.typing import ArrayLike

from jaxnest._checks import as_count, as_positive
from jaxnest._trees import PyTree
from jaxnest.design._choosing.candidates import Set

_MAX_SIZE = 64
NEEDS_BOTH = "Give cost and budget together: the most gain is found within the budget."


@dataclasses.dataclass(frozen=True)
class SetRules:
    """Which sets may be picked."""

    costs: np.ndarray
    budget: float
    size: int
    repeats: bool
    available: np.ndarray  # a mask

    @staticmethod
    def of(
        count: int,
        size: int | None,
        cost: PyTree,
        budget: float | None,
        repeats: bool,
        exclude: ArrayLike | None,
    ) -> "SetRules":
        """Checks the arguments of `choose`. Without a budget, any cost is affordable."""
        if budget is not None and cost is None:
            raise ValueError(NEEDS_BOTH)
        if np.size(repeats) != 1:
            raise ValueError("repeats must be True or False, for all the candidates alike.")
        available = _available(count, exclude, repeats)
        if size is not None:
            most = _MAX_SIZE if repeats else min(int(available.sum()), _MAX_SIZE)
            size = as_count("size", size, most=most)
        costs = _costs(count, 1.0 if cost is None else cost)
        if budget is None:
            return SetRules(costs, np.inf, size or 1, repeats, available)
        budget = as_positive("budget", budget) * (1 + 1e-6)  # for float32's rounding
        if (cheapest := costs[available].min()) > budget:
            raise ValueError(f"budget pays for no candidate: the cheapest costs {cheapest:g}.")
        # Of all the candidates, so that the compiled shapes do not depend on those excluded.
        most = int(budget / costs.min() if repeats else (np.sort(costs).cumsum() <= budget).sum())
        if size is None and most > _MAX_SIZE:
            raise ValueError(
                f"budget pays for up to {most:,} candidates, but at most {_MAX_SIZE} can be "
                "chosen. Give size, or make each candidate a batch."
            )
        return SetRules(costs, budget, min(size or most, most), repeats, available)

    @property
    def has_uneven_costs(self) -> bool:
        """Whether the budget may favour several cheap candidates over a dear one."""
        return bool(np.ptp(self.costs) and self.size > 1 and self.budget < np.inf)

    def spent(self, members: Set) -> float:
        """Returns the cost of a set."""
        return float(self.costs[list(members)].sum())

    def additions(self, members: Set) -> np.ndarray:
        """Returns the candidates that may join a set."""
        allowed = (self.costs <= self.budget - self.spent(members)) & (len(members) < self.size)
        allowed &= self.available
        allowed[list(members)] &= self.repeats
        return np.flatnonzero(allowed)

    def full_sets(self, members: Set = ()) -> Iterator[Set | None]:
        """Yields the sets that nothing may join, and a None for each dead end."""
        options = self.additions(members)
        later = options[options >= max(members, default=0)]
        if not later.size:
            yield None if options.size else members
        for index in later:
            yield from self.full_sets((*members, int(index)))


def _costs(count: int, cost: PyTree) -> np.ndarray:
    """Returns the cost of each candidate."""
    message = f"cost must be a positive number for each of the {count} candidates."
    try:
        costs = np.asarray(cost, float)
    except (TypeError, ValueError) as error:
        raise type(error)(message) from None
    if costs.shape not in ((), (count,)) or not ((costs > 0) & (costs < np.inf)).all():
        raise ValueError(message)
    return np.broadcast_to(costs, count)


def _available(count: int, exclude: ArrayLike | None, repeats: bool) -> np.ndarray:
    """Returns which candidates are not excluded."""
    if exclude is None:
        return np.ones(count, bool)
    is_set = isinstance(exclude, set | frozenset)
    try:
        given = np.asarray(list(exclude) if is_set else exclude)  # type: ignore[arg-type]
    except ValueError:  # lists of unequal lengths
        given = np.asarray(exclude, object)
    if not is_set and _is_mask(given, count, repeats):
        available = given.ravel() == 0
    elif not given.size or (given.dtype.kind in "iu" and ((given >= 0) & (given < count)).all()):
        available = ~np.isin(np.arange(count), given)
    else:
        raise ValueError(
            f"exclude must be indices from 0 to {count - 1:,}, or a boolean for each of the "
            f"{count:,} candidates, got {np.array2string(given, threshold=10)}."
        )
    if not available.any():
        hint = " If it is a mask, give it as booleans." * (count <= 2 and given.dtype.kind in "iu")
        raise ValueError(f"exclude leaves no candidate.{hint}")
    return available


def _is_mask(given: np.ndarray, count: int, repeats: bool) -> bool:
    """Returns whether these are a 0 or a 1 for each candidate, and not their indices."""
    is_one_each = given.size == count and count in given.shape and given.dtype.kind in "biuf"
    if not (is_one_each and np.isin(given, (0, 1)).all()):
        return False
    if given.dtype.kind not in "iu":
        return True
    if count <= 2 and len(np.unique(given)) == count:  # every index, once
        return False
    if repeats or count == 2:
        raise ValueError(
            f"exclude has a 0 or a 1 for each of the {count:,} candidates, so it could be a mask "
            "or repeated indices. Give a mask as booleans, or indices as a set."
        )
    return True
