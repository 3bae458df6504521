"""The law of a subject's random effects, in coordinates that have no bounds."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._checks import check_scalar
from jaxnest._inference.batching import each
from jaxnest._inference.model import PlainPrior
from jaxnest._inference.transforms.bijector import Bijector, Kind
from jaxnest._inference.transforms.support import bijector_of
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._tracing.thresholds import unexamined_at_least
from jaxnest._trees import (
    PyTree,
    as_arrays,
    as_constant,
    as_float,
    flattened,
    is_concrete,
    size_of,
    unflattened,
)

MAX_EFFECTS = 16  # numbers for one subject; a lattice of a few hundred points serves no more
# Those that show the support, once, and those that give a rough scale for each theta.
_DRAWS, _FEW_DRAWS = 4096, 32
_MARGIN = 5.0  # nats below the least density of those draws, beyond which the model may fail
_DEPTH = 12.0  # nats below a subject's own density, down to which a solver is asked even so


@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """`individual` and `log_individual` of `Experiment.population`, and what their draws show."""

    individual: Callable[[Array, PyTree], PyTree]
    log_individual: Callable[[PyTree, PyTree], Array]
    like: PyTree = None
    bijector: Bijector = None  # type: ignore[assignment]
    has_edge: bool = False  # whether the support ends somewhere within the coordinates
    floor: float = -np.inf  # a log density of the coordinates, well below that of any draw

    @staticmethod
    @ordinary_settings
    def of(
        prior: Callable[[Array], PyTree],
        individual: Callable[[Array, PyTree], PyTree],
        log_individual: Callable[[PyTree, PyTree], Array],
    ) -> "Effects":
        """Finds the coordinates from draws of theta and the effects together."""
        law, keys = Effects(individual, log_individual), jax.random.split(fixed_key(), _DRAWS)

        def draw(key: Array) -> tuple[PyTree, PyTree]:
            key, own_key = jax.random.split(key)
            theta = as_arrays("The result of prior", prior(key))
            check_draws_from_key("individual", individual, own_key, theta)
            return theta, law.draw(own_key, theta)

        theta, like = jax.eval_shape(draw, fixed_key())
        if not 1 <= size_of(like) <= MAX_EFFECTS:
            raise ValueError(
                f"individual must return from 1 to {MAX_EFFECTS} numbers, got {size_of(like):,}. "
                "Integrate the others out in log_likelihood."
            )
        draws = compiled(lambda x: each(lambda k: flattened(draw(k)), x), keys, runs_for="a moment")
        if not is_concrete(draws):
            raise TypeError(
                "Build a population outside jit, vmap and grad. Its design may be traced."
            )
        if not np.isfinite(draws := np.asarray(draws)).all():
            raise ValueError("prior or individual gave NaN or infinity. Make their draws finite.")
        pair = PlainPrior(draw, lambda x: law.log_density(x[1], x[0]))
        both = bijector_of(pair, draws, np.arange(draws.shape[1]), is_exact=True)
        first = size_of(theta)
        bijector = _without_asinh(Bijector(*(x[first:] for x in dataclasses.astuple(both))))
        if (bijector.discrete | bijector.has(Kind.TIED)).any():
            raise ValueError(
                "The effects that individual returns must be continuous, and none may be fixed by "
                "the others. Sum over a discrete effect inside log_likelihood."
            )
        law = dataclasses.replace(law, like=like, bijector=bijector)

        def here_and_nearby(flat: Array, key: Array) -> Array:
            near, effects = unflattened(flat, (theta, like))
            z = law.coordinates(effects)
            moved = z + jax.random.normal(key, z.shape, z.dtype) / 2
            return jnp.stack([law.at(x, near)[1] for x in (z, moved)])

        found = compiled(lambda *x: each(here_and_nearby, *x), draws, keys, runs_for="a moment")
        here, nearby = np.asarray(found).T
        if (inside := here > -np.inf).mean() < 0.99:
            raise ValueError(
                "log_individual is NaN or -inf at effects that individual draws. The two must "
                "describe the same law."
            )
        has_edge = bool((inside & ~(nearby > -np.inf)).sum() > 4)
        # A whole number, so that a checkpoint finds the same one on a device that rounds otherwise.
        floor = float(np.floor(here[inside].min())) - _MARGIN
        return dataclasses.replace(law, has_edge=has_edge, floor=floor)

    @property
    def size(self) -> int:
        """How many numbers a subject has."""
        return size_of(self.like)

    def draw(self, key: Array, theta: PyTree) -> PyTree:
        """Returns a subject's effects, checked."""
        return as_arrays("The result of individual", self.individual(key, theta))

    def log_density(self, effects: PyTree, theta: PyTree) -> Array:
        """Returns `log_individual`, checked to be a scalar."""
        value = self.log_individual(effects, theta)
        check_scalar("log_individual", value, "Sum it over the effects.")
        return as_float(value)

    def is_likely(self, log_density: Array) -> Array:
        """Returns whether a log density of the coordinates is above the floor."""
        return unexamined_at_least(log_density, as_constant(self.floor))

    def is_solved(self, own: Array, theta: PyTree) -> Callable[[Array], Array]:
        """Returns the test of whether a solver is asked at some coordinates, for a subject's own.

        Far beyond any drawn effects a solver may raise, or hold up all the others in its batch.
        """
        floor = jnp.fmin(as_constant(self.floor), self.at(own, theta)[1] - _DEPTH)
        return lambda z: self.at(z, theta)[1] > floor

    def coordinates(self, effects: PyTree) -> Array:
        """Returns the coordinates of some effects."""
        return self.bijector.encode(flattened(effects))[0]

    def moments(self, theta: PyTree) -> tuple[Array, Array]:
        """Returns roughly the mean and the standard deviation of each coordinate, given theta."""
        keys = jax.random.split(fixed_key(), _FEW_DRAWS)
        found = jax.vmap(lambda key: self.coordinates(self.draw(key, theta)))(keys)
        return found.mean(0), jnp.where(found.std(0) > 0, found.std(0), 1)

    def at(self, z: Array, theta: PyTree) -> tuple[PyTree, Array]:
        """Returns the effects at some coordinates, and the log density of those coordinates."""
        flat, inside = self.bijector.decode(z)
        effects = unflattened(flat, self.like)
        log_density = self.log_density(effects, theta) - self.bijector.encode(flat)[1].sum()
        return effects, jnp.where(inside.all(), log_density, -np.inf)


def _without_asinh(bijector: Bijector) -> Bijector:
    """Undoes the map for heavy tails. An unknown variance gives those, but not given theta."""
    heavy = bijector.has(Kind.HEAVY)
    return dataclasses.replace(
        bijector,
        kind=np.where(heavy, Kind.PLAIN, bijector.kind),
        centre=np.where(heavy, bijector.low, bijector.centre),
        spread=np.where(heavy, bijector.high, bijector.spread),
    )
