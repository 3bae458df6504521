"""The Laplace proposal for many parameters, of which an outcome informs only a few directions.

The parameters are white noise `z`, so the prior is standard normal. The Fisher information
about `z` has about the rank of the outcome, and the scores of as many simulated outcomes span its
range. With an orthonormal basis `V` of that likelihood-informed subspace, write

    z = V' a + rest,    a = V z.

A draw takes `rest` from the prior. If the model is not linear, `rest` still moves the posterior of
`a`, so a few Newton steps find that posterior's mode. Then `a` is drawn around it. The map from the
noise to `z` is triangular, so the density of the draw is exact however well the steps do.
"""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.importance.defensive import DEFENSIVE, DefensiveMixture, Density
from jaxnest._inference.laplace.newton import Normal, laplace_fit, matvec
from jaxnest._inference.laplace.proposal import widened_draw, widened_log_prob
from jaxnest._inference.model import Model, log_likelihood, outcome
from jaxnest._settings import fixed_key
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.tangents import steering
from jaxnest._trees import PyTree, size_of, tree_where

MAX_RANK = 128  # informed directions beyond it are left to the prior; a Hessian holds its square
# The weight of the Hessian's range beside the scores, in the basis. Less is lost to rounding; more
# turns the basis away from the scores.
_TRACE = 0.003
# The step of a finite difference, in the prior's standard deviations. A shorter one is lost to
# rounding, and a longer one does not measure the local curvature.
_STEP = 0.01
# Bases in the search for the mode, and corrections for each draw. With fewer, the proposal is off
# the mode and the weights vary more. Each one more costs gradients of the model.
_MAX_BASES, _MAX_CORRECTIONS = 3, 6
_CLOSE = 0.1  # the square of a step, in standard deviations; a larger one stops short of the mode


@dataclasses.dataclass(frozen=True)
class WhiteNoise:
    """A standard normal `prior`, whose draws `transform` maps to the theta that the user stated."""

    transform: Frozen
    size: int

    def __call__(self, key: Array) -> Array:
        return jax.random.normal(key, (self.size,))

    @staticmethod
    def log_density(z: Array) -> Array:
        """Returns the log density less its mean, which would take up the digits of a float."""
        return (1 - z**2).sum() / 2


class SubspaceFit(NamedTuple):
    """The Laplace approximation within the subspace."""

    basis: Array  # (rank, parameters)
    normal: Normal
    y: PyTree


