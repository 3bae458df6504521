"""Predicts variance x time from a pilot's levels, and finds the laws that make it least.

A stage adds two kinds of noise to its own sampling variance: that of the base term, and that of
the corrections. By the central limit theorem both depend on the children only through the
variance of their mean. So what the pilot measured at one number of children carries over to any
other number, and to children that are more or less noisy.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnest._estimators.levels import MAX_BASE, Law
from jaxnest._results.reliability import level_columns
from jaxnest._results.summary import Summary
from jaxnest._sampling.workload import Workload

_HEAD = 3  # levels whose chances are tuned; a pilot has few nodes at higher ones
# The chance to go up a level. The floor keeps enough corrections for the checks on reliability.
# Above the ceiling, each level would take more of the time than the one before.
_ONWARD = (0.03, 0.5)
_MIN_NODES = 30  # at a level, for its moments to be used; with fewer, the laws are tuned to noise
_MAX_GROWTH = 64  # of the base; further than that is guesswork


class _MomentCurve(NamedTuple):
    """A moment against the number of children, interpolated in logs and extended as a power."""

    sizes: np.ndarray
    moments: np.ndarray
    decay_below: float
    decay_above: float

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        x, known = np.log(sizes), np.log(self.sizes)
        y = np.interp(x, known, np.log(np.maximum(self.moments, 1e-300)))
        below = self.decay_below * np.maximum(known[0] - x, 0)
        y += below - self.decay_above * np.maximum(x - known[-1], 0)
        return np.exp(y)


class Depth(NamedTuple):
    """What a pilot measured at one depth, summed over the components of the value."""

    sampling: float  # the variance that infinitely many children would leave
    base_noise: _MomentCurve
    corrections: _MomentCurve
    law: Law

    def variance(self, law: Law, child_ratio: float) -> float:
        """Returns a node's variance if its children have `child_ratio` times the pilot's."""
        blocks, chances = 2.0 ** np.arange(law.top + 1), law.probabilities
        sizes = law.base * blocks / child_ratio
        base = self.base_noise(sizes[:1])[0] * (chances / blocks).sum()
        return float(self.sampling + base + (self.corrections(sizes[1:]) / chances[1:]).sum())


def measure(summary: Summary, laws: Sequence[Law], smooth: Sequence[bool]) -> list[Depth] | None:
    """Returns the depths of a detailed pilot, or None if it saw too little."""
    depths = []
    for report, law, is_smooth in zip(summary.reports, laws, smooth, strict=False):
        count, (_, square, total, _, _, gap) = level_columns(report.levels, detailed=True)
        second, mean, noise = (x / np.maximum(count, 1) for x in (square, total, gap))
        seen = np.flatnonzero(np.cumprod(count[1:, 0] >= _MIN_NODES)) + 1
        if len(seen) < 2 or not np.isfinite(second).all():
            return None
        sizes = law.base * 2.0**seen
        decay = 2.0 if is_smooth else 1.5
        corrections = second[seen].sum(1)
        # A rare kink can hide from a level. None falls faster than the theory says.
        for i in range(1, len(seen)):
            corrections[i] = max(corrections[i], corrections[i - 1] / 2 ** (decay + 0.5))
        base_noise = _MomentCurve(sizes / 2, noise[seen].sum(1), 1.0, 1.0)
        variance = (second[0] - mean[0] ** 2).sum()
        sampling = max(variance - base_noise.moments[0], 0.02 * variance, 1e-300)
        curve = _MomentCurve(sizes, corrections, decay, 1.5)
        depths.append(Depth(sampling, base_noise, curve, law))
    return depths


def predict(depths: Sequence[Depth], laws: Sequence[Law], workload: Workload) -> float:
    """Predicts variance x time, in the workload's units."""
    ratio, variance, time = 1.0, 1.0, workload.leaf()
    for index, (depth, law) in reversed(list(enumerate(zip(depths, laws, strict=True)))):
        variance = depth.variance(law, ratio)
        ratio = variance / depth.variance(depth.law, 1.0)
        blocks = float(law.probabilities @ 2.0 ** np.arange(law.top + 1))
        time = workload.node(index) + blocks * workload.block(index, law.base, time)
    return variance * time


def best_laws(depths: Sequence[Depth], start: Sequence[Law], workload: Workload) -> list[Law]:
    """Improves one depth at a time. The rates, and so the tails, stay as they are."""
    laws = list(start)
    for index in [*reversed(range(len(laws)))] * 3:
        laws[index] = min(
            (laws[index], *_candidates(depths[index], start[index])),
            key=lambda law: predict(depths, [*laws[:index], law, *laws[index + 1 :]], workload),
        )
    return laws


def _candidates(depth: Depth, start: Law) -> list[Law]:
    """Gives laws with `P(l)` in proportion to `sqrt(second moment / cost)` at the first levels."""
    bases = [2**k for k in range(13) if 2**k <= min(MAX_BASE, _MAX_GROWTH * start.base)]
    laws = []
    for base, leave in itertools.product(bases, np.geomspace(*_ONWARD, 10)):
        sizes = base * 2.0 ** np.arange(1, _HEAD + 1)
        weights = np.sqrt(depth.corrections(sizes) / sizes)
        onward = np.clip(weights[1:] / np.maximum(weights[:-1], 1e-300), 0.3, _ONWARD[1])
        head = tuple(round(float(chance), 2) for chance in (leave, *onward))
        laws.append(dataclasses.replace(start, base=base, head=head))
    return laws
