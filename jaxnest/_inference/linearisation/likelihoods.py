"""A likelihood near one theta, from a Jacobian of the model's solve and no second derivative of it.

With normal noise the solve gives the outcome's mean and deviation, and the curvature is the Fisher
information. With any other noise the solve is what the likelihood computes without the outcome, in
loops or callbacks. Its linearisation takes its place, and the cheap rest is differentiated twice.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._inference.laplace.newton import Derivatives, by_derivatives, gram, matvec
from jaxnest._inference.linearisation.jacobian import Mode, jacobian, mode_of
from jaxnest._inference.linearisation.regression import NormalRegression, RegressionDraw
from jaxnest._inference.model import Model, joint, log_likelihood, outcome, theta_shapes
from jaxnest._settings import fixed_key
from jaxnest._tracing.solves import Split, has_solver
from jaxnest._trees import PyTree, flattened, unflattened, zeros

ThetaAt = Callable[[Array], PyTree]  # from coordinates, in the prior's standard deviations
IsPossible = Callable[[Array], Array] | None


class NormalExpansion(NamedTuple):
    """A regression at one theta.

    With `z` an outcome's noise there, its score is `slopes @ [z, (z^2 - 1) / sqrt(2)]`. Those terms
    have the mean 0 and the variance 1, and are uncorrelated. A fixed deviation has only the first.
    """

    reading: RegressionDraw
    slopes: Array  # (coordinates, terms)

    @property
    def information(self) -> Array:
        """The Fisher information."""
        return gram(self.slopes)

    def finite(self) -> "NormalExpansion":
        """Returns it with 0 for a slope that is not finite, which only makes a proposal wider."""
        return self._replace(slopes=jnp.where(jnp.isfinite(self.slopes), self.slopes, 0))

    def terms(self, noise: Array) -> Array:
        """Returns what the score is linear in."""
        if self.slopes.shape[1] == noise.size:
            return noise
        return jnp.concatenate([noise, (noise**2 - 1) * math.sqrt(0.5)])

    @property
    def derivatives(self) -> Derivatives:
        """The outcome's negated log likelihood, its gradient, and the information."""
        score = matvec(self.slopes, self.terms(self.reading.noise))
        return -self.reading.log_density, -score, self.information


@dataclasses.dataclass(frozen=True, eq=False)
class NormalLikelihood:
    """The likelihood of a `NormalRegression`, up to a term that is free of theta."""

    regression: NormalRegression
    mode: Mode

    def expansion(
        self, key: Array, theta_at: ThetaAt, x: Array, is_possible: IsPossible = None
    ) -> NormalExpansion:
        """Linearises the regression at `x`, and simulates the outcome of this key there."""
        solve = functools.partial(_moments, self.regression, key, theta_at)
        _, slopes, reading = jacobian(solve, x, self.mode, is_possible)
        weight = jnp.where(reading.is_used, 1 / reading.deviation, 0)
        if not self.regression.has_fixed_deviation:
            weight = jnp.concatenate([weight, math.sqrt(2) * weight])
        return NormalExpansion(reading, (slopes * weight[None]).astype(x.dtype))

    def expansion_for(
        self, y: PyTree, theta_at: ThetaAt, x: Array, is_possible: IsPossible = None
    ) -> NormalExpansion:
        """Does as `expansion`, with the noise that gives this outcome. It keeps no outcome."""
        found = self.expansion(fixed_key(), theta_at, x, is_possible)
        return found._replace(reading=self.regression.explaining(y, found.reading))

    def __call__(self, y: PyTree, theta: PyTree) -> Array:
        """Returns the log likelihood."""
        return self.regression.explaining(y, self.regression(fixed_key(), theta)).log_density


