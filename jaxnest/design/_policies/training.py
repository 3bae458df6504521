"""Trains a policy with SOAP on normalised gradients. It can be stopped and resumed."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxnest._inference.batching import mapped
from jaxnest._inference.training import soap
from jaxnest._inference.training.loop import Schedule, optimizer_step, skipping_nonfinite, train
from jaxnest._settings import on_cpu
from jaxnest._toolkit import on_all_cores
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree
from jaxnest.design._objectives.utility import PosteriorUtility
from jaxnest.design._policies import objective
from jaxnest.design._policies.study import AdaptiveStudy, Parameters

# Rollouts in each half of a step; a CPU takes the halves on two threads. Fewer give a noisier
# gradient, and more a slower step.
_ROLLOUTS = 64
_CHUNK = soap.REFRESH_EVERY  # steps between the entries of a curve; with fewer, an entry is noisier
_RATE = 4e-3  # the peak learning rate; a higher one is unstable, and a lower one needs more steps
_WARM_UP = 100  # steps; with fewer, SOAP takes full steps before its moments are known
# The share of the training, at its end, over which the rate falls to nothing. Less leaves noise in
# the last weights; more leaves few steps at the peak rate.
_COOLING = 0.7
_SAVE_SECONDS = 10.0  # the most work that a kill can lose; less spends more time on saving
_OPTIMIZER = skipping_nonfinite(
    optax.chain(optax.normalize_by_update_norm(eps=1e-20), soap.scale_by_soap(), optax.scale(-1))
)
_FAILING = (
    "The gradient was not finite in {} of the last {} steps of training. Use bounds that keep "
    "simulate and log_likelihood finite."
)


class Curve(NamedTuple):
    """How training went, with an entry for every few steps.

    Attributes:
        steps: How many had been taken.
        seconds: How long they had taken.
        gain: A rough gain, by the network's own posterior. `Policy.gain` has the real one.
    """

    steps: np.ndarray
    seconds: np.ndarray
    gain: np.ndarray


class TrainingState(NamedTuple):
    """All that a training needs to go on."""

    parameters: Parameters
    optimizer: list[soap.Moments]
    curve: Curve

    @staticmethod
    def start(parameters: Parameters) -> "TrainingState":
        """Returns the state before the first step."""
        curve = Curve(np.zeros(0, int), np.zeros(0), np.zeros(0))
        return TrainingState(parameters, soap.scale_by_soap().init(parameters).moments, curve)

    @property
    def spent(self) -> tuple[int, float]:
        """The steps and the seconds so far."""
        return int(self.curve.steps[-1:].sum()), float(self.curve.seconds[-1:].sum())


def train_policy(
    key: Array,
    study: AdaptiveStudy,
    utility: PosteriorUtility | None,
    state: TrainingState,
    schedule: Schedule,
    save: Callable[[TrainingState], None],
) -> TrainingState:
    """Trains until the schedule ends. It saves every few seconds, and however it is ended."""
    steps, schedule.goal.clock.counted = state.spent
    if schedule.share(steps) == 1:
        return state
    step, saved = _Step(key, study, utility, state), time.monotonic()

    def chunk(_: int) -> tuple[int, str]:
        nonlocal state, saved
        state = _chunk(step, state, schedule)
        if time.monotonic() - saved > _SAVE_SECONDS:
            save(state)
            saved = time.monotonic()
        return state.spent[0], f"gain about {state.curve.gain[-1]:.2f}"

    try:
        train(schedule, chunk, steps)
    finally:
        save(state)
    return state


def _chunk(step: "_Step", progress: TrainingState, schedule: Schedule) -> TrainingState:
    steps, state, reports = progress.spent[0], progress[:2], list[PyTree]()
    while len(reports) < _CHUNK and (done := schedule.share(steps)) < 1:
        steps += 1
        state, report = step(state, steps, done)
        reports.append(report)
    gain, usable = np.array(jax.device_get(reports), float).reshape(-1, 2).T
    if len(usable) >= _CHUNK // 2 and usable.mean() < 0.5:
        raise ValueError(_FAILING.format(int((usable == 0).sum()), len(usable)))
    entry = steps, schedule.goal.clock.spent, gain[usable > 0].mean() if usable.any() else math.nan
    return TrainingState(*state, Curve(*map(np.append, progress.curve, entry)))


class _Step:
    """The compiled training step.

    Step `i` draws from the key and `i`, so resuming changes nothing.
    """

    def __init__(
        self,
        key: Array,
        study: AdaptiveStudy,
        utility: PosteriorUtility | None,
        progress: TrainingState,
    ) -> None:
        # The halves that each call takes.
        self._key, self._calls = key, np.array([[0], [1]] if on_cpu() else [[0, 1]], np.uint32)
        rule = objective.rule_for(study)
        loss = functools.partial(objective.loss, study, utility, rule, _ROLLOUTS)

        def grad(parameters: Parameters, key: Array, streams: Array, done: Array) -> PyTree:
            def half(stream: Array) -> PyTree:
                own = jax.random.fold_in(key, stream)
                return jax.grad(loss, has_aux=True)(parameters, own, done)

            return jax.tree.map(lambda x: x.mean(0), mapped(half)(streams))

        state, number = (progress.parameters, progress.optimizer), np.float32(1)
        self._slope = Compiled.of(grad, state[0], key, self._calls[0], number, runs_for="minutes")
        found = [self._slope.traced.result] * len(self._calls)
        self._moved = Compiled.of(_moved, state, found, np.int32(1), number)
        # They compile side by side, and before the clock starts.
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), found)
        state, blank = jax.device_put((state, zeros))
        calls = [
            lambda: self._slope(state[0], key, self._calls[0], number),
            lambda: self._moved(state, blank, np.int32(1), number),
        ]
        on_all_cores(lambda call: jax.block_until_ready(call()), calls)

    def __call__(self, state: PyTree, index: int, done: float) -> tuple[PyTree, PyTree]:
        def part(halves: np.ndarray) -> PyTree:
            found = self._slope(state[0], self._key, 2 * index + halves, np.float32(done))
            return jax.block_until_ready(found) if len(self._calls) > 1 else found

        found = on_all_cores(part, self._calls)
        return self._moved(state, found, np.int32(index), np.float32(done))


def _moved(state: PyTree, found: list[PyTree], index: Array, done: Array) -> tuple[PyTree, PyTree]:
    """Takes step number `index`, from 1. The moments are all that a checkpoint has to hold."""
    (weights, moments), (grad, gain) = state, jax.tree.map(lambda *x: sum(x) / len(x), *found)
    shares = (
        optax.linear_schedule(0, 1, _WARM_UP)(index),
        optax.linear_schedule(0.02, 1, 0.049)(done),  # the warm-up of a short training
        optax.linear_schedule(0, 1, _COOLING)(1 - done),
    )
    own = optax.tree_utils.tree_set(_OPTIMIZER.init(weights), step=index - 1, moments=moments)
    weights, own = optimizer_step(_OPTIMIZER, weights, own, grad, _RATE * jnp.stack(shares).min())
    usable = own.last_finite & jnp.isfinite(gain)
    return (weights, optax.tree_utils.tree_get(own, "moments")), (gain, usable)
