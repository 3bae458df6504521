"""All the subjects of a study. Given theta they are independent, so their likelihoods multiply.

A product of independent unbiased estimates is unbiased, so the estimate can stand in for the
likelihood in any importance weight (Tran, Scharth, Pitt and Kohn 2013).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxnest._checks import as_count
from jaxnest._inference.population import lattice
from jaxnest._inference.population.subject import FixedFit, Subject, SubjectFit, SubjectPosterior
from jaxnest._tracing.jaxprs import all_eqns
from jaxnest._trees import PyTree, array_parts, split

_MAX_SUBJECTS = 2**16  # beyond which float32 cannot resolve their summed log likelihood
_QUADRATURE_POINTS = 32, 256  # for each of a subject's effects, and at most
_MANY = 16  # subjects, from which on the thetas that can explain an outcome are close together


class FittedOutcomes(NamedTuple):
    """The outcomes of all subjects, with what their likelihood is estimated from, along axis 0."""

    y: PyTree
    fit: SubjectFit | FixedFit
    shift: Array  # of the lattice


def as_subjects(subjects: Any) -> int | tuple[int, ...]:
    """Checks a number of subjects, or a size for each group."""
    if np.ndim(subjects) == 0:
        return as_count("subjects", subjects, most=_MAX_SUBJECTS)
    sizes = tuple(as_count("Each size in subjects", x) for x in subjects)
    as_count("The sum of subjects", sum(sizes), most=_MAX_SUBJECTS)
    return sizes


def is_fitted(node: object) -> bool:
    """Returns whether a node of a tree is the `FittedOutcomes` of a cohort."""
    return isinstance(node, FittedOutcomes)


def subjects_in(y: PyTree) -> int:
    """Counts the subjects of any cohorts in an outcome."""
    return sum(math.prod(x.shift.shape[:-1]) for x in split(y, is_fitted, is_leaf=is_fitted)[0])


@jax.jit
def _sum_of_quadratures(log_integrals: Array) -> Array:
    """Has a jit of its own, whose name shows in any trace that holds it."""
    return log_integrals.sum()


def has_quadrature(jaxpr: Jaxpr) -> bool:
    """Returns whether a trace holds a call of `Cohort.log_likelihood`."""
    return any(x.params.get("name") == "_sum_of_quadratures" for x in all_eqns(jaxpr))


def with_new_points(key: Array, y: PyTree) -> tuple[Array, PyTree]:
    """Shifts the lattices of any cohorts in an outcome afresh. Returns a key for other uses too."""
    cohorts, rebuild = split(y, is_fitted, is_leaf=is_fitted)
    if not cohorts:
        return key, y
    key, *keys = jax.random.split(key, 1 + len(cohorts))
    return key, rebuild(
        [
            x._replace(shift=jax.random.uniform(own_key, x.shift.shape, x.shift.dtype))
            for x, own_key in zip(cohorts, keys, strict=True)
        ]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects who share one design, or who are in groups that each have a row of the design."""

    subject: Subject
    subjects: int | tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of subjects in all."""
        return int(np.sum(self.subjects))

    @property
    def one_of_each(self) -> "Cohort":
        """The cohort that has one subject from each group."""
        return Cohort(
            self.subject, 1 if isinstance(self.subjects, int) else (1,) * len(self.subjects)
        )

    def each(self, fn: Callable[..., PyTree], design: PyTree, *args: PyTree) -> PyTree:
        """Returns `fn(subject's design, *subject's rows of args)` for each subject, stacked."""
        if isinstance(self.subjects, int):
            return jax.vmap(lambda *rows: fn(design, *rows))(*args)
        numbers, restore = array_parts(design)
        shapes = [x.shape for x in jax.tree.leaves(numbers)]
        if not shapes or any(shape[:1] != (len(self.subjects),) for shape in shapes):
            raise ValueError(
                f"subjects has {len(self.subjects)} groups, so each array of the design needs "
                f"that many rows. Got the shapes {shapes}. A list is a pytree of several arrays, "
                "so wrap a list of numbers in jnp.array."
            )
        groups = np.repeat(np.arange(len(self.subjects)), self.subjects)
        designs = jax.tree.map(lambda x: x[groups], numbers)
        return jax.vmap(lambda own, *rows: fn(restore(own), *rows))(designs, *args)

    def draw(self, key: Array, theta: PyTree, design: PyTree) -> tuple[PyTree, PyTree]:
        """Draws the effects and the outcomes of all the subjects."""
        keys = jax.random.split(key, self.size)
        return self.each(lambda own, key: self.subject.draw(key, theta, own), design, keys)

    def simulate(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        """Draws the outcomes of all the subjects."""
        return self.draw(key, theta, design)[1]

    def log_likelihood(self, y: PyTree, theta: PyTree, design: PyTree) -> Array:
        """Returns the log likelihood of any outcomes, by adaptive quadrature on fixed points."""
        size, (each, most) = self.subject.effects.size, _QUADRATURE_POINTS
        if any(np.shape(x)[:1] != (self.size,) for x in jax.tree.leaves(y)):
            raise ValueError(f"Each array of the outcome needs {self.size} rows, one a subject.")

        def one(design: PyTree, y: PyTree, shift: Array) -> Array:
            posterior = SubjectPosterior(self.subject, y, theta, design)
            placement = posterior.placement(None)
            count = min(each * 2 ** (size - 1), most)
            return posterior.log_integrals(
                placement, shift.astype(placement.normal.mean.dtype), [count]
            )

        shifts = jnp.asarray(lattice.fixed_shifts(self.size, size))
        return _sum_of_quadratures(self.each(one, design, y, shifts))  # type: ignore[no-any-return]

    def simulate_fitted(
        self, key: Array, theta: PyTree, design: PyTree, is_fixed: bool
    ) -> FittedOutcomes:
        """Draws the outcomes and fits each subject. One of its points is at its true effects."""

        def fit(design: PyTree, effects: PyTree, y: PyTree) -> tuple[SubjectFit | FixedFit, Array]:
            return SubjectPosterior(self.subject, y, theta, design).fit(effects, is_fixed)

        effects, y = self.draw(key, theta, design)
        return FittedOutcomes(y, *self.each(fit, design, effects, y))

    def estimated_log_likelihood(
        self, outcomes: FittedOutcomes, theta: PyTree, design: PyTree, points: int
    ) -> Array:
        """Returns the log of an estimate of the likelihood, unbiased after `with_new_points`."""

        def one(design: PyTree, y: PyTree, fit: SubjectFit | FixedFit, shift: Array) -> Array:
            posterior = SubjectPosterior(self.subject, y, theta, design)
            if isinstance(fit, FixedFit):
                return posterior.log_fixed_integral(fit, shift, points)
            return posterior.log_integrals(
                posterior.placement(fit, self.size >= _MANY), shift, [points]
            )

        return self.each(one, design, *outcomes).sum()