@dataclasses.dataclass(frozen=True, eq=False)
class SplitLikelihood:
    """Any likelihood whose part after the solve has second derivatives. It may have no solve."""

    split: Split
    mode: Mode

    def near(
        self, theta_at: ThetaAt, x: Array, is_possible: IsPossible = None
    ) -> Callable[[PyTree, Array], Array]:
        """Returns the log likelihood of an outcome and coordinates, with the solve linearised."""
        if not self.split.has_solve:
            return lambda y, at: self.split.rest(y, theta_at(at), [])
        solve = functools.partial(_solved, self.split, theta_at)
        value, slopes, solved = jacobian(solve, x, self.mode, is_possible)
        slopes = jnp.where(jnp.isfinite(value)[None], slopes, 0)  # a solver pads with infinity

        def linearised(y: PyTree, at: Array) -> Array:
            moved = unflattened(value + matvec(slopes.T, at - x), solved)
            floats = [a if a.dtype.kind == "f" else b for a, b in zip(moved, solved, strict=True)]
            return self.split.rest(y, theta_at(at), floats)

        return linearised

    def derivatives(
        self, y: PyTree, theta_at: ThetaAt, x: Array, is_possible: IsPossible = None
    ) -> Derivatives:
        """Returns the negated log likelihood at `x`, its gradient, and the Hessian of `near`."""
        near = self.near(theta_at, x, is_possible)
        return by_derivatives(lambda x: -near(y, x), x)

    def __call__(self, y: PyTree, theta: PyTree) -> Array:
        """Returns the log likelihood."""
        return self.split.rest(y, theta, self.split.solve(theta))


Likelihood = NormalLikelihood | SplitLikelihood


class Form(NamedTuple):
    """How a model can be linearised. That is the same at all designs of one shape."""

    is_normal: bool
    has_solve: bool
    mode: Mode

    @staticmethod
    def of(model: Model, design: PyTree) -> "Form | None":
        """Examines a model, and returns None if it cannot be linearised."""
        like = theta_shapes(model)
        flat, theta_at = jax.eval_shape(flattened, like), functools.partial(unflattened, like=like)
        if regression := _regression(model, design):
            mode = mode_of(functools.partial(_moments, regression, fixed_key(), theta_at), flat)
            return mode and Form(True, has_solver(regression.traced.jaxpr), mode)
        if model.log_likelihood is None or (split := _split(model, design)) is None:
            return None

        def rest(x: Array) -> tuple[Array, None]:
            # The results of the solve move with `x` here, so that their rules are tried too.
            moved = [jnp.full(a.shape, x.sum()).astype(a.dtype) for a in split.shapes]
            return split.rest(zeros(split.outcome), theta_at(x), moved)[None], None

        if (
            mode_of(lambda x: rest(jnp.full(flat.shape, x[0])), flat.update(shape=(1,)))
            != "forward"
        ):
            return None
        mode = mode_of(functools.partial(_solved, split, theta_at), flat)
        return mode and Form(False, split.has_solve, mode)

    def likelihood(self, model: Model, design: PyTree) -> Likelihood:
        """Returns the likelihood at a design."""
        if self.is_normal and (regression := _regression(model, design)):
            return NormalLikelihood(regression, self.mode)
        split = _split(model, design)
        assert split is not None
        return SplitLikelihood(split, self.mode)


def _regression(model: Model, design: PyTree) -> NormalRegression | None:
    return NormalRegression.of(lambda key, x: outcome(model, key, x, design), theta_shapes(model))


def _split(model: Model, design: PyTree) -> Split | None:
    theta, y = jax.eval_shape(lambda: joint(model, fixed_key(), design))
    return Split.of(lambda y, x: log_likelihood(model, y, x, design), y, theta)


def _moments(
    regression: NormalRegression, key: Array, theta_at: ThetaAt, x: Array
) -> tuple[Array, RegressionDraw]:
    found = regression(key, theta_at(x))
    if regression.has_fixed_deviation:
        return found.mean, found
    return jnp.concatenate([found.mean, found.deviation]), found


def _solved(split: Split, theta_at: ThetaAt, x: Array) -> tuple[Array, list[Array]]:
    return flattened(solved := split.solve(theta_at(x))), solved
