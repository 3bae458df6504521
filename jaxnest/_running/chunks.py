"""The rounds of `run`: it adds up chunks of replicates until the stopping rule is met."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxnest._reasons import INTERRUPTED
from jaxnest._results import errors
from jaxnest._results.summary import Summary, pool
from jaxnest._running import stopping_rule as rule
from jaxnest._running.checkpoint import Progress
from jaxnest._running.devices import Workers
from jaxnest._running.goal import DEFAULT_SECONDS, Goal
from jaxnest._running.loop import Rounds, Snapshot, in_short
from jaxnest._running.stopping_rule import RareEventSearch
from jaxnest._sampling.extreme_draws import rare_events

_SAVE_EVERY_SECONDS = 2.0  # the most work that a kill can lose


class Chunks:
    """The state of one call. `done` is replaced in one assignment, so Ctrl-C cannot split it."""

    def __init__(
        self, workers: Workers, goal: Goal, search: RareEventSearch, done: Progress, pace: float
    ) -> None:
        """Starts from `done`, which a checkpoint held.

        `pace` is the modelled time of one replicate.
        """
        self._workers, self._goal, self._search, self._pace = workers, goal, search, pace
        self._sizes = workers.sizes
        self._precision = float(np.finfo(workers.job.program.layout.dtype).eps)
        self._events = rare_events(workers.job, workers.arguments)
        self.done, self.start, self._seconds = done, done.n, max(goal.seconds_left, 1e-3)

    def rounds(self, save: Callable[[Progress], None]) -> Rounds[None]:
        """Yields after each chunk."""
        saved_at = time.monotonic()
        stop = self.start if self._is_over() else self._goal.max_n or math.inf
        chunks = self._sizes.chunks(self.start, stop, self._workers.job.scheme.scramblings > 0)
        try:
            if self.done.summary is not None:
                yield self._snapshot(self.done.summary)
            with self._workers.stream(chunks, self._seconds, self._expected) as summaries:
                for summary in summaries:
                    self.done = _extended(self.done, summary)
                    yield self._snapshot(self.done.summary)
                    if self._is_over():
                        break
                    if time.monotonic() - saved_at > _SAVE_EVERY_SECONDS:
                        save(self.done)
                        saved_at = time.monotonic()
        finally:
            self._goal.clock.counted += self._workers.seconds
            save(self.done)

    def shortfall(self, dtype: DTypeLike) -> str:
        """Returns why the finished run has not met its goal, or ""."""
        if self._goal.clock.is_interrupted or (summary := self.done.summary) is None:
            return INTERRUPTED
        return rule.shortfall_of(self._goal, summary, self._needed(summary), self._speed, dtype)

    @property
    def _speed(self) -> float:
        return (self.done.n - self.start) / self._workers.seconds if self._workers.seconds else 0.0

    def _needed(self, summary: Summary) -> float:
        needed = rule.draws_needed(self._goal, summary, self._pace, self._precision)
        if summary.n < needed:
            return needed
        for_events = rule.draws_for_events(self._events, summary, self._pace)
        return max(needed, self._search.draws_needed(summary), for_events)

    def _is_over(self) -> bool:
        if (summary := self.done.summary) is None:
            return False
        if not np.isfinite(summary.spread).all():
            return True
        # The first chunks are small and slow, so until then only a wide miss is certain.
        margin = 1 if self.done.n - self.start > 8 * self._sizes.largest else 100
        affordable = DEFAULT_SECONDS * margin * self._speed
        is_beyond = rule.draws_for_width(self._goal, summary, self._precision) > affordable
        is_hopeless = is_beyond and not self._goal.has_budget and self._workers.seconds > 1
        return is_hopeless or self.done.n >= self._needed(summary)

    def _expected(self, speed: float = 0) -> float:
        """Returns how many replicates this call will draw, as far as can be told."""
        goal, needed = self._goal, 0 if self._goal.has_tolerance else math.inf
        if self.done.summary is not None:
            needed = rule.draws_needed(goal, self.done.summary, self._pace, self._precision)
        by_time = self._seconds * (speed or self._sizes.parallel / self._sizes.pace)
        return min(min(needed, goal.max_n or math.inf) - self.start, by_time)

    def _snapshot(self, summary: Any) -> Snapshot[None]:
        total = self.start + self._expected(self._speed)
        shown = max(int(total), self.done.n) if math.isfinite(total) else None
        return Snapshot(
            None, self.done.n, shown, in_short(summary.mean, errors.sampling_error(summary))
        )


def _extended(done: Progress, chunk: Summary) -> Progress:
    summary = chunk if done.summary is None else pool(done.summary, chunk)
    # The last point is always the latest. The others are at least 2% apart, so they stay few.
    crowded = len(done.history) > 1 and done.history[-1][0] < 1.02 * done.history[-2][0]
    kept = done.history[:-1] if crowded else done.history
    point = int(summary.n), summary.mean, errors.effective_spread(summary)
    return Progress(summary, (*kept, point))
