"""Damped Newton steps to the mode of one posterior, and the Laplace approximation there."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxnest._settings import on_cpu
from jaxnest._tracing.jaxprs import CALLBACKS
from jaxnest._tracing.rewriting import hoisted
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, tree_where

_MAX_STEPS = 24  # of a search that runs until it converges; one stuck lane holds up all the others
_CLOSE = 0.01  # the square of a step, in standard deviations; a larger one stops short of the mode
_MAX_BY_DIFFERENCES = 64  # parameters; a step takes half their square in evaluations
_FEW = 8  # parameters of a population model; beyond them, differences are slower than derivatives
_MAX_BY_ELIMINATION = 6  # parameters; up to here, a LAPACK call for each draw is slower

Terms = Callable[[Array], Array]
Derivatives = tuple[Array, Array, Array]  # a value, its gradient and its Hessian


class Normal(NamedTuple):
    """A normal law."""

    mean: Array
    root: Array  # lower triangular; root @ root.T is the precision
    inverse_root: Array

    def log_density(self, x: Array) -> Array:
        """Returns the log density at a point."""
        z = matvec(self.root.T, x - self.mean)
        diagonal = (self.root * np.eye(z.size, dtype=z.dtype)).sum(1)
        return (jnp.log(diagonal) - (z**2 + math.log(2 * math.pi)) / 2).sum()


class Iterate(NamedTuple):
    """The best point so far, which is the mean of `normal`. The next is that less `step`."""

    value: Array
    normal: Normal
    step: Array
    kept: PyTree = None  # anything else that was found there

    @staticmethod
    def before(start: Array, spread: Array) -> "Iterate":
        """Returns the state from which `start` is examined first."""
        identity = jnp.eye(start.size, dtype=start.dtype)
        wide = Normal(start, identity / spread[None], identity * spread[None])
        return Iterate(jnp.full_like(start[0], jnp.inf), wide, jnp.zeros_like(start))


class LaplaceFit(NamedTuple):
    """The Laplace approximation at the point where Newton's method ended."""

    normal: Normal
    information: Array  # how much the first term varies under the normal
    log_mass: Array  # Laplace's approximation to the integral of exp(-sum of the terms)


def matvec(matrix: Array | np.ndarray, vector: Array) -> Array:
    """Multiplies a matrix by a vector in full precision, which `@` lacks on accelerators."""
    return (matrix * vector[None]).sum(1)


def gram(rows: Array) -> Array:
    """Returns the products of all pairs of rows, in full precision."""
    if len(rows) > _MAX_BY_ELIMINATION:
        return jnp.dot(rows, rows.T, precision=lax.Precision.HIGHEST)
    return (rows[:, None] * rows[None]).sum(2)


