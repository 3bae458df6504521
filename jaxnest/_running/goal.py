"""What a call was asked for: a tolerance, a budget, and the clock that the budget is spent on.

A tolerance is the half-width of a confidence interval, `max(atol, rtol |mean|)`. The clock counts
sampling and training, and not compilation. A call that has several parts gives each a goal of its
own on the same clock, so that together they keep to one limit, and Ctrl-C ends them all.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy import special

from jaxnest._checks import as_count, as_positive, check_level
from jaxnest._reasons import Code, Reason

DEFAULT_SECONDS = 600.0  # the limit for a tolerance that comes without a budget
MAX_N = 2**53  # float64 counts exactly up to here
Z = float(special.ndtri(0.975))
# With this many draws, an event with a chance of 1 in 10,000 is missed twice in a million runs.
RARE_DRAWS = 2**17
INPUTS_SHARE = 0.25  # of a time limit, that is kept for the error of an estimated input
_STEADY_SECONDS = 5.0  # of draws, from which their speed is known to within a factor of 2

_UNCONFIRMED = Reason(
    Code.budget_spent, "The draws were too few to confirm the interval.", "Raise max_seconds."
)


@dataclasses.dataclass
class Clock:
    """The seconds of work that a call has done, and whether Ctrl-C was pressed."""

    counted: float = 0.0
    is_interrupted: bool = False
    _since: float | None = None

    @property
    def spent(self) -> float:
        """The seconds so far, with those of a block that is still running."""
        return self.counted + (0 if self._since is None else time.monotonic() - self._since)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Counts the time that a block takes."""
        self._since = time.monotonic()
        try:
            yield
        finally:
            self.counted, self._since = self.spent, None


@dataclasses.dataclass(frozen=True)
class Goal:
    """A call's tolerance and budget, checked. `jaxnest.run` documents the fields."""

    atol: float | None = None
    rtol: float | None = None
    max_seconds: float | None = None
    progress: bool | None = None
    max_n: int | None = None
    level: float = 0.95
    clock: Clock = dataclasses.field(default_factory=Clock)

    def __post_init__(self) -> None:
        for name in ("atol", "rtol", "max_seconds"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_positive(name, getattr(self, name)))
        if self.max_n is not None:
            object.__setattr__(self, "max_n", as_count("max_n", self.max_n, most=MAX_N))
        check_level(self.level)

    @property
    def has_tolerance(self) -> bool:
        """Whether an accuracy was asked for."""
        return self.atol is not None or self.rtol is not None

    @property
    def has_budget(self) -> bool:
        """Whether a time or a number of draws was given."""
        return self.max_seconds is not None or self.max_n is not None

    @property
    def is_fixed(self) -> bool:
        """Whether a number of draws is all that was given."""
        return self.max_n is not None and not self.has_tolerance and self.max_seconds is None

    @property
    def seconds_left(self) -> float:
        """The time after which no more work is started."""
        limit = self.max_seconds or (math.inf if self.has_budget else DEFAULT_SECONDS)
        return 0.0 if self.clock.is_interrupted else max(limit - self.clock.spent, 0.0)

    @property
    def seconds_for_inputs(self) -> float | None:
        """The time for finding the error of an estimated input, or None if there is no limit."""
        if self.clock.is_interrupted:
            return 0.0
        return self.max_seconds and max(self.seconds_left, INPUTS_SHARE * self.max_seconds)

    def or_default(self, **tolerance: Any) -> "Goal":
        """Returns the goal with a call's default tolerance, if nothing at all was asked for."""
        return self if self.has_budget else self.with_tolerance(**tolerance)

    def with_tolerance(self, **tolerance: Any) -> "Goal":
        """Returns the goal with a call's default tolerance, unless it has one of its own."""
        return self if self.has_tolerance else dataclasses.replace(self, **tolerance)

    def part(self, share: float = 1, **fields: Any) -> "Goal":
        """Returns a goal on the same clock, which may spend this share of the time that is left."""
        seconds = self.clock.spent + max(share * self.seconds_left, 1e-3)
        limit = seconds if seconds < math.inf else None
        return Goal(max_seconds=limit, progress=self.progress, clock=self.clock, **fields)

    def tolerance(self, mean: Any) -> Any:
        """Returns the half-width that is wanted at this mean, or 0 if there is no tolerance."""
        return np.maximum(self.atol or 0, (self.rtol or 0) * np.abs(mean))

    def half_width(self, stderr: ArrayLike) -> Any:
        """Returns the half-width of the interval with this standard error."""
        return special.ndtri((1 + self.level) / 2) * stderr

    def wanted_stderr(self, mean: ArrayLike) -> Any:
        """Returns the standard error that meets the tolerance, or 0 if there is none."""
        return self.tolerance(mean) / self.half_width(1)

    def may_never_end(self, mean: Any, stderr: Any) -> bool:
        """Returns whether the tolerance is only relative, and the value may be 0."""
        is_relative = self.rtol is not None and self.atol is None
        return is_relative and bool(np.any(np.abs(mean) < self.half_width(stderr)))

    def shortfall(
        self, mean: Any, stderr: ArrayLike, pace: float, *, is_early: bool, is_stuck: bool = False
    ) -> str | None:
        """Returns None to go on, "" if the goal is met, and otherwise the reason for giving up.

        Args:
            mean: The estimate, with any number of components.
            stderr: Its standard error.
            pace: The seconds that the draws behind it took.
            is_early: Whether those draws are too few for their standard error to be believed.
            is_stuck: Whether more draws would not lower the standard error.
        """
        wanted = self.wanted_stderr(mean)
        is_met = self.has_tolerance and bool(np.all(stderr <= wanted))
        if is_met and not is_early:
            return ""
        with np.errstate(all="ignore"):
            needed = 0 if is_met else pace * np.max(np.where(wanted, stderr / wanted, np.inf)) ** 2
        is_hopeless = (
            not self.has_budget and pace > _STEADY_SECONDS and needed > 2 * DEFAULT_SECONDS
        )
        if self.seconds_left > 0 and not (is_hopeless or is_stuck):
            return None
        if is_met or not self.has_tolerance:
            return _UNCONFIRMED if is_met else ""
        return self.missed(mean, stderr, None if is_stuck else needed)

    def missed(
        self, mean: ArrayLike, stderr: ArrayLike, seconds: float | None, n: float = 0
    ) -> Reason:
        """Says that the tolerance was missed, and that it needs `seconds` (None if none would do).

        `n` is the number of draws that it needs, if that is known.
        """
        width = np.max(self.half_width(stderr))
        cause = f"The tolerance was not reached: the interval is +- {width:.2g}."
        needs = [f"{n:.2g} draws"] if 0 < n < math.inf else []
        needs += [f"{seconds:.2g} s here"] if seconds and seconds < math.inf else []
        cause += f" It needs about {', or '.join(needs)}." * bool(needs)
        limit = "Allow more draws" if n > (self.max_n or math.inf) else "Raise max_seconds"
        remedy = f"{limit}, or loosen the tolerance." if seconds is not None else "Loosen it."
        if self.may_never_end(mean, stderr):
            remedy = "The value may be zero, where no rtol can be met: give atol."
        code = Code.unreachable_tolerance if seconds is None else Code.budget_spent
        return Reason(code, cause, remedy)
