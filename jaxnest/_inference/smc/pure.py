"""The tempering of `tempering` as pure functions of weighted particles, for compiled code.

It has the same coordinates, mixture and Metropolis moves. To save time, the particles keep their
weights from round to round, and are moved only once those are worth under half their number
(Chopin 2002).

It cannot afford the further populations that find a lost mode. Instead, fixed draws from the
overdispersed law are weighted by all the data. Where the particles' mixture has nearly no mass,
their weights estimate the share of the posterior that the particles miss.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.mixtures.gaussian import GaussianMixture
from jaxnest._inference.mixtures.heavy_tailed import HeavyTailedMixture
from jaxnest._inference.model import Model, parameters, theta_shapes
from jaxnest._inference.smc.data import Data
from jaxnest._inference.smc.metropolis import (
    INDEPENDENT,
    RANDOM_WALK,
    Particles,
    log_density,
    log_overdispersed,
    move,
    overdispersed_draws,
)
from jaxnest._inference.smc.resampling import effective_size, systematic_resampling
from jaxnest._inference.smc.tempering import FOREIGN, UNREACHED
from jaxnest._inference.smc.unconstrained import BEYOND_REACH, UnconstrainedPrior
from jaxnest._reasons import Code, Reason
from jaxnest._toolkit import batched
from jaxnest._trees import PyTree, flattened, unflattened

# Stages of tempering in one round, and moves in one stage. With fewer, an informative round or a
# curved posterior is flagged; with more, one hopeless study holds up a whole batch for longer.
_MAX_STAGES, _MAX_MOVES = 64, 24
# The shares of particles that have accepted no independent draw, at which the moves end and at
# which the stage is flagged.
_MIXED, _STUCK = 0.15, 0.5
_MISSED = 0.1  # of the posterior; a smaller estimate may be one lucky draw, and a larger hides more
_LEAST_EFFECTIVE = 200  # particles that cannot move; with fewer, a posterior is flagged
_MORE = "Raise particles, or replay the data with jaxnest.design.update, which searches harder."
_DEGENERATE = Reason(
    Code.degenerate_particles,
    "The particles have degenerated: most could not be moved far. The posterior is a thin curved "
    "ridge, has many modes, or is narrower than the floats can hold.",
    _MORE,
)
_LOST = Reason(
    Code.degenerate_particles, "The data favour values of theta that the particles lack.", _MORE
)
_FEW = Reason(
    Code.degenerate_particles,
    f"The posterior has degenerated to under {_LEAST_EFFECTIVE} effective draws of the prior.",
    "Give the Experiment a log_prior, so that particles can move. Or raise particles.",
)

LogFactors = Callable[[Array], Array]  # of coordinates `(size, n)`: the new round's log likelihoods
Flags = dict[Reason, Array]


class Weighted(NamedTuple):
    """Weighted particles, along the last axis. Those that cannot move have only the first three."""

    z: Array
    log_weights: Array  # normalised
    log_evidence: Array  # of all the data
    log_target: Array | None = None  # the prior's log density, and the log likelihood of the data
    mixture: HeavyTailedMixture | None = None  # as it was last fitted
    overdispersed: Array | None = None  # `log_target` at the fixed draws of that law


@dataclasses.dataclass(frozen=True, eq=False)
class PriorWeights:
    """Importance sampling from a prior that has no density. The coordinates are theta's numbers."""

    model: Model
    count: int

    reasons = (_FEW,)

    def theta(self, z: Array) -> PyTree:
        """Returns the theta of one particle."""
        return unflattened(z, theta_shapes(self.model))

    def start(self, key: Array) -> Weighted:
        """Returns particles from the prior."""
        z = batched(self._drawn, key, jnp.uint32(0), self.count)
        return Weighted(z, jnp.full_like(z[0], -math.log(self.count)), jnp.zeros((), z.dtype))

    def advanced(
        self, key: Array, old: Weighted, own: Array, at: LogFactors, data: Data
    ) -> tuple[Weighted, Flags]:
        """Takes in the last round of `data`, whose log likelihoods at the particles are `own`."""
        new = _reweighted(old, own)
        return new, {_FEW: effective_size(new.log_weights) < _LEAST_EFFECTIVE}

    def _drawn(self, key: Array) -> Array:
        return flattened(parameters(self.model, key))


