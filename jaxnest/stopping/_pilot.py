"""Sizes the visits of `value` from draws of its own. None of this changes what is estimated."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxnest.stopping._regret import Counts, Mark, Paths, Rates, Regrets, Tuning

# States that are examined, and paths from each. With fewer, the policy's error is lost in noise and
# the visits are sized badly; more delay every call.
_STATES, _PATHS = 256, 512
_MAX_SEARCH = 2**23  # paths, for those states; it ends the search where almost no path has one
# The least and the most paths in a block. With fewer, noise makes a regret of its own; with more, a
# very good policy's visits are so costly that few are made.
_BASES = 64, 2048
# The nodes that a visit leads to, itself included, at which there are enough. With fewer, the later
# regrets are noisy; with more, each visit costs more.
_TREE = 3.0
# A visit's own visits by hindsight, as a share of those by score. With less, a regret far from the
# boundary gets a large weight; more makes the tree larger.
_HINDSIGHT_SHARE = 0.25


class PathStatistics(NamedTuple):
    """Means over some paths. `score` and `hindsight` are those of sums over a path's states."""

    cash: float
    variance: float
    score: float
    hindsight: float
    ordinary: float  # twice the hindsight that 1 path in 100 exceeds

    @staticmethod
    def of(paths: Paths) -> "PathStatistics":
        """Returns the statistics of these paths."""
        cash, hindsight = paths.cash.astype(float), paths.hindsight
        score, total = (np.mean(x / paths.mark_chance) for x in (paths.mark.score, hindsight))
        ordinary = 2 * np.quantile(hindsight, 0.99)
        return PathStatistics(cash.mean(), cash.var(), score, total, ordinary)


class Pilot(NamedTuple):
    """What the pilot found."""

    tuning: Tuning
    means: PathStatistics  # of the paths from the start
    cost: float  # of a visit, in paths
    best_rate: float  # by score, for the least variance x time


def pilot(rng: np.random.Generator, regrets: Regrets) -> Pilot:
    """Finds the width of the boundary, the paths in a block and the rates of the visits."""
    width = math.inf
    for _ in range(2):
        marks, means = _marks(rng, regrets, width)
        if not marks.date.size:
            return Pilot(Tuning(1.0, _BASES[0], Rates(1.0, 0.0), 0.0), means, _BASES[0], 1.0)
        error, later = _errors(rng, regrets, marks, width)
        noise = math.sqrt(later.variance)
        # Noise makes a regret of its own, so the blocks' should be less than the policy's error.
        base = 2 ** round(math.log2(np.clip((1.5 * noise / (error + 1e-30)) ** 2, *_BASES)))
        least = 1e-6 * np.abs(marks.reward).max()
        width = max(math.hypot(error, noise / math.sqrt(base)), least, 1e-30)
    marks, means = _marks(rng, regrets, width)
    later = _errors(rng, regrets, marks, width)[1]
    # The rates that give each block one visit by score.
    units = 1 / (base * later.score + 1e-30), _HINDSIGHT_SHARE / base / (later.hindsight or width)

    # More visits from each block make a larger tree and less noise.
    few = marks.taken(np.arange(_STATES // 8))
    for children in 0.125, 0.25, 0.5:
        tuning = Tuning(width, base, Rates(*(children * x for x in units)), means.ordinary)
        counts = Counts()
        found = regrets.estimates(rng, few, tuning, counts) / few.score
        if counts.nodes > _TREE * len(found):
            break
    size, cost = math.sqrt(np.mean(found**2) + width**2), counts.paths / len(found)
    return Pilot(tuning, means, cost, size / math.sqrt(means.variance * cost + 1e-60))


def _marks(rng: np.random.Generator, regrets: Regrets, width: float) -> tuple[Mark, PathStatistics]:
    """Draws states in proportion to their scores, and returns the means of their paths."""
    parts, scores, means = list[Mark](), list[np.ndarray](), list[PathStatistics]()
    n = min(2**16, regrets.lanes)
    while not means or (
        regrets.dates > 1 and sum(map(len, scores)) < _STATES and len(means) * n < _MAX_SEARCH
    ):
        paths = regrets.from_the_start(rng, n, width)
        parts.append(paths.mark.taken(index := np.flatnonzero(paths.total)))
        scores.append((paths.mark.score / paths.mark_chance)[index])
        means.append(PathStatistics.of(paths))
    marks, score = jax.tree.map(lambda *x: np.concatenate(x, -1), *parts), np.concatenate(scores)
    chosen = rng.choice(len(score), _STATES, p=score / score.sum()) if score.size else index
    return marks.taken(chosen), PathStatistics(*np.mean(means, 0))


def _errors(
    rng: np.random.Generator, regrets: Regrets, marks: Mark, width: float
) -> tuple[float, PathStatistics]:
    """Gives the error of the policy's guess at these states and the means of the paths from one."""
    misses, means = [], []
    for date in np.unique(marks.date):
        index = np.flatnonzero(marks.date == date)
        paths = regrets.after(rng, marks.state, np.repeat(index, _PATHS), date, width)
        cash = paths.cash.reshape(len(index), -1).astype(float)
        misses.extend(cash.mean(1) - marks.guess[index])
        means.extend([PathStatistics.of(paths)._replace(variance=cash.var(1).mean())] * len(index))
    later = PathStatistics(*np.mean(means, 0))
    return math.sqrt(max(np.mean(np.square(misses)) - later.variance / _PATHS, 0)), later
