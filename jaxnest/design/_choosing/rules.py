"""Which sets of candidates `choose` may pick."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jax.typing import ArrayLike

from jaxnest._checks import as_count, as_positive
from jaxnest._trees import PyTree
from jaxnest.design._choosing.estimators import Set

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
        available = _available(count, exclude)
        if size is not None:
            most = _MAX_SIZE if repeats else min(int(available.sum()), _MAX_SIZE)
            size = as_count("size", size, most=most)
        costs = np.ones(count) if cost is None else np.asarray(cost, float)
        if costs.shape not in ((), (count,)) or not ((costs > 0) & (costs < np.inf)).all():
            raise ValueError(f"cost must be a positive number for each of the {count} candidates.")
        costs = np.broadcast_to(costs, count)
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


def _available(count: int, exclude: ArrayLike | None) -> np.ndarray:
    """Returns which candidates are not excluded."""
    given = np.asarray(sorted(exclude) if isinstance(exclude, set | frozenset) else exclude)
    if exclude is None or not given.size:
        return np.ones(count, bool)
    if given.dtype == bool and given.shape == (count,):
        available = ~given
    elif given.dtype.kind in "iu" and ((given >= 0) & (given < count)).all():
        available = ~np.isin(np.arange(count), given)
    else:
        raise ValueError(
            f"exclude must be indices from 0 to {count - 1:,}, or a boolean for each of the "
            f"{count:,} candidates, got {np.array2string(given, threshold=10)}."
        )
    if not available.any():
        raise ValueError("exclude leaves no candidate.")
    return available