class _Tempering(NamedTuple):
    """The state of the tempering. Here `log_target` lacks the new round, which is in `own`."""

    weighted: Weighted
    own: Array
    power: Array
    number: Array
    is_stuck: Array


@dataclasses.dataclass(frozen=True, eq=False)
class ResampleMove(PriorWeights):
    """Sequential Monte Carlo for a prior with a density."""

    prior: UnconstrainedPrior

    reasons = (_DEGENERATE, _LOST, UNREACHED, BEYOND_REACH)  # type: ignore[assignment]

    def theta(self, z: Array) -> PyTree:
        return self.prior.theta(z)[0]

    def start(self, key: Array) -> Weighted:
        drawn = super().start(key)
        log_p = jax.vmap(lambda z: self.prior.theta(z)[1], 1)(
            jnp.concatenate([drawn.z, self._overdispersed], 1)
        )
        # The coordinates of the prior are about standard normal.
        like = jax.eval_shape(GaussianMixture.traced, key, drawn.z, drawn.z[:, 0]).mean
        covariances = np.tile(np.eye(like.shape[1]), (len(like), 1, 1))
        standard = GaussianMixture(
            np.full(len(like), 1 / len(like)), np.zeros(like.shape), covariances
        )
        log_target, overdispersed = jnp.split(log_p, [self.count])
        mixture = jax.tree.map(jnp.asarray, _continuous(standard.components(like.dtype)))
        return drawn._replace(log_target=log_target, mixture=mixture, overdispersed=overdispersed)

    def advanced(
        self, key: Array, old: Weighted, own: Array, at: LogFactors, data: Data
    ) -> tuple[Weighted, Flags]:
        def is_uneven(stage: _Tempering) -> Array:
            log_weights = stage.weighted.log_weights + _scaled(1 - stage.power, stage.own)
            return (stage.number < _MAX_STAGES) & (effective_size(log_weights) < self.count / 2)  # type: ignore[no-any-return]

        first = _Tempering(old, own, jnp.zeros((), own.dtype), jnp.int32(0), jnp.bool_(False))
        last = lax.while_loop(is_uneven, functools.partial(self._tempered, key, data), first)
        new = _reweighted(last.weighted, _scaled(1 - last.power, last.own))._replace(
            log_target=last.weighted.log_target + last.own,  # type: ignore[operator]
            overdispersed=old.overdispersed + at(jnp.asarray(self._overdispersed)),  # type: ignore[operator]
        )
        return new, {
            _DEGENERATE: last.is_stuck,
            _LOST: self._missed(new) > _MISSED,
            UNREACHED: last.number == _MAX_STAGES,
            BEYOND_REACH: (jnp.exp(new.log_weights) * self.prior.is_near_reach(new.z)).sum() > 0.01,
        }

    def _drawn(self, key: Array) -> Array:
        key, other = jax.random.split(key)
        return self.prior.jittered(other, parameters(self.model, key))

    @functools.cached_property
    def _overdispersed(self) -> np.ndarray:
        size, rng = len(self.prior.conditional.free), np.random.default_rng(0)
        return overdispersed_draws(rng, size, self.count).astype(self.prior.example.dtype)

    def _missed(self, weighted: Weighted) -> Array:
        """Estimates the posterior's mass where the mixture has far too little."""
        assert weighted.mixture is not None
        z, mixture = jnp.asarray(self._overdispersed), weighted.mixture
        log_posterior = weighted.overdispersed - self.prior.log_constant - weighted.log_evidence  # type: ignore[operator]
        is_foreign = log_posterior - jax.vmap(lambda x: log_density(mixture, x), 1)(z) > FOREIGN
        weights = jnp.exp(log_posterior - jax.vmap(log_overdispersed, 1)(z))
        return jnp.where(is_foreign, weights, 0).mean()

    def _tempered(self, key: Array, data: Data, stage: _Tempering) -> _Tempering:
        """Raises the power of the new round, and then resamples and moves the particles."""
        keys = jax.random.split(jax.random.fold_in(key, stage.number), 3)
        step = _step(stage.weighted.log_weights, stage.own, rest := 1 - stage.power)
        power = jnp.where(step == rest, 1, stage.power + step)
        weighted = _reweighted(stage.weighted, _scaled(step, stage.own))
        uniform = jax.random.uniform(keys[0], (), power.dtype)
        index = systematic_resampling(uniform, weighted.log_weights, self.count)
        particles = Particles(weighted.z, weighted.log_target, stage.own).taken(index)
        # If hard limits have left only a few particles, their own spread says nothing.
        is_collapsed = effective_size(weighted.log_weights) < 0.02 * self.count
        floor = 1e-4 * weighted.z.var(1) * is_collapsed + self.prior.cells**2 / 100
        fit = GaussianMixture.traced(keys[1], particles.z, floor.astype(power.dtype))
        mixture = fit.components(power.dtype)
        inverse = mixture.inverse_factor()

        def turn(state: tuple[Particles, Array, Array]) -> tuple[Particles, Array, Array]:
            particles, stayed, number = state
            kind = jnp.where(number % 3 == 2, RANDOM_WALK, INDEPENDENT)
            settings = kind, jnp.int32(data.rounds - 1), power, jnp.bool_(False), data.tables
            one = functools.partial(move, self.prior, data, mixture, inverse, *settings)
            moved = batched(one, keys[2], number * self.count, self.count, particles)
            return moved.particles, stayed & ~(moved.accepted & (kind == INDEPENDENT)), number + 1

        particles, stayed, _ = lax.while_loop(
            lambda state: (state[1].mean() > _MIXED) & (state[2] < _MAX_MOVES),
            turn,
            (particles, jnp.ones(self.count, bool), jnp.uint32(0)),
        )
        weighted = weighted._replace(
            z=particles.z,
            log_weights=jnp.full_like(stage.own, -math.log(self.count)),
            log_target=particles.fixed,
            mixture=_continuous(mixture),
        )
        return _Tempering(
            weighted, particles.tempered, power, stage.number + 1, stayed.mean() > _STUCK
        )


