"""Independence and random-walk Metropolis moves (Tierney 1994), with a mixture as the proposal."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.mixtures.heavy_tailed import DiscreteCells, HeavyTailedMixture
from jaxnest._inference.model import parameters
from jaxnest._inference.smc.data import Data
from jaxnest._inference.smc.unconstrained import UnconstrainedPrior
from jaxnest._settings import key_of
from jaxnest._toolkit import batched
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, tree_where

STAY, INDEPENDENT, RANDOM_WALK, DRAW = range(4)  # the last is a jump that is always taken
# The least step of a walk, over the best for a normal law. If it is larger, no step fits a thin
# ridge; if smaller, most steps are too short to matter.
_LEAST_STEP = 0.02
# The Cauchy scale, in the prior's standard deviations. With less, few draws reach a far mode; with
# more, they are spread too thinly to meet one.
_CAUCHY_SCALE = 4.0
_NO_CELLS = DiscreteCells(*np.zeros((3, 0), np.float32))


class Particles(NamedTuple):
    """Particles with their log densities, along the last axis."""

    z: Any
    fixed: Any  # the log of the prior and of the likelihood that is fully in
    tempered: Any  # the log of the rest of the likelihood

    def taken(self, index: np.ndarray) -> "Particles":
        """Returns the particles at these places."""
        return Particles(*(x[..., index] for x in self))


class Moved(NamedTuple):
    """The result of a move."""

    particles: Particles
    accepted: np.ndarray
    log_proposal: np.ndarray  # of each particle, under the mixture
    undefined: np.ndarray  # whether the likelihood of its trial was NaN


def log_density(mixture: HeavyTailedMixture, z: Array) -> Array:
    """Returns the log density of a mixture that has no discrete coordinates."""
    return mixture.log_prob(z, z[:0], _NO_CELLS)


def overdispersed_draws(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Makes draws that each reach far into the prior's tails in about one coordinate.

    The coordinates are independent and standard normal, but for a share that is Cauchy.
    """
    is_cauchy = rng.random((size, count)) < 1 / (size + 1)
    wide = _CAUCHY_SCALE * rng.standard_cauchy((size, count))
    return np.where(is_cauchy, wide, rng.standard_normal((size, count)))


def log_overdispersed(z: Array) -> Array:
    """Returns the log density of `overdispersed_draws`."""
    share = 1 / (z.size + 1)
    normal = math.log((1 - share) / math.sqrt(2 * math.pi)) - z**2 / 2
    cauchy = math.log(share / (math.pi * _CAUCHY_SCALE)) - jnp.log1p((z / _CAUCHY_SCALE) ** 2)
    return jnp.logaddexp(normal, cauchy).sum()


class Kernels:
    """The compiled functions, for one layout of the data. Keys are passed as their two words."""

    def __init__(
        self, prior: UnconstrainedPrior, data: Data, mixture: HeavyTailedMixture, count: int
    ) -> None:
        words, dtype = np.zeros(2, np.uint32), prior.example.dtype
        size = len(prior.conditional.free)

        def on_lanes(fn: Callable[..., PyTree], words: Array, *lanes: PyTree) -> PyTree:
            return batched(fn, key_of(words), jnp.uint32(0), count, *lanes)

        def from_prior(key: Array) -> Array:
            key, other = jax.random.split(key)
            return prior.jittered(other, parameters(prior.model, key))

        def moved(
            words: Array, particles: Particles, mixture: HeavyTailedMixture, *rest: PyTree
        ) -> Moved:
            one = functools.partial(move, prior, data, mixture, mixture.inverse_factor(), *rest)
            return on_lanes(one, words, particles)

        blank = Particles(np.zeros((size, count), dtype), *np.zeros((2, count), dtype))
        settings = np.int32(0), np.int32(0), dtype.type(1), np.False_, data.tables
        draw = functools.partial(on_lanes, from_prior)
        self.from_prior = Compiled.of(draw, words, runs_for="a moment")
        self.move = Compiled.of(moved, words, blank, mixture, *settings)
        self.thetas = Compiled.of(
            lambda z: jax.vmap(lambda z: prior.theta(z)[0], -1)(z), blank.z, runs_for="a moment"
        )


def move(
    prior: UnconstrainedPrior,
    data: Data,
    mixture: HeavyTailedMixture,
    inverse: Array,
    kind: Array,
    first: Array,
    power: Array,
    is_overdispersed: Array,
    tables: PyTree,
    key: Array,
    old: Particles,
) -> Moved:
    """Moves one particle. The target has the rounds from `first` on raised to `power`.

    If `is_overdispersed`, the prior is tempered too, and the rest of the power goes to that law.
    """
    key, coin_key = jax.random.split(key)
    coin, reach = jax.random.uniform(coin_key, (2,), old.z.dtype)
    is_independent = (kind == INDEPENDENT) | (kind == DRAW)
    # A walk takes the shape of a component that is picked blindly, which keeps it symmetric.
    centred = mixture._replace(mean=jnp.where(is_independent, mixture.mean, 0))
    drawn = centred.sample(key, inverse)[0]
    step = (kind == RANDOM_WALK) * 2.4 / math.sqrt(drawn.size) * _LEAST_STEP**reach
    z = jnp.where(is_independent, drawn, old.z + step * drawn).astype(old.z.dtype)
    theta, log_p = prior.theta(z)
    sums = jnp.where(log_p > -np.inf, data.log_likelihoods(theta, first, tables), 0).astype(z.dtype)
    undefined = (jnp.isnan(sums) | (sums == np.inf)).any()
    fixed = jnp.where(is_overdispersed & (log_p > -np.inf), log_overdispersed(z), log_p)
    sums = sums.at[1].add(jnp.where(log_p > -np.inf, log_p - fixed, 0))
    fixed_part = jnp.where(undefined, -np.inf, fixed + sums[0])
    new = Particles(z, fixed_part, jnp.where(undefined, 0, sums[1]))  # type: ignore[arg-type]
    log_q = jax.vmap(functools.partial(log_density, mixture))(jnp.stack([old.z, z]))
    change = new.fixed - old.fixed + power * (new.tempered - old.tempered)
    change += jnp.where(is_independent, log_q[0] - log_q[1], 0)
    accepted = (jnp.log(coin) < change) | (kind == STAY) | (kind == DRAW)
    log_proposal = jnp.where(accepted, log_q[1], log_q[0])
    return Moved(tree_where(accepted, new, old), accepted, log_proposal, undefined)  # type: ignore[arg-type]


def independence_chain(
    key: Array,
    mixture: HeavyTailedMixture,
    log_target: Callable[[Array], Array],
    start: tuple[Array, Array],
    steps: int,
) -> tuple[Array, Array]:
    """Moves a point and its log importance weight by independence Metropolis steps."""
    inverse = mixture.inverse_factor()

    def move(old: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        key, coin_key = jax.random.split(key)
        z = mixture.sample(key, inverse)[0].astype(old[0].dtype)
        log_weight = (log_target(z) - log_density(mixture, z)).astype(old[1].dtype)
        accepted = jnp.log(jax.random.uniform(coin_key)) < log_weight - old[1]
        return tree_where(accepted, (z, log_weight), old), None

    return lax.scan(move, start, jax.random.split(key, steps))[0]
