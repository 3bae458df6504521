"""When a run has its answer: the rule of Syed and Wang (2023, section 4), with guards."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxnest._reasons import Code, Reason, coarse_grid, out_of_precision
from jaxnest._results import errors
from jaxnest._results.summary import Summary
from jaxnest._running.goal import MAX_N, RARE_DRAWS, Goal
from jaxnest._sampling.extreme_draws import RareEvent

_MIN_DRAWS = 1000  # at which a normal law's standard error is known to 2%
# n / kurtosis; with fewer, a small standard error may be luck. Sobol points need twice as many.
_MIN_EFFECTIVE_DRAWS = 20
# How many times more draws that guard may ask for. A heavy tail's kurtosis grows with n, so without
# a limit its run might never end.
_MAX_GUARD_FACTOR = 16
# Modelled work spent looking for a rare event. Less misses rarer ones; more slows a short run.
_RARE_SECONDS = 1.0
# Modelled work spent looking for a draw that differs. With less, a rare event passes for a
# constant; more slows the run of a true constant.
_QUIET_SECONDS = 3.0
_MISSED = Reason(
    Code.rare_event,
    "A search among other draws met a rare, large value that this run has not.",
    "Tighten the tolerance, so that the run meets it too, or use importance sampling.",
)
_NONFINITE = Reason(Code.nonfinite, "The run stopped because some draws were not finite.")


def draws_for_width(goal: Goal, summary: Summary, precision: float = 0) -> float:
    """Returns how many replicates make every interval narrow enough, at the rate so far.

    No interval needs to be narrower than floats of this precision allow.
    """
    if not goal.has_tolerance:
        return math.inf
    with np.errstate(all="ignore"):
        least = errors.grid_error(summary, precision)
        ratio = _normal_stderr(goal, summary) / np.maximum(goal.wanted_stderr(summary.mean), least)
        growth = np.where(summary.spread == 0, 0, ratio ** (2 / _rate(summary)))
        return float(summary.n * growth.max())


def _rate(summary: Summary) -> Any:
    """Returns the power of `n` by which the variance has fallen: 1, or up to 2 if scrambled."""
    if not summary.is_scrambled:
        return 1
    size = max(summary.n / errors.independent_parts(summary), 2)
    gain = (summary.spread / errors.effective_spread(summary)) ** 2
    return 1 + np.clip(np.nan_to_num(np.log(gain) / math.log(size)), 0, 1)


def _normal_stderr(goal: Goal, summary: Summary) -> np.ndarray:
    """Returns the standard error whose normal interval is as wide as the summary's own."""
    return (
        errors.sampling_error(summary) * errors.quantile(summary, goal.level) / goal.half_width(1)
    )


def draws_needed(
    goal: Goal, summary: Summary, seconds_per_replicate: float, precision: float
) -> float:
    """Returns `draws_for_width`, raised to where the variance so far can be believed."""
    needed = max(draws_for_width(goal, summary, precision), _MIN_DRAWS)
    if not summary.spread.any():
        return max(needed, _QUIET_SECONDS / seconds_per_replicate)
    # An event seen once or twice gives a small variance, and a kurtosis near n.
    convincing = _MIN_EFFECTIVE_DRAWS * (1 + summary.is_scrambled) * float(summary.kurtosis.max())
    return max(needed, min(convincing, max(_MAX_GUARD_FACTOR * needed, 1 / seconds_per_replicate)))


def draws_for_events(events: Sequence[RareEvent], summary: Summary, pace: float) -> float:
    """Returns how many replicates would meet the known events that matter, if that is quick."""
    n, error = int(summary.n), errors.sampling_error(summary)
    quick = (x for x in events if x.draws_needed * pace < _QUIET_SECONDS)
    return max((x.draws_needed for x in quick if x.spoils(n, error)), default=0)


def shortfall_of(
    goal: Goal, summary: Summary, needed: float, speed: float, dtype: DTypeLike
) -> str:
    """Returns why a finished run has not met its goal, or "". `speed` is in replicates a second."""
    if not np.isfinite(summary.spread).all():
        return _NONFINITE
    if not goal.has_tolerance:
        return ""
    if summary.n < needed:
        return goal.missed(
            summary.mean, _normal_stderr(goal, summary), speed and needed / speed, needed
        )
    precision = float(np.finfo(dtype).eps)
    rounding = np.where(summary.spread > 0, np.abs(summary.mean) * precision, 0)
    floor = errors.quantile(summary, goal.level) * errors.rounding_error(summary, precision)
    rounding = np.maximum(rounding, floor)
    if (goal.tolerance(summary.mean) >= rounding).all():
        return ""
    if goal.may_never_end(summary.mean, errors.standard_error(summary, precision)):
        return goal.missed(summary.mean, errors.standard_error(summary, precision), None)
    is_grids = errors.grid_error(summary, precision) > np.abs(summary.mean) * precision
    if is_grids[goal.tolerance(summary.mean) < rounding].all():
        return coarse_grid("The tolerance cannot be reached.", dtype)
    why = out_of_precision("The value", dtype)
    return Reason(why.code, f"The tolerance cannot be reached: {why.cause}", why.remedy)


class RareEventSearch:
    """Before a short run ends, looks among other draws for an event that it may have missed.

    Those draws never enter the result. If they vary far more than the run's own, it goes on.
    """

    def __init__(
        self,
        summarise: Callable[[int, int], Summary],
        seconds_per_replicate: float,
        calls_back: bool,
    ) -> None:
        """Takes `summarise(n, start)`, which summarises `n` replicates from `start` on.

        If the model `calls_back`, its time is unknown, so the search is no longer than the run.
        """
        self._size = int(min(RARE_DRAWS, _RARE_SECONDS / seconds_per_replicate))
        self._summarise, self._calls_back = summarise, calls_back
        self._found: Summary | None = None

    def draws_needed(self, summary: Summary) -> float:
        """Returns how many replicates the run should have before it ends."""
        if summary.n < self._size and self._found is None:
            size = int(summary.n) if self._calls_back else self._size
            self._found = self._summarise(size, MAX_N)  # no run reaches these replicates
        return self._size if self._varies_more(summary, 2) else 0

    def diagnostics(self, summary: Summary) -> dict[Reason, bool]:
        """Flags the run if it has still not met what the search did."""
        return {_MISSED: True} if self._varies_more(summary, 4) else {}

    def _varies_more(self, summary: Summary, factor: float) -> bool:
        if (found := self._found) is None:
            return False
        # Sobol points leave so small an error that an event can spoil it, and hardly show in the
        # spread. Their effective spread falls as `n` grows, at most like its inverse root.
        fall = math.sqrt(min(found.n / summary.n, 1))
        wider = fall * errors.effective_spread(found) > factor * errors.effective_spread(summary)
        return not np.all((found.spread <= factor * summary.spread) & ~wider)