def _continuous(mixture: HeavyTailedMixture) -> HeavyTailedMixture:
    """Drops the empty arrays of the discrete coordinates, which `lax.map` cannot batch."""
    return mixture._replace(place=None, sharpness=None, pull=None)  # type: ignore[arg-type]


def _reweighted(old: Weighted, log_factors: Array) -> Weighted:
    log_mean = jax.nn.logsumexp(log_weights := old.log_weights + log_factors)
    return old._replace(
        log_weights=log_weights - log_mean, log_evidence=old.log_evidence + log_mean
    )


def _scaled(power: Array, log_factors: Array) -> Array:
    """Returns the logs of factors raised to a power. An impossible particle stays impossible."""
    return jnp.where(log_factors > -np.inf, power * log_factors, -np.inf)


def _step(log_weights: Array, log_factors: Array, most: Array) -> Array:
    """Returns about the largest rise in the power that keeps half of the effective size."""
    log_factors -= log_factors.max()
    half = effective_size(log_weights + _scaled(0 * most, log_factors)) / 2

    def is_safe(log_share: Array) -> Array:
        return effective_size(log_weights + _scaled(most * jnp.exp(log_share), log_factors)) >= half  # type: ignore[no-any-return]

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        safe = is_safe(middle := (ends[0] + ends[1]) / 2)
        return jnp.where(safe, middle, ends[0]), jnp.where(safe, ends[1], middle)

    log_share = lax.fori_loop(0, 9, halve, (0 * most - 64, 0 * most))[0]
    return jnp.where(is_safe(0 * most), most, most * jnp.exp(log_share))
