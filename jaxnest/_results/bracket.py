"""A lower and an upper bound on one quantity."""

import dataclasses
import math

from jaxnest._nodes import pytree_node
from jaxnest._reasons import Code, Reason, by_importance, codes_of, remarks
from jaxnest._results.estimate import Estimate, format_with_error


@pytree_node("lower", "upper")
@dataclasses.dataclass(frozen=True, repr=False)
class Bracket:
    """Estimates of two bounds, between which the true value lies.

    `design.bracket` and `stopping.bracket` both return one, with fields added for what they fitted.

    Attributes:
        lower: The estimate of the lower bound.
        upper: The estimate of the upper bound, or None if there is none.
    """

    lower: Estimate
    upper: Estimate | None

    @property
    def _bounds(self) -> list[Estimate]:
        return [self.lower] if self.upper is None else [self.lower, self.upper]

    @property
    def converged(self) -> bool:
        """False if the call ended before its tolerance. The bounds still hold then."""
        return self.shortfall is None

    @property
    def shortfall(self) -> Reason | None:
        """Why the call ended before its tolerance, or None if it `converged`."""
        return next(filter(None, (x.shortfall for x in self._bounds)), None)

    @property
    def reliable(self) -> bool:
        """False if the interval may not hold the value. `reasons` says why."""
        return all(x.reliable for x in self._bounds)

    @property
    def reasons(self) -> list[Reason]:
        """Why either bound is unreliable and what to change, the main cause first."""
        return by_importance(why for x in self._bounds for why in x.reasons)

    @property
    def codes(self) -> tuple[Code, ...]:
        """The `Code` of each of the `reasons` and of the `shortfall`, to branch on."""
        return codes_of(self.reasons, self.shortfall)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Gives an interval from below the lower bound to above the upper one.

        Args:
            level: The least chance that the interval holds the value.

        Returns:
            `(low, high)`. Without an upper bound, `high` is infinite.

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        high = math.inf if self.upper is None else float(self.upper.interval(level)[1])
        return float(self.lower.interval(level)[0]), high

    @property
    def _bias(self) -> str:
        """Why the bounds may be off, apart from their being bounds."""
        return ""

    def __repr__(self) -> str:
        lines = ["Bracket(95% interval [{:.6g}, {:.6g}])".format(*self.interval())]
        for name, x in ("lower", self.lower), ("upper", self.upper):
            figures = x and format_with_error(float(x.mean), float(x.stderr))
            lines.append(f"  {name} bound: {figures}")
        notes = self.shortfall, self._bias, self.lower._origin.inputs
        return "\n".join([*lines, *remarks(self.reasons, *notes)])