def factorised(matrix: Array) -> tuple[Array, Array]:
    """Returns the Cholesky factor and its inverse, which is finite only if `matrix` is definite."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > _MAX_BY_ELIMINATION:
        root = jnp.linalg.cholesky(matrix)
        return root, solve_triangular(root, identity, lower=True)

    def eliminate(rest: Array, pivot: Array | int) -> tuple[Array, Array]:
        # Row operations turn [matrix, identity] into [root.T, inverse].
        row = rest[pivot] * lax.rsqrt(rest[pivot, pivot])
        return rest - row[:size, None] * row[None], row

    rest = jnp.concatenate([matrix, identity], 1)
    if on_cpu():  # whose compiler would copy each step into all the later ones
        rows = lax.scan(eliminate, rest, jnp.arange(size))[1]
    else:  # where each turn of a loop launches several kernels
        steps = itertools.accumulate(
            range(size), lambda x, i: eliminate(x[0], i), initial=(rest, rest)
        )
        rows = jnp.stack([row for _, row in steps][1:])
    return jnp.triu(rows[:, :size]).T, rows[:, size:]


def factorised_precision(information: Array, prior: ArrayLike | None = None) -> tuple[Array, Array]:
    """Factorises an information plus a prior's precision, which by default is the identity.

    A few floats more on the diagonal keep the sum definite on a narrow ridge.
    """
    identity = np.eye(len(information), dtype=information.dtype)
    margin = 1 + 4 * jnp.finfo(information.dtype).eps * identity
    return factorised(information * margin + (identity if prior is None else prior))


def by_derivatives(terms: Terms, x: Array) -> Derivatives:
    """Returns the value, gradient and Hessian of the sum of the terms."""

    def with_value(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(lambda x: terms(x).sum())(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_value, has_aux=True)(x)
    return value, gradient, hessian


def _by_differences(terms: Terms, x: Array, fit: Normal) -> Derivatives:
    """Does as `by_derivatives` by finite differences, along the axes of `fit`."""
    size, reach = x.size, 0.25
    identity, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    pairs = identity[rows] + identity[columns]
    offsets = np.concatenate([0 * identity[:1], identity, -identity, pairs])
    dot = functools.partial(jnp.dot, precision=lax.Precision.HIGHEST)
    points = x[None] + dot((reach * offsets).astype(x.dtype), fit.inverse_root)
    values = jax.vmap(lambda point: terms(point).sum())(points)
    up, down, both = jnp.split(values[1:] - values[0], [size, 2 * size])
    zeros = jnp.zeros((size, size), values.dtype)
    mixed = zeros.at[rows, columns].set(both - up[rows] - up[columns])
    hessian, back = mixed + mixed.T + jnp.diag(up + down), fit.root / reach
    gradient, hessian = matvec(back, (up - down) / 2), dot(dot(back, hessian), back.T)
    return values[0], gradient.astype(x.dtype), hessian.astype(x.dtype)


def examined(found: Derivatives, x: Array, spread: Array, *, cautious: bool) -> Iterate:
    """Returns the fit at a point and Newton's step from it. Both are always finite.

    If it is `cautious`, no step is longer than the prior's spread, and no fit much wider.
    """
    value, gradient, hessian = found
    identity = jnp.eye(x.size, dtype=x.dtype)
    floor = 0.7 / spread**2  # a posterior is rarely much wider than the prior
    diagonal = (hessian * identity).sum(1)
    lifted = jnp.maximum(jnp.where(jnp.isfinite(diagonal), jnp.abs(diagonal), 0), floor)
    factors = factorised(hessian + identity * (lifted - diagonal)[None])
    scales = jnp.sqrt(lifted)[None]
    usable = jnp.isfinite(factors[1].sum())
    if cautious:
        usable &= ((factors[1] ** 2).sum(0) < 2 * spread**2).all()
    root, inverse = tree_where(usable, factors, (identity * scales, identity / scales))
    step = matvec(inverse.T, matvec(inverse, gradient))
    if cautious:
        step /= jnp.maximum(jnp.abs(step / spread).max(), 1)
    finite_step = jnp.where(jnp.isfinite(step).all(), step, 0)
    return Iterate(value.astype(x.dtype), Normal(x, root, inverse), finite_step)


def descend(
    examine: Callable[[Array, Normal], Iterate], first: Iterate, steps: int | None
) -> Iterate:
    """Examines so many more points, or goes on until it converges. A failed step is halved."""

    def iterate(best: Iterate, _: None) -> tuple[Iterate, None]:
        trial = examine(best.normal.mean - best.step, best.normal)
        return tree_where(trial.value <= best.value, trial, best._replace(step=best.step / 2)), None

    if steps is not None:
        return lax.scan(iterate, first, length=steps)[0]

    def is_far(state: PyTree) -> Array:
        turn, (_, normal, step, _) = state
        square = (matvec(normal.root.T, step) ** 2).sum()
        return (turn == 0) | ((turn < _MAX_STEPS) & (square > _CLOSE))  # type: ignore[no-any-return]

    return lax.while_loop(is_far, lambda x: (x[0] + 1, iterate(x[1], None)[0]), (0, first))[1]


def newton(
    terms: Terms,
    start: Array,
    spread: Array,
    steps: int | None,
    *,
    exact: bool,
    cautious: bool,
    shrinkage: float = 1.0,
) -> LaplaceFit:
    """Minimises the sum of two terms, and fits a normal there. See `examined` and `descend`.

    Unless it is `exact`, it works by differences, and takes the first for a posterior that is
    `shrinkage` times narrower than the prior.
    """
    identity = jnp.eye(start.size, dtype=start.dtype)

    def examine(x: Array, fit: Normal) -> Iterate:
        found = by_derivatives(terms, x) if exact else _by_differences(terms, x, fit)
        return examined(found, x, spread, cautious=cautious)

    guess = spread / shrinkage if shrinkage != 1 else spread
    least, normal, *_ = descend(examine, Iterate.before(start, guess), steps)

    # The first term's change over one standard deviation each way, along each axis of the fit.
    axes = jnp.concatenate([normal.inverse_root, -normal.inverse_root, 0 * identity[:1]])
    moved = jax.vmap(lambda axis: terms(normal.mean + axis)[0])(axes)
    changes = jnp.where(jnp.isfinite(moved[:-1]), moved[:-1] - moved[-1], 1)
    log_volume = jnp.log((normal.inverse_root * identity).sum(1) * math.sqrt(2 * math.pi)).sum()
    return LaplaceFit(normal, (changes**2).sum() / 2, log_volume - least)


def laplace_fit(
    terms: Callable[[Array, bool], Array],
    start: Array,
    spread: Array,
    steps: int | None,
    *,
    cautious: bool = False,
    subjects: int = 0,
) -> LaplaceFit:
    """Calls `newton`, by differences if the model has no second derivatives or may raise.

    `terms(x, careful)` must then keep the model inside the prior's support. It is then always
    cautious, since a solver may fail far from where the prior is.

    If the terms integrate out the effects of some `subjects`, their second derivatives are slow
    to compile. With few parameters, differences are as fast to run. Any solves of theirs that do
    not read the parameters are made once.
    """

    def once(careful: bool) -> tuple[Terms, frozenset[str]]:
        traced, constants = trace(lambda x: terms(x, careful), start)
        fixed = lax.stop_gradient(list(map(snapshot, constants)))
        if subjects:
            traced, fixed = hoisted(traced, fixed)
        return functools.partial(traced, fixed), traced.primitives

    if not (subjects and start.size <= _FEW):
        plain, primitives = once(careful=False)
        with contextlib.suppress(Exception):  # each library has its own error for a missing rule
            if CALLBACKS.isdisjoint(primitives):
                return newton(plain, start, spread, steps, exact=True, cautious=cautious)
    if start.size <= _MAX_BY_DIFFERENCES:
        return newton(
            once(careful=True)[0],
            start,
            spread,
            steps,
            exact=False,
            cautious=True,
            shrinkage=max(subjects, 1) ** 0.5,
        )
    identity = jnp.eye(start.size, dtype=start.dtype)  # no information leaves it all to the prior
    log_mass = jnp.zeros((), start.dtype) - np.inf
    return LaplaceFit(Normal(start, identity, identity), jnp.zeros(()), log_mass)
