"""Estimates an objective other than the gain for sets of candidates."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.batching import TileCalls
from jaxnest._toolkit import Estimate, estimate, subkeys, with_diagnostics
from jaxnest._trees import PyTree, taken
from jaxnest.design._choosing.pools import (
    SETS,
    TILE,
    Candidates,
    ImportanceEstimator,
    PriorTiles,
    Set,
    check_defined,
)
from jaxnest.design._estimators.shared import count_of
from jaxnest.design._evaluating.utility import cheapest, evidence_plan, problems_of
from jaxnest.design._objectives.objective import Objective, Pooled, Utility, utility_of
from jaxnest.design._updating.beliefs import Belief

# These values are empirical. `benchmarks/goals.py` measures their effect.
_POOL = 4  # tiles
_FINAL_POOL = 16  # draws of a posterior for each outcome of the final estimate
_MAX_OWN_SHARE = 0.05  # up to which the pool ranks well


class UtilityEstimator:
    """Ranks sets by a pool of prior draws while that serves, and then by replicates of `utility`.

    The final estimate is always that of `utility`.
    """

    def __init__(
        self, key: Array, candidates: Candidates, objective: Objective, utility: Utility
    ) -> None:
        theta_key, self._key = subkeys(key, range(2))
        self._candidates, self.utility, self._ranked = candidates, utility, utility
        self._objective = objective
        self._tile = PriorTiles(theta_key, candidates.experiment, only_ranks=True)
        self._replicates: ImportanceEstimator | None = None
        self._first: tuple[Sequence[Set], np.ndarray] = [], np.zeros(0)  # values from tile 0

    def refine(self, members: Set) -> bool:
        """Makes a bound as tight as this set needs, and says whether that changed it."""
        if self.utility.is_settled:
            return False
        experiment, row = self.utility.experiment, self._row(members)
        proposal = cheapest(experiment, row, None)
        near = self.utility.near(
            row, proposal, evidence_plan(experiment, row, proposal, quiet=True)
        )
        if near.resolution >= self._ranked.resolution:
            return False
        self._ranked, self._replicates = near, None
        vars(self).pop("_pooled", None)
        return True

    def prepare(
        self, sets: Sequence[Set], timed: Callable[[], Any] = contextlib.nullcontext
    ) -> None:
        """Picks the estimator for these sets and compiles it. Only its draws are within `timed`."""
        if self._replicates is not None:
            return
        _ = self._pooled  # which compiles
        with timed():
            found = self._from_pool(sets, [0])
        self._first = list(sets), np.asarray(found.value)
        if found.own_share.mean(1).max() > _MAX_OWN_SHARE:
            row = self._row(sets[int(found.value.mean(1).argmax())])
            plan = evidence_plan(self.utility.experiment, row, None, quiet=True)
            self._ranked = ready = self._ranked.near(row, None, plan)
            self._replicates = ImportanceEstimator(
                self._key, self._candidates, lambda x: ready.problem(x, plan, None, "value"), True
            )
            self._replicates.compile()

    def values(self, sets: Sequence[Set], tiles: Sequence[int]) -> np.ndarray:
        """Returns a row of draws of the objective for each set."""
        if self._replicates is not None:
            return self._replicates.values(sets, tiles)
        if list(tiles) == [0] and list(sets) == self._first[0]:
            return self._first[1]
        return np.asarray(self._from_pool(sets, tiles).value)

    def estimate(self, key: Array, members: Set, n: int) -> Estimate:
        """Estimates a set's value from new draws."""
        row, prior = self._row(members), self.utility.experiment.prior
        self.prepare([members])
        if self._replicates or not isinstance(prior, Belief) or prior.resamples:
            return estimate(key, problems_of(self.utility, row, None, None, "value")(row), n)
        # Each draw of a posterior is a short Markov chain. Where a pool serves, a large one is
        # far cheaper to draw from, and its own error is small beside that of `n` outcomes.
        key, pool_key = subkeys(key, range(2))
        tiles = PriorTiles(pool_key, self._candidates.experiment, only_ranks=False)
        pool = _joined(tiles, range(math.ceil(_FINAL_POOL * n / TILE)))

        def draw(key: Array) -> PyTree:
            index = jax.random.randint(key, (), 0, count_of(pool))
            return jax.tree.map(lambda x: jnp.asarray(x)[index], pool)

        model = dataclasses.replace(
            self.utility.experiment, prior=draw, log_prior=None, nuisance=None
        )
        utility = utility_of(self._objective, model)
        assert utility is not None
        result = estimate(key, problems_of(utility, row, None, None, "value")(row), n)
        return with_diagnostics(result, prior.diagnostics(0.0, n))

    def _row(self, members: Set) -> Array:
        return jax.device_put(self._candidates.row(members))

    @functools.cached_property
    def _pooled(self) -> TileCalls:
        def table(key: Array, item: tuple[Array, PyTree, Array]) -> Array:
            tile, pool, rows = item
            key, second_key = jax.random.split(jax.random.fold_in(key, tile))
            estimator = self._ranked.pooled(second_key, pool, TILE)

            def one(index: Array, found: Array) -> Array:
                ratios = self._candidates.log_ratios(
                    key, rows[index], taken(pool, slice(TILE)), pool
                )
                return found.at[:, index].set(jnp.stack(estimator(jax.nn.softmax(ratios, 0))))

            return lax.fori_loop(0, (rows[:, 0] >= 0).sum(), one, jnp.zeros((2, SETS, TILE)))

        no_sets = self._candidates.padded([], SETS)
        like = np.uint32(0), _joined(self._tile, range(_POOL)), no_sets
        return TileCalls(table, self._key, like, "minutes").compile()

    def _from_pool(self, sets: Sequence[Set], tiles: Sequence[int]) -> Pooled:
        groups = [sets[i : i + SETS] for i in range(0, len(sets), SETS)]
        # The last is first, so that all the thetas are drawn at once.
        pools = {tile: _joined(self._tile, range(tile, tile + _POOL)) for tile in reversed(tiles)}
        items = [
            (np.uint32(tile), pools[tile], self._candidates.padded(x, SETS))
            for tile in tiles
            for x in groups
        ]
        found = iter(self._pooled(self._key, items))
        by_tile = [np.concatenate([next(found) for _ in groups], 1)[:, : len(sets)] for _ in tiles]
        whole = np.concatenate(by_tile, 2, dtype=float)
        check_defined(sets, np.isfinite(whole[0]))
        return Pooled(*whole)


def _joined(tiles: PriorTiles, indices: range) -> PyTree:
    return jax.tree.map(lambda *x: np.concatenate(x), *tiles(indices))
