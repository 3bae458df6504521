"""The thetas of a pool."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxnest._inference.batching import drawn
from jaxnest._inference.model import FittedPrior, parameters
from jaxnest._toolkit import generator
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, taken
from jaxnest.design._choosing.candidates import TILE
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.stacks import count_of

_TILES_DRAWN = 8  # in one call
_ENOUGH_PARTICLES = 4096  # with fewer, a pool would often hold an outcome's own theta again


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

    def concatenated(self, indices: range) -> PyTree:
        """Returns the thetas of some tiles, as one stack."""
        return jax.tree.map(lambda *x: np.concatenate(x), *self(indices))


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
    if only_ranks and (count := count_of(prior.draws)) >= _ENOUGH_PARTICLES:
        # A posterior's own particles are enough for a ranking, and cost nothing.
        return lambda _: [taken(prior.draws, rng.integers(count, size=size))]
    return lambda _: [prior.fresh(rng)]
