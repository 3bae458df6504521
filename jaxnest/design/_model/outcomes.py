"""Refuses an observed outcome that the simulator cannot give.

A likelihood often accepts more than its simulator returns. `y log p + (1 - y) log(1 - p)` takes a
2, and JAX clamps an index that is out of range. Two tests find such an outcome, and neither refuses
one for being rare:

- The simulator's trace proves a range for each array of the outcome.
- Where outcomes are whole numbers, the likelihood says how often each value should occur among
  simulated ones. A value that should occur dozens of times, and never does, is impossible.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxnest._inference.batching import THRESHOLD, each
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import Compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.ranges import Range, ranges_of
from jaxnest._trees import (
    Numbers,
    PyTree,
    flattened,
    is_float,
    namespace,
    size_of,
    stacked,
    unflattened,
)

_DRAWS, _MAX_NUMBERS = 4096, 2**22  # simulated outcomes, and the most numbers in them
_EXPECTED = 24.0  # occurrences; a possible value then fails to occur once in 10^10 tests
_LEFT_OUT = 20.0  # the most that a term such as 1 / y! changes from a common value to the next
_MAX_TESTED, _MAX_NEIGHBOURS = 8, 6  # numbers of one outcome, and other values for each
_CODING = "Code it as simulate does, such as 0 and 1 rather than 1 and 2."


class PredictiveCheck(NamedTuple):
    """How an outcome compares with simulated ones, in log-likelihood at the same thetas."""

    deficit: float = 0.0  # how far it lies below their mean
    variance: float = 0.0  # theirs
    is_rounded: bool = False  # whether floats are too coarse for the outcome's noise


class Outcomes:
    """The checks for one round's frozen functions, which take the design's numbers."""

    def __init__(self, simulate: Frozen, log_likelihood: Frozen | None) -> None:
        self._simulate, self._log_likelihood = simulate, log_likelihood
        self._like = simulate.traced.result
        size = size_of(self._like)
        self.draws = int(np.clip(_MAX_NUMBERS // max(size, 1), 64, _DRAWS))
        self._compiled: Compiled | None = None

    def ranges(self, design: PyTree = None) -> list[Range]:
        """Returns the proven range of each array of the outcome, at this design or at any."""
        jaxpr, given = self._simulate.traced.jaxpr, list(map(Range.of, jax.tree.leaves(design)))
        constants = list(map(Range.of, self._simulate.constants))
        unknown = [Range()] * (len(jaxpr.invars) - len(constants) - len(given))
        return ranges_of(jaxpr, [*constants, *unknown, *given])

    def check_range(self, name: str, y: PyTree, design: PyTree) -> None:
        """Refuses an outcome that is outside its proven range."""
        for x, allowed in zip(jax.tree.leaves(y), self.ranges(design), strict=True):
            if not np.iscomplexobj(x) and (outside := allowed.excludes(np.asarray(x, float))).any():
                raise out_of_range(name, np.asarray(x)[outside][0], allowed)

    def compared(self, name: str, y: PyTree, thetas: PyTree, design: PyTree) -> PredictiveCheck:
        """Compares an outcome with those of `draws` thetas, and refuses it if it is impossible."""
        if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(self._like)):
            return PredictiveCheck()
        given = np.concatenate([np.ravel(x) for x in jax.tree.leaves(y)], dtype=np.float64)

        def replaced(mask: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
            return self._replicates(thetas, design, mask, values.astype(jnp.result_type(float)))

        drawn, own, observed, rounding = replaced(np.ones(given.size, bool), given)
        is_whole = ((drawn == np.round(drawn)) & (np.abs(drawn) < 2**24)).all(0)
        is_whole &= (given == np.round(given)) | (np.ptp(drawn, axis=0) > 0)
        unseen = is_whole & (drawn != given[None]).all(0)

        if unseen.any() and not np.isfinite(observed).any():
            raise ValueError(
                f"{name} holds {given[unseen][0]:g}, which simulate cannot give: log_likelihood "
                f"calls it impossible for all of {self.draws:,} thetas. {_CODING}"
            )

        def log_ratio(place: int, value: float, others: ArrayLike = False) -> np.ndarray:
            is_here = np.arange(given.size) == place
            with np.errstate(invalid="ignore"):
                found = replaced(is_here | others, np.where(is_here, value, given))[2] - own
            return np.nan_to_num(found, nan=-np.inf)

        for place in np.flatnonzero(unseen)[:_MAX_TESTED]:
            # Numbers may be tied, as in a one-hot code. So all the unseen ones change together too.
            ratio = np.minimum(*(log_ratio(place, given[place], x) for x in (False, unseen)))
            if _is_missing(
                drawn[:, place], given[place], ratio, functools.partial(log_ratio, place)
            ):
                values = np.unique(drawn[:, place])
                raise ValueError(
                    f"{name} holds {given[place]:g}, which simulate cannot give: it gave only "
                    f"values from {values[0]:g} to {values[-1]:g}, and never that one, although "
                    f"log_likelihood calls it likely. {_CODING}"
                )
        if not (usable := np.isfinite(own) & np.isfinite(observed)).any():
            return PredictiveCheck()
        deficit, variance = np.mean(own[usable] - observed[usable]), np.var(own[usable])
        return PredictiveCheck(float(deficit), float(variance), bool(is_rounded(rounding)))

    def _replicates(self, *args: PyTree) -> list[np.ndarray]:
        """Simulates and scores outcomes.

        Small constants are arguments, so a new noise level compiles nothing.
        """
        assert self._log_likelihood is not None
        if self._compiled is None:
            simulate, first = self._simulate.parametrised()
            log_likelihood, second = self._log_likelihood.parametrised()
            kernel = functools.partial(_replicates, simulate, log_likelihood, self.draws)
            self._constants = first, second
            self._compiled = Compiled.of(kernel, self._constants, *args, runs_for="a moment")
        return [np.asarray(x, np.float64) for x in self._compiled(self._constants, *args)]


def _replicates(
    simulate: Frozen,
    log_likelihood: Frozen,
    draws: int,
    constants: PyTree,
    thetas: PyTree,
    design: PyTree,
    mask: Array,
    values: Array,
) -> list[Array]:
    """Simulates flat outcomes, with their log likelihoods as they are and with `values`.

    It also returns how much a change of one float alters a log likelihood.
    """

    def one(key: Array, theta: PyTree) -> list[Array]:
        y = simulate(constants[0], key, theta, design)
        changed = unflattened(jnp.where(mask, values, flattened(y)), y)
        trials = stacked([y, changed, *next_floats(y)])
        found = jax.vmap(lambda y: log_likelihood(constants[1], y, theta, design))(trials)
        return [flattened(y), found[0], found[1], found[3] - found[2]]

    return each(one, jax.random.split(fixed_key(0xA54FF53A), draws), thetas)


def out_of_range(name: str, value: ArrayLike, allowed: Range) -> ValueError:
    """Returns the error for a number of an outcome."""
    return ValueError(
        f"{name} holds {value:g}, which simulate cannot give: it gives {allowed}. {_CODING}"
    )


def next_floats(y: PyTree) -> tuple[PyTree, PyTree]:
    """Returns the outcome with each float moved to the next one, and to the one after that.

    The first step leaves an atom, such as a censored value. The second measures the rounding.
    """
    once = jax.tree.map(_next_float, y)
    return once, jax.tree.map(_next_float, once)


def is_rounded(changes: Numbers) -> Numbers:
    """Returns whether the noise spans under about 4 floats, from the effect of one float."""
    xp = namespace(changes)
    return (xp.isfinite(changes) & (xp.abs(changes) > 0.25)).mean() > 0.3


def _next_float(x: Array) -> Array:
    is_real = is_float(x) and not jnp.iscomplexobj(x)
    return jnp.nextafter(x, jnp.full_like(x, np.inf)) if is_real else x


def _is_missing(
    drawn: np.ndarray, value: float, log_ratio: np.ndarray, ratio_at: Callable[..., np.ndarray]
) -> bool:
    """Returns whether a value that was never drawn should have been, by the likelihood.

    Among the draws of the commonest value, the likelihood ratios of another add up to its expected
    count. That needs a likelihood with all its terms in `y`, so the values that did occur must
    have the counts that it predicts. If they do not, only a sharp edge is evidence: the nearest
    value is very common, and the likelihood says that this one is about as likely.
    """
    values, counts = np.unique(drawn, return_counts=True)
    common, nearest = values[counts.argmax()], values[np.abs(values - value).argmin()]
    expected = np.exp(np.minimum(log_ratio, 0))
    if expected[drawn == nearest].sum() > _EXPECTED * _LEFT_OUT:
        return True
    if expected[drawn == common].sum() < _EXPECTED:
        return False
    others, back = values[values != common], ratio_at(common)
    for other in others[np.argsort(np.abs(others - value))][:_MAX_NEIGHBOURS]:
        # The flows each way of a Barker step, which are equal in the mean.
        flows = ratio_at(other)[drawn == common], back[drawn == other]
        there, again = (special.expit(x).sum() for x in flows)
        if abs(there - again) > THRESHOLD * np.sqrt(there + again + 1):
            return False
    return True
