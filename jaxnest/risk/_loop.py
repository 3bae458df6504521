"""Raises the scenarios and their inner draws until a risk measure meets its tolerance.

A pilot only says where the first inner draws go. From then on, each round's own result sets the
threshold, the width of the bins and the number of inner draws. If one of those has to change, the
histogram starts again.
"""

import functools
import math
import time
from typing import Literal

import numpy as np
from jax import Array

from jaxnest._checks import as_key
from jaxnest._reasons import Code, Reason, out_of_precision, with_figures
from jaxnest._toolkit import (
    GROUPS,
    RARE_DRAWS,
    Estimate,
    Goal,
    assembled,
    generator,
    logged,
    on_all_cores,
    to_goal,
)
from jaxnest._trees import is_concrete
from jaxnest.risk import _estimators as estimators
from jaxnest.risk._estimators import RiskEstimate
from jaxnest.risk._histogram import DIFFERENCES, Grid, Histogram
from jaxnest.risk._inner_sampling import Allocation, InnerSampler, ScenarioPilot

Kind = Literal["exceedance", "value_at_risk", "expected_shortfall"]

_FIRST_SCENARIOS = 4 * GROUPS  # fewer plan the next round on noise; more are wasted by a restart
# The most inner draws for one scenario: at first, and ever. A higher first limit wastes draws
# before the bias is known, and a lower one takes more restarts. The last bounds the time for one
# scenario.
_FIRST_DRAWS, _MAX_DRAWS = 2**14, 2**26
# Inner draws, after which either is flagged. With fewer, a narrow peak passes for an atom, and a
# skewed loss for rare draws. More waste time where the flag is right.
_MAX_FOR_AN_ATOM, _MAX_FOR_RARE_DRAWS = 2**17, 2**21
_BATCH_DRAWS = 2**25  # inner draws in one batch; more overrun a time limit, and fewer add overhead
_MAX_BATCHES = 16  # in a round; fewer leave cores idle, and more delay the next check of the goal
# Scenarios beyond the threshold: before stopping, and to be believed. With fewer, a small standard
# error may be luck; more cost time at a loose tolerance.
_EVENTS, _FEW_EVENTS = 400, 50
_QUIET_SCENARIOS = 2**23  # that are searched for a loss beyond the value at risk; fewer miss it
_BIAS = (
    "A scenario has up to {:,} inner draws. That leaves a bias of about {:.2g} at most, which "
    "counts in the standard error."
)
_BIASED = Reason(
    Code.residual_bias, "The bias that is left is larger than the noise.", "Raise max_seconds."
)
_OFF_TARGET = Reason(
    Code.residual_bias,
    "Time ran out before the draws were aimed at the value at risk.",
    "Raise max_seconds.",
)
_ATOM = Reason(
    Code.atom_at_threshold,
    "More inner draws do not thin out the scenarios at the threshold, so the loss seems to take "
    "that very value with a positive chance. Noise then puts about half of those above it.",
    "Move the threshold between two of the loss's values.",
)
_FEW = Reason(
    Code.too_few_draws,
    "Only about {:.0f} scenarios lay on the rare side of the threshold.",
    "Raise max_seconds.",
)
_HEAVY = Reason(
    Code.heavy_tails,
    "The draws are heavy-tailed: a few scenarios carry the whole variance.",
    "Tighten the tolerance, or let loss average several draws.",
)
_RARE_DRAWS = Reason(
    Code.rare_event,
    "A few rare draws of loss carry its whole variance, so {:,} of them do not give a scenario's "
    "mean.",
    "Let loss draw its rare events more often, with a weight that makes up for that.",
)
_ALL_ZERO = Reason(
    Code.no_variation,
    "The loss beyond the value at risk was 0 in every scenario, which says nothing about events "
    "too rare to have been drawn.",
    "Ignore this only if the loss cannot be positive.",
)


def measured(kind: Kind, key: Array, sampler: InnerSampler, given: float, goal: Goal) -> Estimate:
    """Estimates a measure. `given` is an exceedance's threshold, or else the tail's chance."""
    if not is_concrete(key := as_key(key)):
        raise TypeError(f"{kind} loops on the host, so it cannot be traced.")
    rng = generator(key)
    measure = _Measure(kind, sampler, given, rng, sampler.pilot(rng))
    return logged(to_goal(goal, measure, "scenarios"))


