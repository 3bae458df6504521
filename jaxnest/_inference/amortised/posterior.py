"""A trained network as a posterior of theta, with optional Laplace components for narrow modes."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.amortised.conditionals import Conditional, evidence_of
from jaxnest._inference.amortised.network import Network
from jaxnest._inference.laplace.newton import laplace_fit
from jaxnest._inference.laplace.proposal import WIDENING
from jaxnest._inference.mixtures import tails
from jaxnest._inference.mixtures.heavy_tailed import HeavyTailedMixture
from jaxnest._trees import PyTree, flattened

_STARTS = 16  # draws that a Laplace fit is started from; fewer miss modes, and each costs a fit
_STEPS = 6  # of Newton's method; with fewer, a fit stops short of its mode
# The next two matter little beside the network's own share, but a released checkpoint goes on with
# these draws.
_SHARPENED = 0.6  # the Laplace fits' share of the mixture; the rest covers the modes that they miss
_HEAVY = 0.25  # the share of heavy tails in such a fit; less misses a long tail, more wastes draws


class PosteriorFit(NamedTuple):
    """The learned posterior for one outcome."""

    components: HeavyTailedMixture
    inverse_factor: Array
    shift: Array
    flat: Array  # a theta, for the numbers that are not drawn


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """A learned posterior, whose densities are with respect to its conditional's free numbers."""

    conditional: Conditional
    network: Network
    like: PyTree  # the shapes of theta

    def fit(self, y: PyTree, theta: PyTree, design: PyTree) -> PosteriorFit:
        """Returns the posterior for one outcome.

        It reads only the numbers of theta that are not drawn.
        """
        conditional, whitening = self.conditional, self.network.whitening
        flat = jnp.where(conditional.drawn, 0, flattened(theta))
        z = conditional.bijector.encode(flat)[0]
        context = conditional.context(evidence_of(y, design).astype(z.dtype), z)
        if context.size != whitening.centre.size:
            raise ValueError(
                f"The proposal was fitted to outcomes and designs of {whitening.centre.size} "
                f"numbers in all, but these have {context.size}. Fit another with fit_proposal."
            )
        features = whitening.features(context)
        components = self.network.components(features, conditional.discrete.size)
        shift = whitening.shift(features)
        return PosteriorFit(components, components.inverse_factor(), shift, flat)

    def sample(self, key: Array, fit: PosteriorFit) -> tuple[PyTree, Array]:
        """Returns a draw, and whether it is still inside the bijector's range after rounding."""
        return self._theta(*fit.components.sample(key, fit.inverse_factor), fit)

    def log_prob(self, theta: PyTree, fit: PosteriorFit) -> Array:
        """Returns the log density of theta."""
        conditional, whitening = self.conditional, self.network.whitening
        z, log_jacobian = conditional.encode(theta)
        x = whitening.whitened(z[conditional.continuous], fit.shift)
        log_q = fit.components.log_prob(x, z[conditional.discrete], conditional.cells)
        log_q += whitening.log_determinant + log_jacobian[conditional.free].sum()
        fixed = np.flatnonzero(conditional.bijector.constant & conditional.drawn)
        if fixed.size:  # they are constant but for rare draws
            is_usual = flattened(theta)[fixed] == conditional.bijector.ties[fixed, -1]
            log_q = jnp.where(is_usual.all(), log_q, -np.inf)
        return log_q

    def step(
        self, theta: PyTree, fit: PosteriorFit, key: Array, scale: Array
    ) -> tuple[PyTree, Array]:
        """Takes a normal step in theta's continuous coordinates, with its log density."""
        conditional = self.conditional
        z, before = conditional.encode(theta)
        move, log_q = tails.step(key, jnp.full(conditional.continuous.size, scale, z.dtype))
        stepped = jnp.concatenate([z[conditional.continuous] + move, z[conditional.discrete]])
        moved, inside = conditional.decode(stepped, fit.flat, self.like)
        log_q += conditional.encode(moved)[1][conditional.continuous].sum()
        is_usable = inside & jnp.isfinite(log_q + before[conditional.free].sum())
        return moved, jnp.where(is_usable, log_q, np.inf)

    def sharpened(
        self, fit: PosteriorFit, log_target: Callable[[PyTree, bool], Array], theta: PyTree | None
    ) -> PosteriorFit:
        """Adds components to a fit: the Laplace approximations that draws from it lead to.

        Args:
            fit: The network's own fit.
            log_target: The log of the posterior, up to a constant. See `newton.fitted`.
            theta: The outer one, to start one fit from, if it may be seen.
        """
        old, (size, k) = fit.components, fit.components.mean.shape
        # Fixed draws, in opposite pairs, so that a component across two modes finds both.
        pairs = min(_STARTS // 2, k)
        marks = np.repeat(np.arange(pairs) + 0.5, 2) / pairs
        chosen = (jnp.cumsum(jnp.exp(old.log_weight))[:-1, None] < marks[None]).sum(0)
        noise = np.random.default_rng(0).standard_normal((size, pairs, 1)) * [[[1, -1]]]
        noise = noise.reshape(1, size, -1).astype(old.mean.dtype)
        starts, inverse = jax.tree.map(lambda x: x[..., chosen], (old, fit.inverse_factor))
        starts = starts._replace(mean=starts.mean + (inverse * noise).sum(1))
        if theta is not None:
            z, is_first = (self.conditional.encode(theta)[0], np.arange(2 * pairs)[None] == 0)
            own = self.network.whitening.whitened(z[self.conditional.continuous], fit.shift)
            starts = starts._replace(
                mean=jnp.where(is_first, own[:, None], starts.mean),
                place=jnp.where(is_first, z[self.conditional.discrete][:, None], starts.place),
            )

        def climb(start: Array, place: Array, inverse_factor: Array) -> PyTree:
            def terms(x: Array, careful: bool) -> Array:
                theta, _ = self._theta(start + (inverse_factor * x[None]).sum(1), place, fit)
                log_jacobian = self.conditional.encode(theta)[1][self.conditional.continuous]
                return jnp.stack([-log_target(theta, careful), log_jacobian.sum()])

            # In the component's own units, so that no scale is far from 1.
            normal, _, log_mass = laplace_fit(terms, 0 * start, jnp.full_like(start, 3), _STEPS)
            mean = start + (inverse_factor * normal.mean[None]).sum(1)
            return mean, normal.root.T / WIDENING, log_mass

        mean, relative, log_mass = jax.vmap(climb, -1, -1)(starts.mean, starts.place, inverse)
        factor = (relative[:, :, None] * starts.factor[None]).sum(1)
        diagonal = (factor * np.eye(size, dtype=factor.dtype)[..., None]).sum(1)
        # Starts that end on one mode share its mass.
        white = (factor[..., None] * (mean[:, None] - mean[..., None])[None]).sum(1)
        offsets = starts.place[:, None] - starts.place[..., None]
        alike = offsets / self.conditional.cells.half[:, None, None]
        copies = jnp.exp(-(white**2).sum(0) / 2 - (alike**2).sum(0)).sum(1)
        log_mass = log_mass - starts.log_determinant - jnp.log(copies)
        log_mass = jnp.where(jnp.isfinite(log_mass), log_mass, -1e30)
        new = starts._replace(
            log_weight=jnp.logaddexp(
                jax.nn.log_softmax(log_mass) + math.log(0.9 * _SHARPENED),
                math.log(0.1 * _SHARPENED / len(marks)),
            ),
            heavy=jnp.full_like(starts.heavy, _HEAVY),
            mean=mean,
            factor=factor,
            log_determinant=jnp.log(diagonal).sum(0),
            pull=0 * starts.pull,
        )
        old = old._replace(log_weight=old.log_weight + math.log1p(-_SHARPENED))
        both = jax.tree.map(lambda *x: jnp.concatenate(x, -1), old, new)
        return fit._replace(components=both, inverse_factor=both.inverse_factor())

    def _theta(self, x: Array, place: Array, fit: PosteriorFit) -> tuple[PyTree, Array]:
        z = jnp.concatenate([self.network.whitening.coloured(x, fit.shift), place])
        return self.conditional.decode(z, fit.flat, self.like)
