"""The host loop of every long call. It shows the progress, and keeps the last result on Ctrl-C.

A method is a generator that yields a `Snapshot` after each round of work, and ends when its goal is
met or its budget is spent.
"""

import contextlib
import sys
from collections.abc import Generator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from jaxnest._reasons import INTERRUPTED, log_warnings
from jaxnest._results.estimate import Estimate, format_with_error
from jaxnest._running.goal import Goal

_T = TypeVar("_T")


class Snapshot(NamedTuple, Generic[_T]):
    """What a method has after a round. Later rounds must not change `result`."""

    result: _T
    done: float = 0  # of the work, in the units of the progress bar
    total: float | None = None
    text: str = ""


Rounds = Generator[Snapshot[_T], None, None]


def iterate(goal: Goal, rounds: Rounds[_T], *, keeps: bool = True, **bar_options: Any) -> _T:
    """Runs a method to its end, and returns the result of its last snapshot.

    Args:
        goal: Its clock is marked on Ctrl-C, and its `progress` says whether to show a bar.
        rounds: The method.
        keeps: Whether Ctrl-C returns the last result. If not, or if there is none yet, it raises.
        bar_options: Those of tqdm. With none there is no bar, as for a method whose parts have one.
    """
    show, last = goal.progress, None
    if show is None:
        show = ("ipykernel" in sys.modules or sys.stderr.isatty()) and jax.process_index() == 0
    try:
        with (
            tqdm(disable=not (show and bar_options), **bar_options) as bar,
            contextlib.closing(rounds),
        ):
            for last in rounds:
                bar.total = last.total
                bar.set_postfix_str(last.text, refresh=False)
                bar.update(last.done - bar.n)
    except KeyboardInterrupt:
        if last is None or not keeps:
            raise
        goal.clock.is_interrupted = True
    assert last is not None
    return last.result


class Sequential(Protocol):
    """An estimator that sizes each round of draws from the rounds before it."""

    def advance(self) -> None:
        """Makes a round of draws."""

    def result(self, shortfall: str) -> Estimate:
        """Returns the estimate as it stands."""

    def planned(self, goal: Goal) -> str | None:
        """Plans the next round and returns None, or else returns as `Goal.shortfall` does."""


def to_goal(goal: Goal, estimator: Sequential, unit: str) -> Estimate:
    """Runs a sequential estimator until its goal is met, its time is spent or Ctrl-C is pressed."""

    def rounds() -> Rounds[Estimate]:
        shortfall = None
        with goal.clock.running():
            while shortfall is None:
                estimator.advance()
                so_far = estimator.result(INTERRUPTED)
                yield Snapshot(so_far, so_far.n, goal.max_n, in_short(so_far.mean, so_far.stderr))
                shortfall = estimator.planned(goal)
        text = in_short(so_far.mean, so_far.stderr)
        yield Snapshot(estimator.result(shortfall), so_far.n, so_far.n, text)

    return iterate(goal, rounds(), unit=f" {unit}", unit_scale=True)


def in_short(mean: ArrayLike, stderr: ArrayLike) -> str:
    """Formats the first component of an estimate, for a progress bar."""
    return format_with_error(np.ravel(mean)[0], np.ravel(stderr)[0]) + ", ..." * (np.size(mean) > 1)


def logged(result: _T) -> _T:
    """Logs the shortfall and the main reason of an `Estimate` or a `Bracket`, and returns it."""
    log_warnings(result.shortfall, *result.reasons[:1])  # type: ignore[attr-defined]
    return result
