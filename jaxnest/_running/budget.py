"""What ends a loop on the host that adds batches up into groups, and the error of its mean."""

import math
import time

import numpy as np

from jaxnest._checks import as_positive
from jaxnest._results.summary import GROUPS

Z = 1.959964  # tolerances are half-widths at 95%
# With this many draws, an event with a chance of 1 in 10,000 is missed twice in a million runs.
RARE_DRAWS = 2**17
_PATIENCE = 600.0  # seconds, if no limit is given
_MIN_EFFECTIVE = 6.0  # groups that carry the variance; normal ones give a third of them all


class Budget:
    """A tolerance and a limit on the time, which starts with `start`."""

    def __init__(
        self, atol: float | None, rtol: float | None, max_seconds: float | None, default_rtol: float
    ) -> None:
        """With none of the three, the tolerance is `default_rtol`."""
        given = {"atol": atol, "rtol": rtol, "max_seconds": max_seconds}
        self._atol, self._rtol, self._limit = (
            0.0 if x is None else as_positive(name, x) for name, x in given.items()
        )
        if all(x is None for x in given.values()):
            self._rtol = default_rtol
        self._began = time.monotonic()

    def start(self) -> None:
        """After compilation."""
        self._began = time.monotonic()

    @property
    def left(self) -> float:
        """Seconds."""
        return (self._limit or _PATIENCE) - (time.monotonic() - self._began)

    def wanted(self, mean: float) -> float:
        """The standard error that meets the tolerance, or 0 if only time ends the loop."""
        return max(self._atol, self._rtol * abs(mean)) / Z

    @property
    def has_tolerance(self) -> bool:
        """False if only time ends the loop."""
        return bool(self._atol or self._rtol)

    def may_never_end(self, mean: float, stderr: float) -> bool:
        """Whether the tolerance is only relative, and the value may be 0."""
        return bool(self._rtol and not self._atol and abs(mean) < Z * stderr)

    def shortfall(
        self, mean: float, stderr: float, pace: float, *, is_early: bool, is_stuck: bool = False
    ) -> str | None:
        """None to go on. Otherwise why the tolerance was not met, or "" if nothing was missed.

        Args:
            mean: The estimate.
            stderr: Its standard error.
            pace: The seconds that the draws behind it took.
            is_early: Whether those are too few for their standard error to be believed.
            is_stuck: Whether more draws would not lower the standard error.
        """
        wanted = self.wanted(mean)
        is_met = self.has_tolerance and stderr <= wanted
        if is_met and not is_early:
            return ""
        needed = 0 if is_met else pace * (stderr / wanted) ** 2 if wanted else math.inf
        is_hopeless = not self._limit and pace > 5 and (needed > 2 * _PATIENCE or not wanted)
        if self.left > 0 and not (is_hopeless or is_stuck):
            return None
        if is_met or not self.has_tolerance:
            return is_met * "The draws were too few to confirm the interval. Raise max_seconds."
        more = f" It needs about {needed:.2g} s here." if needed < math.inf and not is_stuck else ""
        remedy = (
            "Loosen the tolerance." if is_stuck else "Raise max_seconds or loosen the tolerance."
        )
        if self.may_never_end(mean, stderr):
            remedy = "The value may be zero, where no rtol can be met: give atol."
        return f"The tolerance was not reached: the interval is +- {Z * stderr:.2g}.{more} {remedy}"


def mean_and_error(groups: np.ndarray) -> tuple[float, float]:
    """From the means of `GROUPS` equal groups of draws."""
    return float(groups.mean()), float(groups.std(ddof=1)) / math.sqrt(GROUPS)


def is_heavy(groups: np.ndarray) -> bool:
    """Whether a few groups carry the whole variance, so that its unseen part may matter."""
    squares = (groups - groups.mean()) ** 2
    return bool(squares.sum() ** 2 < _MIN_EFFECTIVE * (squares**2).sum())
