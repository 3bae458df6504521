"""Decides how the effects of a population's subjects are integrated out, from two pilots."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._cache import Cache
from jaxnest._inference.linearisation.likelihoods import Form
from jaxnest._inference.model import Prior, parameters
from jaxnest._inference.population.cohort import Cohort
from jaxnest._inference.population.motion import motions
from jaxnest._inference.population.pilot import POINTS, PilotFindings, pilot
from jaxnest._inference.population.subject import Subject
from jaxnest._settings import fixed_key
from jaxnest._toolkit import on_all_cores
from jaxnest._tracing.compiled import Compiled
from jaxnest._tracing.solves import has_solver
from jaxnest._tracing.traced import trace, traced_once
from jaxnest._trees import PyTree, array_parts
from jaxnest.design._model.stacks import count_of

# Where a subject's points lie: in one place for all thetas if a pilot allows it, or anew for each.
# For a checkpoint of release 0.3 they are also not stretched, and no solver is linearised.
Fitting = Literal["fixed", "moving", "released"]

# Of the log of the estimated likelihood, which trades points against inner draws. It may be larger
# where many thetas share costly solves, since they also share most of the noise.
_VARIANCE, _SOLVED_VARIANCE = 1.0, 1.5
_UNTESTED = 32  # points, for a traced design
# Studies for each design in a pilot of the motion, without a solver and with one.
_STUDIES, _SOLVED_STUDIES = 256, 32
_MAX_DESIGNS = 8  # beyond which that pilot would outlast what it saves
# A motion that no study of the pilot may exceed, and one at which fixed points miss most of a
# posterior of theta. The gain of such a study is then too high by some nats.
_SMALL_MOTION, _LARGE_MOTION, _LOSS = 1.0, 4.0, 2.0
# Thetas that share fixed points, without a solver and with one. More take longer than the points.
_SHARED, _SHARED_SOLVES = 4, 256
_MAX_TERMS = 2**18  # subjects x points x thetas, beyond which a solver's thetas are cut for memory
# The share of subjects with a valley, beyond which theta is taken to be aliased. A curved ridge
# gives a few too, and then only time is lost.
MAX_VALLEYS = 0.003
_PILOTS = Cache(64)


@dataclasses.dataclass(frozen=True, eq=False)
class Integration:
    """How the likelihood of a cohort is estimated."""

    cohort: Cohort  # with any solver traced once
    findings: PilotFindings
    points: int  # for each subject
    thetas_per_child: int  # that share those points
    name: Hashable  # the same for equal pilots
    motions: "Motions | None"  # if the points are fixed

    @staticmethod
    def of(cohort: Cohort, model: Prior, designs: PyTree, fitting: Fitting) -> "Integration":
        """Runs the pilots at some stacked designs."""
        at, prior = functools.partial(design_at, designs), functools.partial(parameters, model)
        if fitting != "released":
            cohort = _examined(cohort, jax.eval_shape(prior, fixed_key()), at(jnp.int32(0)))
        run = Compiled.of(lambda: pilot(cohort, model, at), runs_for="a moment")
        if not run.is_concrete:  # a trace that holds tracers cannot be compared
            return Integration(cohort, run(), _UNTESTED, 1, object(), None)
        has_solve, count = cohort.subject.form is not None, count_of(array_parts(designs)[0])
        moved = Motions.of(cohort, prior, at, count) if fitting == "fixed" else None
        calls = [
            lambda: _PILOTS.get(run, lambda: jax.device_get(run())),
            lambda: bool(moved and moved.are_small),
        ]
        findings, is_fixed = on_all_cores(lambda call: call(), calls)
        if findings.valleys > MAX_VALLEYS and fitting != "released":
            aliased = dataclasses.replace(cohort.subject, is_aliased=True)
            cohort, is_fixed = Cohort(aliased, cohort.subjects), False
        variance = _SOLVED_VARIANCE if is_fixed and has_solve else _VARIANCE
        is_enough = ~(findings.variances > variance)
        points = POINTS[is_enough.argmax() if is_enough.any() else -1]
        if not is_fixed:
            return Integration(cohort, findings, points, 1, run, None)
        room = max(_MAX_TERMS // (cohort.size * points), _SHARED)
        thetas = min(room, _SHARED_SOLVES) if has_solve else _SHARED
        return Integration(cohort, findings, points, thetas, run, moved)


@dataclasses.dataclass(frozen=True, eq=False)
class Motions:
    """The motions of simulated studies, which take the designs in turn."""

    run: Compiled  # of the numbers of a batch of studies
    designs: int

    @staticmethod
    def of(
        cohort: Cohort,
        prior: Callable[[Array], PyTree],
        at: Callable[[Array], PyTree],
        designs: int,
    ) -> "Motions | None":
        """Traces the pilot, or returns None if the points cannot be fixed."""
        if designs > _MAX_DESIGNS:
            return None
        studies = np.arange(_SOLVED_STUDIES if cohort.subject.form else _STUDIES, dtype=np.int32)
        run = Compiled.of(lambda x: motions(cohort, prior, at, x), studies, runs_for="a moment")
        return None if run.traced.result is None else Motions(run, designs)

    @property
    def are_small(self) -> bool:
        """Whether every study of the pilot allows fixed points."""
        return all(self.batch(x).max() < _SMALL_MOTION for x in range(self.designs))

    def batch(self, index: int) -> np.ndarray:
        """Returns those of one batch of studies."""
        size = self.run.traced.result.size
        studies = np.arange(size, dtype=np.int32) + index * size
        return _PILOTS.get((self.run, index), lambda: np.asarray(self.run(studies)))

    def bias(self, studies: int) -> float:
        """Returns about the nats missed at the worst design. One study cannot make it positive."""
        batches = range(self.designs * math.ceil(studies / self.run.traced.result.size))
        found = np.concatenate([self.batch(x) for x in batches]).reshape(-1, self.designs)
        return _LOSS * float((found > _LARGE_MOTION).sum(0).max() - 1) / len(found)


def design_at(designs: PyTree, index: Array) -> PyTree:
    """Returns one of some stacked designs, which are taken in turn."""
    numbers, restore = array_parts(designs)
    return restore(jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], numbers))


def _examined(cohort: Cohort, theta: PyTree, design: PyTree) -> Cohort:
    """Returns the cohort with stretched lattices, and any solver traced once and linearised."""
    subject, restore, law = cohort.subject, array_parts(design)[1], cohort.subject.effects

    def once(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        traced = traced_once(lambda first, numbers: fn(*first, restore(numbers)))
        return lambda *args: traced(args[:-1], array_parts(args[-1])[0])

    solved = Subject(law, once(subject.simulate), once(subject.log_outcome), is_stretched=True)

    def examine(theta: PyTree, design: PyTree, key: Array) -> None:
        nonlocal subject
        effects, y = solved.draw(key, theta, design)
        if has_solver(trace(lambda: law.log_density(effects, theta))[0].jaxpr):
            return  # which Gauss-Newton steps would differentiate twice
        if not has_solver(trace(lambda: solved.log_outcome(y, theta, effects, design))[0].jaxpr):
            subject = dataclasses.replace(subject, is_stretched=True)
        elif form := Form.of(solved.given(theta), design):
            subject = dataclasses.replace(solved, form=form)

    few = cohort.one_of_each
    keys = jax.eval_shape(lambda: jax.random.split(fixed_key(), few.size))
    jax.eval_shape(
        lambda x, keys: few.each(functools.partial(examine, x), design, keys), theta, keys
    )
    return Cohort(subject, cohort.subjects)
