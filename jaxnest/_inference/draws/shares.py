"""Coordinates for shares: positive numbers whose sum stays below a total.

Each share is divided by what its group leaves over, so that its logarithm is the additive log-ratio
of Aitchison (1982). A density in these coordinates follows the draws up to the edge of the simplex,
where one that is cut off there is too thin.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.amortised.conditionals import Conditional
from jaxnest._inference.draws.coordinates import MAX_ON_END
from jaxnest._inference.laplace.newton import matvec
from jaxnest._inference.transforms.bijector import Bijector, Kind
from jaxnest._trees import PyTree, flattened, unflattened

_NEAR = 4.0  # standard deviations, from the largest sum to the total


@dataclasses.dataclass(frozen=True, eq=False)
class LogRatios(Conditional):
    """The law of all of theta, whose bijector maps each share over its group's remainder."""

    groups: np.ndarray  # (size, size): 1 / total, where two numbers are in one group

    @staticmethod
    def of(rows: np.ndarray, bijector: Bijector, totals: Sequence[float]) -> "LogRatios | None":
        """Returns None if the draws have no such group. `bijector` is that of the draws."""
        if (bijector.has(Kind.TIED) & ~bijector.constant).any():
            return None
        is_share = ~bijector.discrete & ~bijector.constant & (rows >= 0).all(0)
        groups = _groups(rows.astype(np.float64), np.flatnonzero(is_share).tolist(), totals)
        if not groups.any():
            return None
        remainder = 1 - rows @ groups
        ratios = (rows / np.maximum(remainder, 1e-30))[(remainder > 0).all(1)].astype(rows.dtype)
        own = Bijector.of(ratios, np.arange(len(groups)), is_confined=True)
        if (own.has(Kind.TIED) != bijector.constant).any():
            return None
        everything = np.ones(len(groups), bool)
        return LogRatios(own, everything, ~everything, False, groups.astype(rows.dtype))

    def encode(self, theta: PyTree) -> tuple[Array, Array]:
        flat = flattened(theta)
        remainder = 1 - matvec(self.groups, flat)
        safe = jnp.where(remainder > 0, remainder, 1)
        z, log_jacobian = self.bijector.encode(flat / safe)
        # A group of k shares has the Jacobian remainder^-(k + 1).
        power = 1 + 1 / np.maximum(np.count_nonzero(self.groups, 1), 1).astype(self.groups.dtype)
        return z, jnp.where(remainder > 0, log_jacobian - power * jnp.log(safe), -np.inf)

    def decode(self, z: Array, flat: Array, like: PyTree) -> tuple[PyTree, Array]:
        ratios, exists = super().decode(z, flat, flat)
        return unflattened(ratios / (1 + matvec(self.groups, ratios)), like), exists


def _groups(rows: np.ndarray, places: list[int], totals: Sequence[float]) -> np.ndarray:
    """Grows each group by the number that falls most as its sum rises, while the sum has room."""
    groups, centred = np.zeros((rows.shape[1],) * 2), rows - rows.mean(0)
    for total in totals:
        for first in list(places):
            if first not in places:
                continue
            group = [first]
            while True:
                sums = rows[:, group].sum(1)
                has_room = (sums[:, None] + rows >= total).mean(0) <= MAX_ON_END
                if not (others := [j for j in places if j not in group and has_room[j]]):
                    break
                slopes = sums @ centred[:, others] / centred[:, others].std(0)
                group.append(others[slopes.argmin()])
            if len(group) > 1 and total - sums.max() < _NEAR * sums.std():
                groups[np.ix_(group, group)] = 1 / total
                places = [j for j in places if j not in group]
    return groups
