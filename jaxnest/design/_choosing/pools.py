"""Two estimators of the gain of a set of candidates. All sets get the same thetas and noise."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._cache import Cache
from jaxnest._inference.batching import TileCalls, drawn
from jaxnest._inference.model import FittedPrior, log_likelihood, outcome, parameters
from jaxnest._toolkit import Estimate, Nested, estimate, generator, replicate, subkeys
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, taken
from jaxnest.design._estimators.shared import count_of
from jaxnest.design._gain.checks import model_diagnostics
from jaxnest.design._gain.contrastive import middle_estimate, middle_of_bounds, pool_bounds
from jaxnest.design._gain.problems import checked, planned, problem_of, with_error_of_draws
from jaxnest.design._model.experiment import Composite, Experiment

# These values are empirical. `benchmarks/adaptive.py` measures their effect.
TILE = 256  # outcomes, and thetas of a pool, in one call
Set = tuple[int, ...]

SETS = 32  # in one call
_TILES_DRAWN = 8  # of thetas, in one call
_MAX_TABLES = 2**12  # of a tile against a tile, whose results are held at once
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
        self._supply, self._thetas = _batches(key, experiment, only_ranks), list[PyTree]()

    def __call__(self, indices: range) -> list[PyTree]:
        while (missing := indices.stop - len(self._thetas)) > 0:
            for batch in self._supply(missing):
                ends = range(TILE, count_of(batch) + 1, TILE)
                self._thetas += [taken(batch, slice(end - TILE, end)) for end in ends]
        return self._thetas[indices.start : indices.stop]


class PooledEstimator:
    """Weighs each outcome against a pool of prior draws. It is quick to compile, for a few nats.

    A tile's pool is the thetas of the tiles that follow it. A value is the middle of two bounds.
    """

    def __init__(self, key: Array, candidates: Candidates) -> None:
        self._candidates, self._pool = candidates, 1
        self._start(key, only_ranks=True)

        def table(key: Array, item: tuple[Array, PyTree, PyTree, Array]) -> Array:
            tile, thetas, pool, rows = item

            def one(index: Array, sums: Array) -> Array:
                table = candidates.log_ratios(
                    jax.random.fold_in(key, tile), rows[index], thetas, pool
                )
                return sums.at[index].set(jax.nn.logsumexp(table, 0))

            return lax.fori_loop(0, (rows[:, 0] >= 0).sum(), one, jnp.zeros((SETS, TILE)))

        like = np.uint32(0), *self._tiles(range(2)), candidates.padded([], SETS)
        self._table = TileCalls(table, key, like).compile()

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
        self._tiles = PriorTiles(theta_key, self._candidates.experiment, only_ranks)
        self._first = Cache(1)

    def _first_bounds(self, sets: Sequence[Set]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the bounds from tile 0, which both `serves` and the first round ask for."""
        return self._first.get((tuple(sets), self._pool), lambda: self._bounds(sets, [0]))

    def _bounds(self, sets: Sequence[Set], tiles: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        groups = [sets[i : i + SETS] for i in range(0, len(sets), SETS)]
        thetas = self._tiles(range(max(tiles) + self._pool + 1))
        blocks = [(tile, self._candidates.padded(x, SETS)) for tile in tiles for x in groups]
        sums, step = list[np.ndarray](), _MAX_TABLES // self._pool
        for start in range(0, len(blocks), step):
            items = [
                (np.uint32(tile), thetas[tile], thetas[tile + 1 + i], rows)
                for tile, rows in blocks[start : start + step]
                for i in range(self._pool)
            ]
            tables = np.array([x[: len(sets)] for x in self._table(self._noise_key, items)], float)
            with np.errstate(invalid="ignore"):
                sums += [np.logaddexp.reduce(x) for x in np.split(tables, len(items) // self._pool)]
        by_tile = np.reshape(sums, (len(tiles), -1, TILE))[:, : len(sets)]
        log_sum = np.concatenate(list(by_tile), 1)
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

        def tile(key: Array, item: tuple[Array, Array]) -> Array:
            index, row = item
            problem = dataclasses.replace(problem_at(row), _checks=None)
            keys = jax.random.split(jax.random.fold_in(key, index), TILE)
            return jax.vmap(lambda key: replicate(key, problem))(keys)

        self._tile = TileCalls(tile, key, (np.uint32(0), candidates.row((0,))))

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
        self._tile.compile()

    def values(self, sets: Sequence[Set], tiles: Sequence[int]) -> np.ndarray:
        """Returns a row of draws of the gain for each set."""
        items = [
            (np.uint32(tile), row)
            for row in self._candidates.padded(sets, len(sets))
            for tile in tiles
        ]
        values = np.array(self._tile(self._key, items), float).reshape(len(sets), -1)
        check_defined(sets, np.isfinite(values))
        return values

    def estimate(self, key: Array, members: Set, n: int) -> Estimate:
        """Estimates a set's worth from new draws."""
        row = jnp.asarray(self._candidates.row(members))
        result = estimate(key, self._problem_at(row), n)
        return checked(result, key, self._candidates.together(), row)


def _batches(key: Array, experiment: Experiment, only_ranks: bool) -> Callable[[int], list[PyTree]]:
    """Returns a function that draws the next batches of thetas, towards a number of tiles."""
    prior, size = experiment.prior, _TILES_DRAWN * TILE
    rng = generator(key)
    if not isinstance(prior, FittedPrior):
        one = functools.partial(parameters, experiment)
        draw = Compiled.of(lambda key, first: drawn(one, key, size, first), key, np.uint32(0))
        firsts = map(np.uint32, itertools.count(0, size))
        return lambda tiles: jax.device_get(
            [draw(key, next(firsts)) for _ in range(0, tiles, _TILES_DRAWN)]
        )
    if only_ranks and (count := count_of(prior.draws)) >= 2 * _POOL * TILE:
        # A posterior's own particles are enough for a ranking, and cost nothing.
        return lambda _: [taken(prior.draws, rng.integers(count, size=size))]
    return lambda _: [prior.fresh(rng)]


def check_defined(sets: Sequence[Set], defined: np.ndarray) -> None:
    """Refuses the first set whose row has a draw that is not defined."""
    if not defined.all():
        raise ValueError(
            f"With the candidates {list(sets[int(defined.all(1).argmin())])}, log_likelihood gave "
            "NaN or called a simulated outcome impossible. Check it and any objective, or exclude "
            "those."
        )