class _Measure:
    """The state of one call."""

    histogram: Histogram
    current: RiskEstimate
    _more: int  # scenarios for the next round
    _is_fresh: bool  # whether that round starts a new histogram
    _began: float  # when the histogram started

    def __init__(
        self,
        kind: Kind,
        sampler: InnerSampler,
        given: float,
        rng: np.random.Generator,
        pilot: ScenarioPilot,
    ) -> None:
        self._kind, self._sampler, self._given, self._rng = kind, sampler, given, rng
        self._is_chance, self._first, self._cost = kind == "exceedance", pilot.first, 0
        start = given if self._is_chance else np.quantile(pilot.means, 1 - given, method="lower")
        noise, spread = pilot.noise_near(start), pilot.spread
        # Enough draws to blur the law by a tenth of its spread.
        most = min((10 * noise / spread) ** 2, _FIRST_DRAWS) if spread else 0
        most = 2 ** math.ceil(math.log2(max(most, pilot.first << DIFFERENCES)))
        self._allocation, self._each = Allocation((start, start), noise, most), float(most)
        self._restart(start, spread / 30, _FIRST_SCENARIOS)

    def advance(self) -> None:
        """Draws a round of scenarios, and returns their number."""
        size = min(_BATCH_DRAWS / self._each, self._more / 2)
        size = GROUPS * int(np.clip(size, GROUPS, self._sampler.largest) / GROUPS)
        batches = int(np.clip(2 * math.ceil(self._more / size / 2), 2, _MAX_BATCHES))
        draw = functools.partial(
            self._sampler.histogram,
            n=size,
            first=self._first,
            allocation=self._allocation,
            grid=self._grid,
        )
        parts = on_all_cores(draw, self._rng.spawn(batches))
        kept = parts if self._is_fresh else [self.histogram, *parts]
        self.histogram = functools.reduce(Histogram.__add__, kept)
        self._cost += sum(x.draws for x in parts)
        self._is_fresh, self._each = False, self.histogram.draws / self.histogram.n
        self.current = self._read()

    def planned(self, goal: Goal) -> str | None:
        """Plans the next round and returns None, or else returns as `Goal.shortfall` does."""
        current, allocation, n = self.current, self._allocation, self.histogram.n
        pace = time.monotonic() - self._began
        wanted = goal.wanted_stderr(current.mean)
        if not goal.has_tolerance:
            wanted = current.noise * math.sqrt(pace / (pace + goal.seconds_left))
        most = self._draws_for(wanted)
        # While the value may be 0, no number of draws meets a relative tolerance.
        may_be_zero = goal.may_never_end(current.mean, current.stderr)
        is_futile = may_be_zero and allocation.most >= _FIRST_DRAWS
        if is_futile or goal.seconds_left < 2 * pace * most / allocation.most:
            most = allocation.most
        # Finer bins are worth a new start while that is cheap, or if the tolerance needs them.
        tolerated = wanted / 3 if self.histogram.draws > _BATCH_DRAWS else 0
        others = math.hypot(current.noise, current.bias, current.rounding)
        is_coarse = current.resolution > max(others / 3, tolerated)
        excess = max(current.mean - current.threshold, current.stderr, 1e-300)
        excess = excess if self._kind == "expected_shortfall" else math.inf
        following = Allocation(current.band, self._noise, most, excess)
        if (
            most > allocation.most or is_coarse or self._is_off_target
        ) and goal.seconds_left > pace:
            self._allocation, self._each = following, self._each * most / allocation.most
            unit = self._grid.unit if self._is_chance else self._unit()
            self._restart(current.threshold, unit, n if most == allocation.most else max(n // 4, 1))
            return None

        needed = self._scenarios_needed()
        # More scenarios would not help.
        is_stuck = goal.has_tolerance and n >= needed and current.noise <= wanted / 4
        is_stuck |= is_futile and current.noise <= current.bias and n >= needed
        is_stuck |= self._is_on_an_atom and allocation.most >= _MAX_FOR_AN_ATOM
        is_stuck |= current.rounding > max(wanted, current.noise) and n >= needed
        shortfall = goal.shortfall(
            current.mean, current.stderr, pace, is_early=n < needed, is_stuck=is_stuck
        )
        if shortfall is None:
            self._allocation = following
            ratio = min(current.stderr / wanted, 2) if wanted else 2 * (current.stderr > 0)
            growth = max(ratio**2, needed / n)
            self._more = int(n * min(max(1.03 * growth - 1, 0.05), 3, goal.seconds_left / pace))
        return shortfall

    def result(self, shortfall: str) -> Estimate:
        """Returns the estimate as it stands."""
        current, most = self.current, self._allocation.most
        is_zero = self._kind == "expected_shortfall" and current.mean == current.stderr == 0
        diagnostics = {
            out_of_precision("The loss", self._sampler.dtype): self._is_rounded,
            with_figures(_FEW, current.events): current.events < _FEW_EVENTS,
            _ATOM: self._is_on_an_atom,
            _BIASED: self._is_chance and current.shown_bias > current.noise,
            _OFF_TARGET: self._is_off_target
            or (bool(shortfall) and current.resolution > current.stderr / 2),
            with_figures(_RARE_DRAWS, most): self._has_rare_draws,
            _HEAVY: current.is_heavy,
            _ALL_ZERO: is_zero,
        }
        return assembled(
            np.float64(current.mean),
            np.float64(current.stderr),
            self.histogram.n,
            self._cost,
            bias=_BIAS.format(most, current.bias),
            diagnostics=diagnostics,
            shortfall=shortfall,
        )

    def _restart(self, centre: float, unit: float, n: int) -> None:
        self._grid = Grid(float(centre), max(unit, 1e-12 * abs(centre), 1e-30))
        self._more, self._is_fresh, self._began = max(n, _FIRST_SCENARIOS), True, time.monotonic()

    def _unit(self) -> float:
        """Returns the width of new bins, which is a small part of the quantile's uncertainty."""
        current = self.current
        return max(np.ptp(current.band), self._blur, min(current.resolution, self._grid.unit)) / 30

    def _read(self) -> RiskEstimate:
        histogram, (low, high) = self.histogram, self._allocation.band
        if self._is_chance:
            share = self._sampler.tied_share(self._rng, histogram.near)
            return estimators.exceedance(histogram, share * histogram.near.counts[0] / histogram.n)
        start = min(max(self._grid.centre, low), high)
        return estimators.tail_measure(
            histogram,
            self._given,
            start,
            self._blur,
            self._sampler.dtype,
            is_shortfall=self._kind == "expected_shortfall",
        )

    def _draws_for(self, wanted: float) -> int:
        """Returns the inner draws that bring the bias well below this standard error."""
        current, most = self.current, self._allocation.most
        if self._is_chance:
            allowed, decay = min(wanted, current.noise) / 4, estimators.DECAY
        else:  # while the noise is large, a larger bias does no harm
            allowed, decay = max(wanted, current.noise / 4) / 2, math.sqrt(2)
        if current.shown_bias > max(allowed, current.rounding):
            ratio = current.shown_bias / allowed if allowed else math.inf
            doublings = math.ceil(min(math.log(1.2 * ratio, decay), 3 if self._is_chance else 4))
            limit = _MAX_FOR_AN_ATOM if self._is_on_an_atom else _MAX_DRAWS
            return max(min(most << doublings, limit), most)
        is_atom = self._is_on_an_atom and most < _MAX_FOR_AN_ATOM
        return most * (4 if is_atom or (self._has_rare_draws and most < _MAX_FOR_RARE_DRAWS) else 1)

    def _scenarios_needed(self) -> float:
        """Returns how many scenarios it takes to believe the noise that they show."""
        current, n = self.current, self.histogram.n
        needed = n * _EVENTS * (8 if current.is_heavy else 1) / max(current.events, 1)
        if self._kind != "expected_shortfall":
            return needed
        # A rare scenario can change a mean by any amount, but a chance only by its own.
        return max(needed, RARE_DRAWS if current.noise else _QUIET_SCENARIOS)

    @property
    def _noise(self) -> float:
        """The typical deviation of a draw near the threshold."""
        deviations = self.histogram.near.deviations
        return float(np.median(deviations)) if deviations.size else self._allocation.noise

    @property
    def _blur(self) -> float:
        return self._noise / math.sqrt(self._allocation.most)

    @property
    def _is_off_target(self) -> bool:
        """Whether the threshold lies where few scenarios were given many draws."""
        (low, high), current = self._allocation.band, self.current
        slack = 3 * self._blur + 2 * current.resolution + np.ptp(current.band) / 2
        return bool(self._blur and not low - slack <= current.threshold <= high + slack)

    @property
    def _is_on_an_atom(self) -> bool:
        """Whether the loss has an atom at the threshold.

        With a density, 16 times the draws leave a quarter of the scenarios undecided.
        """
        top, *_, fewer = self.histogram.near.counts
        return self._is_chance and bool(top > 0.4 * fewer + 20 + 3 * math.sqrt(top))

    @property
    def _has_rare_draws(self) -> bool:
        """Whether the two halves of a scenario's draws have quite different variances."""
        unmatched, total = self.histogram.near.variances
        return bool(unmatched > 0.6 * total)

    @property
    def _is_rounded(self) -> bool:
        """Whether the spacing of the floats is the main error of a loss that does vary."""
        current = self.current
        others = math.hypot(current.noise, current.bias)
        return current.rounding > others and (self._is_chance or others > 0)
