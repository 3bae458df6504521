"""Stochastic gradient ascent on the expected information gain."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxnest._checks import as_count, as_key, check_like
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Estimate, Method, estimate, progress_bar, with_doubts
from jaxnest._trees import PyTree, array_parts, as_float, is_concrete, tree_where
from jaxnest.design._gain.audit import doubts_of_gradient
from jaxnest.design._gain.estimators import Bound, problems, refuse_impossible_outcomes
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._optimization.constraints import Constraints
from jaxnest.design._optimization.steps import Stepper, default_optimizer
from jaxnest.design._proposals.mixtures import ProposalChoice

_ASTRAY = "The design may be far from the best."
_CHUNK = 50  # steps between looks from the host


class History(NamedTuple):
    """One entry for each step. After a failed step the gain is NaN and the design stays."""

    design: PyTree
    gain: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What `optimize` found. It is a pytree.

    Attributes:
        design: The final design, of the best start if there were several.
        estimate: Its gain, from fresh draws that played no part in choosing it.
        history: `history.design` and `history.gain` at each step that led to it.
        failed_step: The step, counted from 0, whose gain or gradient was not finite, or -1.
            `design` is then the last at which both were.
        candidates: The final design of every start, stacked.
    """

    design: PyTree
    estimate: Estimate
    history: History
    failed_step: Array
    candidates: PyTree

    def __repr__(self) -> str:
        text = f"Optimum(design={self.design},\n  estimate={self.estimate})"
        if is_concrete(self) and np.any(self.failed_step >= 0):
            text += f"\n  - {_failure(self.failed_step)}"
        return text


def _failure(step: Any) -> str:
    return (
        f"The gain or its gradient was not finite at step {step}, so the last good design was "
        "kept. Use bounds that keep the model defined, or smaller steps."
    )


class _Ascent(NamedTuple):
    design: PyTree
    optimizer: optax.OptState
    last_good: PyTree
    average: PyTree
    failed_step: Array


