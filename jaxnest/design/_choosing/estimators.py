"""Two estimators of the gain of a set of candidates. All sets get the same thetas and noise."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._cache import Cache
from jaxnest._inference.batching import drawn
from jaxnest._inference.model import FittedPrior, log_likelihood, outcome, parameters
from jaxnest._toolkit import Estimate, Nested, estimate, generator, on_all_cores, replicate, subkeys
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, taken
from jaxnest.design._gain.checks import model_diagnostics
from jaxnest.design._gain.comparison import count_of
from jaxnest.design._gain.contrastive import middle_estimate, middle_of_bounds, pool_bounds
from jaxnest.design._gain.estimators import checked, planned, problem_of, with_error_of_draws
from jaxnest.design._model.experiment import Composite, Experiment

# These values are empirical. `benchmarks/adaptive.py` measures their effect.
TILE = 256  # outcomes, and thetas of a pool, in one call
Set = tuple[int, ...]

SETS = 32  # in one call
_TILES_DRAWN = 8  # of thetas, in one call
_GAP = 0.1  # nats between a pool's bounds, up to which their middle ranks well
_POOL, _LARGE_POOL = 8, 128  # tiles: with a fitted proposal to turn to, and without


@dataclasses.dataclass(frozen=True, eq=False)
class Candidates:
    """The candidates, of which a set holds at most `slots`."""

    experiment: Experiment
    numbers: PyTree
    restore: Callable[[PyTree], PyTree]
    slots: int

    def design(self, index: Array | int) -> PyTree:
        """Returns one candidate."""
        return self.restore(jax.tree.map(lambda x: jnp.asarray(x)[index], self.numbers))

    def padded(self, sets: Sequence[Set], rows: int) -> np.ndarray:
        """Returns the sets as rows, with -1 for what is unused."""
        table = np.full((rows, self.slots), -1, np.int32)
        for row, members in zip(table, sets, strict=False):
            row[: len(members)] = members
        return table

    def row(self, members: Set) -> np.ndarray:
        """Returns one set as a design of `together`."""
        return self.padded([members], 1)[0]

    def log_ratios(self, key: Array, row: Array, thetas: PyTree, pool: PyTree) -> Array:
        """Simulates a set's outcome for each of `thetas`, and weighs a pool against it.

        The result has a row for each theta of the pool, with its log-likelihoods less the true
        one's.
        """

        def add(slot: Array, total: Array) -> Array:
            keys = jax.random.split(jax.random.fold_in(key, slot), count_of(thetas))
            design = self.design(row[slot])
            y = jax.vmap(lambda k, x: outcome(self.experiment, k, x, design), 0, -1)(keys, thetas)

            def likelihood(y: PyTree, theta: PyTree) -> Array:
                return log_likelihood(self.experiment, y, theta, design)

            own = jax.vmap(likelihood, (-1, 0))(y, thetas)
            pairs = jax.vmap(jax.vmap(likelihood, (-1, None)), (None, 0))(y, pool)
            return total + (pairs - own[None]).astype(total.dtype)

        return lax.fori_loop(
            0, (row >= 0).sum(), add, jnp.zeros((count_of(pool), count_of(thetas)))
        )

    def together(self) -> Experiment:
        """Returns the experiment whose design is a row of `padded`.

        Its outcomes are independent given theta.
        """
        one = self.experiment

        def designs(row: Array) -> PyTree:
            return jax.tree.map(
                lambda x: jnp.asarray(x)[jnp.where(row < 0, row[0], row)], self.numbers
            )

        def simulate(key: Array, theta: PyTree, row: Array) -> PyTree:
            keys = jax.random.split(key, self.slots)
            keyed = designs(row)
            return jax.vmap(lambda k, x: outcome(one, k, theta, self.restore(x)))(keys, keyed)

        def total(y: PyTree, theta: PyTree, row: Array) -> Array:
            chosen = designs(row)
            each = jax.vmap(lambda y, x: log_likelihood(one, y, theta, self.restore(x)))(y, chosen)
            return jnp.where(row < 0, 0, each).sum()

        return Composite(
            one.prior, simulate, total, one.log_prior, nuisance=one.nuisance, single=one
        )


class PriorTiles:
    """Draws of the prior, a tile at a time, which are kept."""

    def __init__(self, key: Array, experiment: Experiment, only_ranks: bool) -> None:
        self._supply, self._thetas = _tiles(key, experiment, only_ranks), list[PyTree]()

    def __call__(self, index: int) -> PyTree:
        while len(self._thetas) <= index:
            self._thetas.append(next(self._supply))
        return self._thetas[index]


class PooledEstimator:
    """Weighs each outcome against a pool of prior draws. It is quick to compile, for a few nats.

    A tile's pool is the thetas of the tiles that follow it. A value is the middle of two bounds.
    """

    def __init__(self, key: Array, candidates: Candidates) -> None:
        self._candidates, self._pool = candidates, 1
        self._start(key, only_ranks=True)

        def table(key: Array, tile: Array, thetas: PyTree, pool: PyTree, rows: Array) -> Array:
            def one(index: Array, sums: Array) -> Array:
                table = candidates.log_ratios(
                    jax.random.fold_in(key, tile), rows[index], thetas, pool
                )
                return sums.at[index].set(jax.nn.logsumexp(table, 0))

            return lax.fori_loop(0, (rows[:, 0] >= 0).sum(), one, jnp.zeros((SETS, TILE)))

        like = self._tile(0)
        no_sets = candidates.padded([], SETS)
        self._table = Compiled.of(table, key, np.uint32(0), like, like, no_sets)
        self._table.compile(key, np.uint32(0), like, like, no_sets)  # so that no clock counts that

    def serves(self, sets: Sequence[Set], has_rival: bool) -> bool:
        """Grows the pool until it ranks these sets well, and says whether that could be done."""
        lower, upper = self._first_bounds(sets)
        best = [sets[i] for i in np.argsort(-lower.mean(1))[:4]]
        while True:
            lower, upper = self._bounds(best, [0, 1])
            if np.mean(upper - lower) <= _GAP or self._pool >= (
                _POOL if has_rival else _LARGE_POOL
            ):
                return bool(np.mean(upper - lower) <= _GAP) or not has_rival
            self._pool *= 2

    def values(self, sets: Sequence[Set], tiles: Sequence[int]) -> np.ndarray:
        """Returns a row of draws of the gain for each set."""
        lower, upper = self._first_bounds(sets) if list(tiles) == [0] else self._bounds(sets, tiles)
        return np.where(upper == np.inf, lower, (lower + upper) / 2)

    def estimate(self, key: Array, members: Set, n: int) -> Estimate:
        """Estimates a set's gain afresh. The pool grows until its gap is below the error."""
        self._start(key, only_ranks=False)
        tiles = range(math.ceil(n / TILE))
        while True:
            lower, upper = self._bounds([members], tiles)
            excess = (upper - lower).mean() / (lower.std() / math.sqrt(lower.size) + 1e-4)
            if excess <= 1 or self._pool >= _LARGE_POOL:
                break
            self._pool = min(self._pool * 2 ** math.ceil(math.log2(min(excess, 8))), _LARGE_POOL)
        (middle,), (gap,), diagnostics = middle_of_bounds(lower, upper)
        model, design = self._candidates.experiment, self._candidates.design(members[0])
        diagnostics |= model_diagnostics(model, design, middle.mean(), middle.size)
        result = middle_estimate(middle, gap / 2, middle.size * self._pool * TILE, diagnostics)
        together, row = self._candidates.together(), self._candidates.row(members)
        return with_error_of_draws([result], together, row)[0]

    def _start(self, key: Array, only_ranks: bool) -> None:
        theta_key, self._noise_key = subkeys(key, range(2))
        self._tile = PriorTiles(theta_key, self._candidates.experiment, only_ranks)
        self._first = Cache(1)

    def _first_bounds(self, sets: Sequence[Set]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the bounds from tile 0, which both `serves` and the first round ask for."""
        return self._first.get((tuple(sets), self._pool), lambda: self._bounds(sets, [0]))

    def _bounds(self, sets: Sequence[Set], tiles: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        groups = [sets[i : i + SETS] for i in range(0, len(sets), SETS)]
        thetas = {i: self._tile(i) for i in range(min(tiles), max(tiles) + self._pool + 1)}

        def log_sums(item: tuple[int, Sequence[Set]]) -> np.ndarray:
            tile, rows = item[0], self._candidates.padded(item[1], SETS)
            parts = [
                np.asarray(
                    self._table(self._noise_key, np.uint32(tile), thetas[tile], thetas[i], rows)
                )
                for i in range(tile + 1, tile + 1 + self._pool)
            ]
            with np.errstate(invalid="ignore"):
                return np.logaddexp.reduce(np.array(parts, float)[:, : len(item[1])], 0)

        found = iter(on_all_cores(log_sums, [(tile, x) for tile in tiles for x in groups]))
        log_sum = np.concatenate([np.concatenate([next(found) for _ in groups]) for _ in tiles], 1)
        check_defined(sets, log_sum < np.inf)
        return pool_bounds(log_sum, self._pool * TILE)


class ImportanceEstimator:
    """The replicates of `eig` or of `utility`, with the default proposal."""

    def __init__(
        self,
        key: Array,
        candidates: Candidates,
        problem_at: Callable[[Array], Nested],
        is_fitted: bool,
    ) -> None:
        self._key, self._candidates, self._problem_at = key, candidates, problem_at
        self.is_fitted = is_fitted

        def tile(key: Array, index: Array, row: Array) -> Array:
            problem = dataclasses.replace(problem_at(row), _checks=None)
            keys = jax.random.split(jax.random.fold_in(key, index), TILE)
            return jax.vmap(lambda key: replicate(key, problem))(keys)

        self._like = key, np.uint32(0), candidates.row((0,))
        self._tile = Compiled.of(tile, *self._like)

    @staticmethod
    def of_gain(key: Array, candidates: Candidates) -> "ImportanceEstimator":
        """Returns the estimator of the information gain."""
        experiment = candidates.together()
        plan = planned(experiment, candidates.row((0,)), None, None, quiet=True)

        def problem_at(row: Array) -> Nested:
            return problem_of(experiment, row, plan, None, None)

        return ImportanceEstimator(key, candidates, problem_at, bool(plan.mixtures))

    def compile(self) -> None:
        """Compiles the estimator, so that no clock counts that."""
        self._tile.compile(*self._like)

    def values(self, sets: Sequence[Set], tiles: Sequence[int]) -> np.ndarray:
        """Returns a row of draws of the gain for each set."""
        items = [
            (np.uint32(tile), row)
            for row in self._candidates.padded(sets, len(sets))
            for tile in tiles
        ]
        found = on_all_cores(lambda item: np.asarray(self._tile(self._key, *item)), items)
        values = np.array(found, float).reshape(len(sets), -1)
        check_defined(sets, np.isfinite(values))
        return values

    def estimate(self, key: Array, members: Set, n: int) -> Estimate:
        """Estimates a set's worth from new draws."""
        row = jnp.asarray(self._candidates.row(members))
        result = estimate(key, self._problem_at(row), n)
        return checked(result, key, self._candidates.together(), row)


def _tiles(key: Array, experiment: Experiment, only_ranks: bool) -> Iterator[PyTree]:
    """Yields thetas without end, a tile at a time."""
    prior, size = experiment.prior, _TILES_DRAWN * TILE
    rng = generator(key)
    if not isinstance(prior, FittedPrior):
        one = functools.partial(parameters, experiment)
        draw = Compiled.of(lambda key, first: drawn(one, key, size, first), key, np.uint32(0))
        batches = (jax.device_get(draw(key, np.uint32(i))) for i in itertools.count(0, size))
    elif only_ranks and (count := count_of(prior.draws)) >= 2 * _POOL * TILE:
        # A posterior's own particles are enough for a ranking, and cost nothing.
        batches = (taken(prior.draws, rng.integers(count, size=size)) for _ in itertools.count())
    else:
        batches = (prior.fresh(rng) for _ in itertools.count())
    for batch in batches:
        for end in range(TILE, count_of(batch) + 1, TILE):
            yield taken(batch, slice(end - TILE, end))


def check_defined(sets: Sequence[Set], defined: np.ndarray) -> None:
    """Refuses the first set whose row has a draw that is not defined."""
    if not defined.all():
        raise ValueError(
            f"With the candidates {list(sets[int(defined.all(1).argmin())])}, log_likelihood gave "
            "NaN or called a simulated outcome impossible. Check it and any objective, or exclude "
            "those."
        )
