"""Contrastive bounds from one pool of thetas that all outcomes and designs share.

This is the sample reuse of Huan and Marzouk (2013). Under `vmap`, what a likelihood computes from
theta alone is not repeated for each outcome. So a table of outcomes against thetas costs a solve
for each theta, and only the noise for each pair.

The pool grows until the gap between its bounds is below the sampling error. Sharing adds no error
to first order: over all outcomes, a theta's likelihood relative to the evidence has a mean of 1.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxnest._inference.batching import TileCalls, drawn
from jaxnest._inference.model import joint, log_likelihood, log_prior, parameters
from jaxnest._settings import fixed_key
from jaxnest._toolkit import subkeys
from jaxnest._trees import PyTree, flattened, size_of, tree_where, unflattened
from jaxnest.design._gain.contrastive import gap_over_error, pool_bounds
from jaxnest.design._gain.plans import prior_check_of
from jaxnest.design._model.experiment import Experiment

_TILE = 512  # outcomes that are simulated in one call; more waste solves on a small n
_MAX_GROUP = 2**15  # outcomes that share a pool; fewer need more pools, and so more solves
# Numbers, in the outcomes of all designs times the thetas of one call. More take more memory; fewer
# make smaller groups, and so more solves.
_TABLE = 2**23
# Thetas. A smaller first pool is judged on few draws, and a larger one wastes solves on a small
# gain. The limit bounds the time, and caps the lower bound at about its log.
_LEAST_POOL, _MAX_POOL = 2**11, 2**19
# Thetas, at which a gain that is still near the log of that is given up. Fewer give up on a gain
# that the largest pool could bound; more waste solves on one that it cannot.
_HOPELESS = 2**14


class SharedPool:
    """A pool of thetas, half from the prior and half from a wider copy of it, compiled."""

    def __init__(
        self, experiment: Experiment, numbers: PyTree, restore: Callable[[PyTree], PyTree], n: int
    ) -> None:
        self._experiment = experiment
        prior_check = experiment.log_prior and prior_check_of(experiment)
        self._centre = prior_check.mean if prior_check and prior_check.has_density is True else None

        def simulate(key: Array, first: Array) -> PyTree:
            def one(key: Array) -> PyTree:
                def at(numbers: PyTree) -> PyTree:
                    theta, y = joint(experiment, key, restore(numbers))
                    return theta, y, log_likelihood(experiment, y, theta, restore(numbers))

                theta, y, own = jax.vmap(at)(numbers)
                return y, own, self._densities(jax.tree.map(lambda x: x[0], theta))

            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), drawn(one, key, _TILE, first))

        self.simulate = TileCalls(simulate, fixed_key(), np.uint32(0)).compile()
        y, own, _ = self.simulate.result
        width = size_of((y, own)) // _TILE
        groups = math.ceil(n / np.clip(_TABLE // (32 * width), _TILE, _MAX_GROUP))
        self.size = _TILE * math.ceil(n / groups / _TILE)
        self._thetas = int(np.clip(_TABLE // (self.size * width), 16, 256))

        def table(shared: tuple[Array, Array, PyTree, Array], first: Array) -> PyTree:
            key, least, y, own = shared
            member = functools.partial(self._member, least)
            thetas, log_weights = drawn(member, key, self._thetas, first)

            def at(numbers: PyTree, y: PyTree, own: Array) -> Array:
                def row(theta: PyTree) -> Array:
                    return jax.vmap(
                        lambda y: log_likelihood(experiment, y, theta, restore(numbers)), -1
                    )(y)

                return jax.nn.logsumexp(jax.vmap(row)(thetas) + log_weights[:, None], 0) - own

            return jax.vmap(at)(numbers, y, own), jnp.exp(log_weights).sum()

        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], self.size), x.dtype), (y, own)
        )
        shared = fixed_key(), np.float32(0), *like
        self.table = TileCalls(table, shared, np.uint32(0), "minutes").compile()

    def bounds(self, key: Array, count: int, n: float) -> tuple[np.ndarray, np.ndarray, int]:
        """Returns both bounds for each design and each of `count` outcomes, and the pool's size."""
        outer_key, pool_key = subkeys(key, range(2))
        tiles = self.simulate(outer_key, list(np.arange(0, self.size, _TILE, dtype=np.uint32)))
        y, own, (log_p, log_wide) = jax.tree.map(lambda *x: np.concatenate(x, -1), *tiles)
        # The wider copy stays where outcomes have been simulated, since a solver may fail beyond.
        least = np.float32(np.nanmin(log_p))
        log_ratio = np.nan_to_num(log_wide - log_p, nan=-np.inf)[:count]
        own_weight = -np.logaddexp(0, log_ratio) + math.log(2)
        inputs = pool_key, *jax.device_put((least, y, own))
        log_sum, weight, size = np.full((len(own), count), -np.inf), 0.0, 0
        while True:
            calls = 2 * math.ceil(max(size / 4, _LEAST_POOL) / self._thetas / 2)
            firsts = size + self._thetas * np.arange(calls, dtype=np.uint32)
            sums, weights = zip(*self.table(inputs, list(firsts)), strict=True)
            weight, size = weight + float(np.sum(weights)), size + self._thetas * calls
            with np.errstate(all="ignore"):
                added = special.logsumexp(np.array(sums, np.float64)[..., :count], 0)
                log_sum = np.logaddexp(log_sum, added)
                # The mean weight is 1, and its excess in this pool is in every outcome's sum.
                excess = weight / size - 1
                lower, upper = (x + excess for x in pool_bounds(log_sum, size, own_weight))
            hopeless = size >= _HOPELESS and lower.mean(1).max() > math.log(size) - 1.5
            if gap_over_error(lower, upper, n) <= 1 or hopeless or size >= _MAX_POOL:
                return lower, upper, size

    def _stretch(self) -> float:
        assert self._centre is not None
        return 1 + 1 / math.sqrt(self._centre.size)

    def _densities(self, theta: PyTree) -> tuple[Array, Array]:
        """Returns the log densities of the prior and of its wider copy, up to one constant."""
        if self._centre is None:
            return jnp.zeros(()), jnp.zeros(())
        narrowed = self._centre + (flattened(theta) - self._centre) / self._stretch()
        log_wide = log_prior(self._experiment, unflattened(narrowed, theta))
        log_wide -= self._centre.size * math.log(self._stretch())
        return log_prior(self._experiment, theta), jnp.where(jnp.isnan(log_wide), -np.inf, log_wide)

    def _member(self, least: Array, key: Array) -> tuple[PyTree, Array]:
        """Returns a theta of the pool, and its log weight."""
        key, coin_key = jax.random.split(key)
        plain = parameters(self._experiment, key)
        if self._centre is None:
            return plain, jnp.zeros(())
        is_wide = jax.random.bernoulli(coin_key)
        wide = self._centre + (flattened(plain) - self._centre) * self._stretch()
        theta = tree_where(is_wide, unflattened(wide, plain), plain)
        log_p, log_wide = self._densities(theta)
        safe = log_p >= least
        excess = jnp.where(safe, jnp.nan_to_num(log_wide - log_p, nan=-np.inf), -np.inf)
        log_weight = jnp.where(safe | ~is_wide, math.log(2) - jnp.logaddexp(0, excess), -np.inf)
        return tree_where(safe, theta, plain), log_weight