def subspace_laplace(model: Model, *, blind: bool) -> DefensiveMixture:
    """Returns the proposal for a model whose prior is `WhiteNoise`."""

    def search(y: PyTree, z: Array, design: PyTree) -> tuple[Array, SubspaceFit, Array]:
        found, log_mass = steering(lambda: _Likelihood(model, y, design).laplace(z))
        return jnp.asarray(DEFENSIVE, z.dtype), found, log_mass

    def fit(y: PyTree, z: Array, design: PyTree) -> tuple[Array, SubspaceFit]:
        return search(y, jnp.zeros_like(z) if blind else z, design)[:2]

    def given_rest(z: Array, found: SubspaceFit, design: PyTree) -> tuple[Array, Array, Normal]:
        a = matvec(found.basis, z)
        rest = z - matvec(found.basis.T, a)
        mode = steering(lambda: _Likelihood(model, found.y, design).mode(rest, found))
        return a, rest, found.normal._replace(mean=mode)

    def sample(key: Array, found: SubspaceFit, design: PyTree) -> tuple[Array, bool]:
        key, rest_key = jax.random.split(key)
        _, rest, normal = given_rest(model.prior(rest_key), found, design)
        return rest + matvec(found.basis.T, widened_draw(key, normal, _widening(normal))), True

    def log_probs(z: Array, found: SubspaceFit, design: PyTree) -> tuple[Array, Array]:
        a, _, normal = given_rest(z, found, design)
        of_rest = WhiteNoise.log_density(z) - _log_normal(a)
        return of_rest + widened_log_prob(
            a, normal, _widening(normal)
        ), of_rest + normal.log_density(a)

    assert isinstance(model.prior, WhiteNoise)
    # Five standard deviations of the log density, and room for a few numbers far in the tails.
    density = Density(WhiteNoise.log_density, floor=-5 * math.sqrt(model.prior.size / 2) - 15)
    return DefensiveMixture(
        fit,
        sample,
        lambda *args: log_probs(*args)[0],
        density,
        None if blind else search,
        log_probs=log_probs,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Likelihood:
    """The likelihood of one outcome, as a function of the white noise."""

    model: Model
    y: PyTree
    design: PyTree

    def __call__(self, z: Array) -> Array:
        return log_likelihood(self.model, self.y, z, self.design)

    def terms(self, a: Array, basis: Array, rest: Array | float = 0.0) -> Array:
        """Returns the negated log likelihood and log prior, within the subspace."""
        return -jnp.stack([self(rest + matvec(basis.T, a)), _log_normal(a)])

    def laplace(self, start: Array) -> tuple[SubspaceFit, Array]:
        """Finds the mode within the subspace at `start`, and again from there while it moves."""
        rank = min(size_of(self.y), start.size, MAX_RANK)

        def turn(state: PyTree) -> PyTree:
            turns, z, *_ = state
            basis = self._basis(z, rank)
            a = matvec(basis, z)
            normal, _, log_mass = laplace_fit(
                lambda a, _: self.terms(a, basis), a, jnp.ones_like(a), None
            )
            z = matvec(basis.T, normal.mean)
            return turns + 1, z, jax.grad(self)(z), (basis, normal), log_mass.astype(z.dtype)

        def is_far(state: PyTree) -> Array:
            turns, _, gradient, (basis, _), _ = state
            outside = gradient - matvec(basis.T, matvec(basis, gradient))
            return (turns == 0) | ((turns < _MAX_BASES) & ((outside**2).sum() > _CLOSE))

        zeros = jnp.zeros((rank, rank), start.dtype)
        nothing = jnp.zeros((rank, start.size), start.dtype), Normal(zeros[0], zeros, zeros)
        first = 0, start, jnp.zeros_like(start), nothing, zeros[0, 0]
        *_, found, log_mass = lax.while_loop(is_far, turn, first)
        return SubspaceFit(*found, self.y), log_mass

    def mode(self, rest: Array, found: SubspaceFit) -> Array:
        """Returns about the mode of `a` given the rest, by steps with the Hessian of the fit."""
        inverse = found.normal.inverse_root
        examine = jax.value_and_grad(lambda a: self.terms(a, found.basis, rest).sum())

        def turn(state: PyTree) -> PyTree:
            turns, (best, a, step) = state
            trial = a - matvec(inverse.T, step)
            value, gradient = examine(trial)
            onward = value.astype(a.dtype), trial, jnp.nan_to_num(matvec(inverse, gradient))
            return turns + 1, tree_where(value <= best, onward, (best, a, step / 2))

        def is_far(state: PyTree) -> Array:
            turns, (_, _, step) = state
            return (turns == 0) | ((turns < _MAX_CORRECTIONS) & ((step**2).sum() > _CLOSE))

        a = found.normal.mean
        first = 0, (jnp.full_like(a[0], np.inf), a, jnp.zeros_like(a))
        _, a, step = lax.while_loop(is_far, turn, first)[1]
        return a - matvec(inverse.T, step)

    def _basis(self, z: Array, rank: int) -> Array:
        """Returns orthonormal rows that span the scores at `z`: this outcome's, and simulated ones.

        Discrete outcomes repeat, so a trace of the Hessian's range is added. Where readings share a
        direction the scores still lack rank, and random directions fill the basis.
        """
        probe_key, *keys = jax.random.split(fixed_key(0x13198A2E), rank + 1)

        def score(key: Array, is_own: Array) -> Array:
            y = tree_where(is_own, self.y, outcome(self.model, key, z, self.design))
            return jax.grad(dataclasses.replace(self, y=y))(z)

        probes = jax.random.normal(probe_key, (rank, z.size), z.dtype)
        scores = jax.vmap(score)(jnp.stack(keys), np.arange(rank) == 0)
        return orthonormal(_scaled(scores) + _TRACE * _scaled(self._curved(z, probes)), probes)

    def _curved(self, z: Array, rows: Array) -> Array:
        """Returns the Hessian times each row, or a difference that is about parallel to that."""
        with contextlib.suppress(
            Exception
        ):  # as in `laplace_fit`, if there are no second derivatives
            return jax.vmap(lambda x: jax.jvp(jax.grad(self), (z,), (x,))[1])(rows)
        gradients = jax.vmap(jax.grad(self))(z[None] + _STEP * jnp.pad(rows, ((1, 0), (0, 0))))
        return gradients[1:] - gradients[:1]


def _scaled(rows: Array) -> Array:
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    return rows / (jnp.abs(rows).max(1, keepdims=True) + jnp.finfo(rows.dtype).tiny)


def basis_of(rows: Array) -> Array:
    """Returns as many orthonormal rows, whose span holds that of these."""
    spares = jax.random.normal(fixed_key(0x13198A2E), rows.shape, rows.dtype)
    return orthonormal(_scaled(rows), spares)


def orthonormal(rows: Array, spares: Array) -> Array:
    """Applies Gram-Schmidt, and takes a spare in place of a row that depends on those before it.

    What one pass leaves of such a row is rounding, which may lie wholly in their span, so that no
    number of passes would clear it. That shows when the second pass takes over half its length.
    """
    least_shares = jnp.array([0, 0.25, 0, 0], rows.dtype)  # the last two passes are for a spare

    def add(basis: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, spare, place = item

        def cleared(row: Array, least: Array) -> tuple[Array, None]:
            rest = row - matvec(basis.T, matvec(basis, row))
            square = (rest**2).sum()
            return jnp.where(square > least * (row**2).sum(), rest * lax.rsqrt(square), spare), None

        row = lax.scan(cleared, row, least_shares)[0]
        return jnp.where(place[:, None], row[None], basis), None

    return lax.scan(add, jnp.zeros_like(rows), (rows, spares, jnp.eye(len(rows), dtype=bool)))[0]


def _log_normal(a: Array) -> Array:
    return -(a**2 + math.log(2 * math.pi)).sum() / 2


def _widening(normal: Normal) -> float:
    """Returns a factor whose cost in weight does not grow with the rank."""
    return 1 + min(0.1, 0.3 / math.sqrt(normal.mean.size))
