"""The loop and the step that train every network, to a number of steps or to a time limit."""

import dataclasses
import math
from collections.abc import Callable

import jax
import optax
from jax import Array

from jaxnest._toolkit import Goal, Rounds, Snapshot, iterate
from jaxnest._trees import PyTree

# With both limits, the clock is ignored for this share of the time. A few slow steps at the start
# then change nothing, so a training that has time enough gives the same result on every run.
_GRACE = 0.1
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"


@dataclasses.dataclass
class Schedule:
    """How far a training has come. The goal's `max_n` counts steps."""

    goal: Goal
    began: float = 0.0  # on the goal's clock
    is_cut_short: bool = False  # whether the clock has overruled a number of steps

    def share(self, steps: int) -> float:
        """Returns the share of the training that is over, which sets the learning rate."""
        goal = self.goal
        by_time = (goal.clock.spent - self.began) / ((goal.max_seconds or math.inf) - self.began)
        if goal.max_n is None:
            return min(by_time, 1)
        by_steps, by_time = steps / goal.max_n, (by_time - _GRACE) / (1 - _GRACE)
        self.is_cut_short |= by_steps < min(by_time, 1)
        return min(max(by_steps, by_time), 1)


def train(schedule: Schedule, chunk: Callable[[int], tuple[int, str]], steps: int = 0) -> None:
    """Calls `chunk(steps)` until the schedule ends. It returns the steps so far, and a status."""

    def rounds(steps: int) -> Rounds[None]:
        yield Snapshot(None, schedule.share(steps), 1)
        with schedule.goal.clock.running():
            while schedule.share(steps) < 1:
                steps, text = chunk(steps)
                yield Snapshot(None, schedule.share(steps), 1, text)

    iterate(schedule.goal, rounds(steps), keeps=False, desc="Training", bar_format=_BAR)


def skipping_nonfinite(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Returns the optimiser, made to skip every step whose gradient is not finite.

    Training decides how good a network is, and never the value that is reported with its help.
    """
    return optax.apply_if_finite(optimizer, max_consecutive_errors=2**31 - 1)


def optimizer_step(
    optimizer: optax.GradientTransformation,
    weights: PyTree,
    state: PyTree,
    grad: PyTree,
    rate: Array,
) -> tuple[PyTree, PyTree]:
    """Returns the weights and the optimiser's state after one update, scaled by `rate`."""
    updates, state = optimizer.update(grad, state, weights)
    return optax.apply_updates(weights, jax.tree.map(lambda x: rate * x, updates)), state
