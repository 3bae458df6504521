"""The value of each candidate under the present posterior, from a pool of its particles.

The values only pick a design, so their errors cost information, and never make a posterior wrong.
If there are few possible outcomes, they are summed over. Otherwise the first thetas of the pool
each simulate one, with the same noise for every candidate.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.newton import factorised_precision, gram
from jaxnest._inference.model import log_likelihood, outcome
from jaxnest._inference.smc.pure import PriorWeights, ResampleMove, Weighted
from jaxnest._inference.smc.resampling import systematic_resampling
from jaxnest._settings import on_cpu
from jaxnest._trees import PyTree, taken
from jaxnest.design._choosing.candidates import Candidates
from jaxnest.design._choosing.finite import chances_of
from jaxnest.design._gain.contrastive import pool_bounds
from jaxnest.design._model.stacks import count_of
from jaxnest.design._objectives.moments import MomentUtility
from jaxnest.design._objectives.utility import PosteriorUtility, Utility

_OUTCOMES = 128  # that each candidate simulates; with fewer, noise picks among near equals
# It is as large as the particles, or half that for simulated outcomes. A larger one hardly changes
# a choice.
_MAX_POOL = 2048
_REDRAWS = 16  # of a nuisance; about one such share of its information counts as the target's
_TOGETHER = 64  # candidates whose tables an accelerator holds at once


@dataclasses.dataclass(frozen=True, eq=False)
class PoolRanking:
    """Ranks the candidates of one study."""

    candidates: Candidates
    sampler: PriorWeights
    utility: Utility
    possible: PyTree  # all the outcomes, stacked, or None if they are too many

    def values(self, key: Array, weighted: Weighted) -> Array:
        """Returns the value of each candidate, roughly."""
        key, pool_key = jax.random.split(key)
        size = (
            min(self.sampler.count // (1 + (self.possible is None)), _MAX_POOL)
            // _OUTCOMES
            * _OUTCOMES
        )
        uniform = jax.random.uniform(pool_key, (), weighted.z.dtype)
        # Copies lie side by side, so the thetas that simulate are taken from all along the pool.
        index = systematic_resampling(uniform, weighted.log_weights, size)
        index = index.reshape(_OUTCOMES, -1).T.ravel()
        pool = jax.vmap(self.sampler.theta, 1)(z := weighted.z[:, index])
        indices, utility = jnp.arange(count_of(self.candidates.numbers)), self.utility
        if isinstance(utility, PosteriorUtility):
            is_of_outcome = isinstance(utility, MomentUtility) and not utility.reads_theta
            if is_of_outcome and self.possible is not None:
                estimator = utility.pooled(key, pool, count_of(self.possible))
                return each(functools.partial(self._summed, estimator, pool), indices)  # type: ignore[no-any-return]
            key, second_key = jax.random.split(key)
            estimator = utility.pooled(second_key, pool, _OUTCOMES)
            value = functools.partial(self._simulated, estimator, key, pool)
        elif self.possible is not None:
            groups = self._redrawn(z)
            groups = jax.tree.map(lambda x: x[None], pool) if groups is None else groups
            return each(functools.partial(self._summed_gain, groups), indices)  # type: ignore[no-any-return]
        else:
            is_own = index[:, None] == index[None, :_OUTCOMES]
            value = functools.partial(self._simulated_gain, key, pool, is_own, self._redrawn(z))
        return lax.map(value, indices, batch_size=None if on_cpu() else _TOGETHER)  # type: ignore[no-any-return]

    def _summed(self, estimator: Callable[[Array], PyTree], pool: PyTree, index: Array) -> Array:
        chances = chances_of(self.candidates, self.possible, pool, index)
        totals = chances.sum(1)
        weights = jnp.where(totals[:, None] > 0, chances / totals[:, None], 1 / chances.shape[1])
        return (totals * estimator(weights.T).value).sum() / chances.shape[1]  # type: ignore[no-any-return]

    def _simulated(
        self, estimator: Callable[[Array], PyTree], key: Array, pool: PyTree, index: Array
    ) -> Array:
        ratios = self.candidates.log_ratios(key, index[None], taken(pool, slice(_OUTCOMES)), pool)
        return estimator(jax.nn.softmax(ratios, 0)).value.mean()  # type: ignore[no-any-return]

    def _summed_gain(self, groups: PyTree, index: Array) -> Array:
        """Returns the entropy of the outcome, less its mean entropy given the target."""
        of_group = functools.partial(chances_of, self.candidates, self.possible, index=index)
        chances = jax.vmap(of_group)(groups).mean(0)
        return (special.entr(chances.mean(1)) - special.entr(chances).mean(1)).sum()

    def _simulated_gain(
        self, key: Array, pool: PyTree, is_own: Array, groups: PyTree, index: Array
    ) -> Array:
        thetas = taken(pool, slice(_OUTCOMES))
        gains = _gains(self.candidates.log_ratios(key, index[None], thetas, pool), is_own)
        if groups is None:
            return gains.mean()
        model, design = self.candidates.experiment, self.candidates.design(index)

        def about_nuisance(key: Array, group: PyTree) -> Array:
            y = outcome(model, key, taken(group, 0), design)
            found = jax.vmap(lambda theta: log_likelihood(model, y, theta, design))(group)
            return found - found[0]

        keys = jax.random.split(jax.random.fold_in(key, 0), _OUTCOMES)  # as in `log_ratios`
        ratios = jax.vmap(about_nuisance, (0, 1), 1)(keys, groups)
        return (gains - _gains(ratios, np.arange(_REDRAWS)[:, None] == 0)).mean()

    def _redrawn(self, z: Array) -> PyTree:
        """Returns thetas `(redraws, outcomes)` that share their target down each column, or None.

        A nuisance is regressed on the target, and takes the residual of another particle.
        """
        sampler = self.sampler
        if not isinstance(sampler, ResampleMove) or sampler.prior.nuisance is None:
            return None
        is_nuisance = sampler.prior.nuisance[sampler.prior.conditional.free]
        centred = z - z.mean(1, keepdims=True)
        target = centred[np.flatnonzero(~is_nuisance)]
        white = factorised_precision(gram(target), 1e-30 * np.eye(len(target)))[1] @ target
        residuals = jnp.where(is_nuisance[:, None], centred - (centred @ white.T) @ white, 0)
        others = (np.arange(_OUTCOMES)[None] + 7 * np.arange(_REDRAWS)[:, None]) % z.shape[1]
        own = z[:, None, :_OUTCOMES]
        moved = own + (residuals[:, others] - residuals[:, None, :_OUTCOMES])
        log_p = jax.vmap(jax.vmap(lambda x: sampler.prior.theta(x)[1], 1), 1)(moved)
        return jax.vmap(jax.vmap(sampler.theta, 1), 1)(jnp.where(log_p[None] > -np.inf, moved, own))


def _gains(log_ratios: Array, is_own: Array | np.ndarray) -> Array:
    """Returns each outcome's gain, from a row of log likelihood ratios for each theta of a pool.

    Where the two contrastive bounds are close, it is their middle. Once no other theta explains the
    outcome, the lower bound stops growing, and the gap grows as the outcome's precision. Half the
    log of that is how the gain of one reading grows.
    """
    log_sums = jax.nn.logsumexp(jnp.where(is_own, -np.inf, log_ratios), 0)
    lower, upper = pool_bounds(log_sums, len(log_ratios) - 1)
    gap = jnp.where(upper == np.inf, 0, upper - lower)
    return lower + jnp.sign(gap) * jnp.log1p(jnp.abs(gap)) / 2  # type: ignore[no-any-return]
