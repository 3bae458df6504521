"""A traced stage, as functions of a whole tile."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxnest._engine import threefry
from jaxnest._engine.cpu.fences import opaque_true, written
from jaxnest._engine.lanes import PerLane, dense
from jaxnest._engine.routes import lanewise, on_lanes, route_of
from jaxnest._engine.threefry import Words
from jaxnest._problem.coordinates import Coordinates, Quasi, Site
from jaxnest._tracing.rewriting import with_bits_given
from jaxnest._tracing.traced import Traced
from jaxnest._trees import PyTree

Mean = tuple[PyTree, PerLane]  # an inner mean, and the number of draws in it


class OnTiles(Protocol):
    """What a layer needs of its stage.

    A state is `(the program's arguments, the stage's own state, its Quasi)`.
    """

    def sample(self, keys: Words, parents: PyTree) -> PyTree:
        """Returns the states of a tile."""

    def values(self, states: PyTree, means: Sequence[Mean]) -> list[PyTree]:
        """Returns the value at each of the means, as plain arrays with the lanes last."""


class Function(NamedTuple):
    """A trace, and the places among the program's arguments of what it closes over."""

    traced: Traced
    places: tuple[int, ...]

    def constants(self, arguments: Sequence[PyTree]) -> list[PyTree]:
        """Returns the arguments that the function closes over."""
        return [arguments[i] for i in self.places]


class TiledStage(NamedTuple):
    """`OnTiles` inside a trace."""

    sampler: Function
    valuer: Function
    rehashes: bool
    coordinates: Coordinates | None  # None if its draws are all pseudo-random

    def sample(self, keys: Words, parents: PyTree) -> PyTree:
        arguments, *parent = parents
        sampler = TileSampler(self.sampler.traced, self.rehashes, self.coordinates)
        return arguments, *sampler(self.sampler.constants(arguments), keys, *parent)

    def values(self, states: PyTree, means: Sequence[Mean]) -> list[PyTree]:
        arguments, state, quasi = states
        valuer = TileValuer(self.valuer.traced, self.coordinates)
        return valuer(self.valuer.constants(arguments), state, quasi, means)


class TileSampler(NamedTuple):
    """A stage's `sample`, for a tile."""

    traced: Traced
    rehashes: bool
    coordinates: Coordinates | None

    def __call__(
        self, constants: PyTree, keys: Words, state: PyTree, quasi: Quasi
    ) -> tuple[PyTree, Quasi]:
        """Draws the nodes' own states from those of their parents."""
        keys = threefry.derive(keys, threefry.ZERO, threefry.ZERO) if self.rehashes else keys
        if self.coordinates is None:
            return on_lanes(self.traced, constants, PerLane(keys), state), Quasi()
        assert quasi.rest is not None
        bits, quasi = self.coordinates.take(quasi.rest, keys)
        traced, constants = _given(self.traced, constants, self.coordinates.draws.in_sample)
        return on_lanes(traced, constants, PerLane(keys), state, bits), quasi


class TileValuer(NamedTuple):
    """A stage's `value`, for a tile."""

    traced: Traced
    coordinates: Coordinates | None

    def __call__(
        self, constants: PyTree, state: PyTree, quasi: Quasi, means: Sequence[Mean]
    ) -> list[PyTree]:
        """Returns the value at each of the means."""
        sites = self.coordinates.draws.in_value if self.coordinates else ()
        traced, constants = _given(self.traced, constants, sites)
        bits, count = quasi.for_value, means[0][1].data
        # A function that is not ours to interpret may allow only one `vmap`.
        if len(means) == 1 or route_of(traced.primitives) != "interpreted":
            return [dense(on_lanes(traced, constants, state, *x, bits), count.size) for x in means]
        # Together, they share what depends on the state alone.
        stacked = written(opaque_true(count), jax.tree.map(lambda *x: jnp.stack(x), *means))
        at_each = jax.vmap(traced, (None, None, 0, 0, None))
        values = lanewise(at_each, constants, state, *stacked, bits)
        values = written(opaque_true(count), dense(values, count.size))
        return [jax.tree.map(lambda x, i=i: x[i], values) for i in range(len(means))]


def _given(traced: Traced, constants: PyTree, sites: Sequence[Site]) -> tuple[Traced, PyTree]:
    """Returns the function that takes the bits of these draws last, and its constants."""
    if not sites:
        return traced, constants
    traced, more = with_bits_given(traced, [site.place for site in sites])
    return traced, [*more, *constants]