@ordinary_settings
def optimize(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    *,
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    starts: Sequence[PyTree] = (),
    n: int = 1024,
    final_n: int = 2**17,
    average: float = 0.25,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Maximises the expected information gain over the design, in a compiled loop.

    It also works under `jit` and `vmap`, without the progress bar and the checks on values.

    Args:
        key: A JAX key.
        experiment: The model.
        design: The starting design, a pytree. Integers are taken as floats. Leaves that are no
            numbers, such as the activation of an Equinox module, are held fixed.
        steps: The number of gradient steps.
        optimizer: Any optax optimiser. It gets the gradient of the negated gain. The default is
            Adam with a cosine decay, whose first steps are 3% of each coordinate's box or, without
            one, of the size of its leaf, taken to be at least 1.
        bounds: `(low, high)`, each a number, None, or a pytree like the design.
        projection: Maps a design to a feasible one after each step, before `bounds` clip it.
        starts: More starting designs. All run under `vmap`, and the best is returned.
        n: The replicates for each gradient.
        final_n: The replicates for the final estimate, and for comparing each start.
        average: The share of the steps, at the end, whose designs are averaged. 0 keeps the last.
        proposal: As for `eig`.
        bound: As for `eig`, to optimise a bound.
        method: As for `eig`.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
    """
    ascent_key, choice_key, final_key = jax.random.split(as_key(key), 3)
    steps, n, final_n = as_count("steps", steps), as_count("n", n), as_count("final_n", final_n)
    if not 0 <= average <= 1:
        raise ValueError(f"average must be a share of the steps, from 0 to 1, got {average!r}.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer must come from optax, like optax.adam(0.01), got {optimizer!r}."
        )
    designs = [jax.tree.map(as_float, array_parts(start)[0]) for start in (design, *starts)]
    restore = array_parts(design)[1]
    constraints = Constraints.of(designs[0], bounds, projection, restore)
    for index, start in enumerate(designs):
        name = f"starts[{index - 1}]" if index else "design"
        check_like(name, start, designs[0], "design")
        constraints.check(name, start)

    problem_at = problems(experiment, proposal, bound, method)

    def gain(key: Array, design: PyTree, n: int) -> Array:
        """Without the audit, which is made once at each end."""
        problem = dataclasses.replace(problem_at(restore(design)), _audit=None)
        return estimate(key, problem, n).mean

    optimizer = optimizer or default_optimizer(steps, constraints.scale(designs[0]))
    stepper = Stepper.of(optimizer, constraints, designs[0])
    first_averaged = steps - max(1, round(average * steps))
    step = _stepper(ascent_key, functools.partial(gain, n=n), stepper, first_averaged)

    def begin(design: PyTree) -> _Ascent:
        design = constraints.apply(design)
        return _Ascent(design, stepper.init(design), design, design, jnp.int32(-1))

    ascents = jax.vmap(begin)(jax.tree.map(lambda *x: jnp.stack(x), *designs))
    ascents, history = _ascend(step, ascents, steps, progress)
    if is_concrete(ascents):
        for index in np.flatnonzero(np.asarray(ascents.failed_step) >= 0).tolist():
            if ascents.failed_step[index] == 0:
                refuse_impossible_outcomes(
                    jax.random.fold_in(ascent_key, 0), experiment, restore(designs[index]), n
                )
            start = f"Start {index}: " if len(designs) > 1 else ""
            logging.getLogger("jaxnest").warning(
                "%s%s", start, _failure(ascents.failed_step[index])
            )

    def finish(ascent: _Ascent) -> PyTree:
        averaged = constraints.apply(ascent.average)
        return tree_where(ascent.failed_step < 0, averaged, ascent.last_good)

    candidates = jax.vmap(finish)(ascents)
    best = jnp.int32(0)
    if len(designs) > 1:
        gains = jax.vmap(lambda design: gain(choice_key, design, final_n))(candidates)
        best = jnp.argmax(jnp.where(jnp.isfinite(gains), gains, -jnp.inf))
    design, history, failed_step = jax.tree.map(
        lambda x: x[best], (candidates, history, ascents.failed_step)
    )
    result = estimate(final_key, problem_at(restore(design)), final_n)
    for end in (designs[0], design):
        doubts = doubts_of_gradient(experiment, restore(end))
        result = with_doubts(result, {f"{_ASTRAY} {why}": flag for why, flag in doubts.items()})
    if is_concrete(result):
        for reason in result.reasons[:1]:
            logging.getLogger("jaxnest").warning(reason)
    history = history._replace(design=restore(history.design))
    return Optimum(restore(design), result, history, failed_step, restore(candidates))


def _stepper(
    key: Array, gain: Callable[[Array, PyTree], Array], stepper: Stepper, first_averaged: int
) -> Callable[[_Ascent, Array], tuple[_Ascent, History]]:
    def step(ascent: _Ascent, index: Array) -> tuple[_Ascent, History]:
        def loss(design: PyTree) -> Array:
            return -gain(jax.random.fold_in(key, index), design)

        value, slope = jax.value_and_grad(loss)(ascent.design)
        moved, state = stepper.step(ascent.design, ascent.optimizer, value, slope, loss)
        weight = 1 / jnp.maximum(index - first_averaged + 1, 1)
        average = jax.tree.map(
            lambda a, x: (a + weight * (x - a)).astype(a.dtype), ascent.average, moved
        )

        finite = jnp.stack(
            [jnp.isfinite(x).all() for x in jax.tree.leaves((value, slope, moved))]
        ).all()
        good = finite & (ascent.failed_step < 0)
        stopped = ascent._replace(
            failed_step=jnp.where(ascent.failed_step < 0, index, ascent.failed_step)
        )
        onward = _Ascent(moved, state, ascent.design, average, ascent.failed_step)
        new = tree_where(good, onward, stopped)
        return new, History(new.last_good, jnp.where(good, -value, jnp.nan))

    return step


def _ascend(
    step: Callable[[_Ascent, Array], tuple[_Ascent, History]],
    ascents: _Ascent,
    steps: int,
    progress: bool | None,
) -> tuple[_Ascent, History]:
    """Takes the steps for every start. The history's axes are the start, then the step."""
    every_start = jax.jit(jax.vmap(step, (0, None)))

    @jax.jit
    def advance(ascents: _Ascent, indices: Array) -> tuple[_Ascent, History]:
        def turn(ascents: _Ascent, index: Array) -> tuple[_Ascent, History]:
            like = jax.eval_shape(every_start, ascents, index)[1].gain
            idle = History(ascents.last_good, jnp.full(like.shape, jnp.nan, like.dtype))
            busy = (index < steps) & (ascents.failed_step < 0).any()
            return lax.cond(busy, every_start, lambda a, _: (a, idle), ascents, index)

        return lax.scan(turn, ascents, indices)

    chunk = min(steps, _CHUNK)
    pieces, done = [], 0
    with progress_bar(progress, total=steps, unit="step") as bar:
        while done < steps:
            ascents, piece = advance(ascents, np.arange(done, done + chunk, dtype=np.int32))
            pieces.append(piece)
            done += chunk
            if is_concrete(piece):
                gains = np.asarray(piece.gain)
                gain = np.nansum(gains, 0) / np.maximum(np.isfinite(gains).sum(0), 1)
                bar.set_postfix_str(f"gain {gain.max():.4f}", refresh=False)
                bar.update(min(chunk, steps - done + chunk))
            else:  # under a transformation the rest is one loop
                chunk = math.ceil(steps - done)
    history = jax.tree.map(lambda *x: jnp.swapaxes(jnp.concatenate(x)[:steps], 0, 1), *pieces)
    return ascents, history
