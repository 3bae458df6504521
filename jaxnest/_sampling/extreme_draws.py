"""What a run cannot see of the far ends of its uniform draws, measured by forcing them there.

Two things hide there. One is an event that the trace shows, but that is too rare for the run to
meet. The other is the error of float32's grid, where it adds up over many draws, or is averaged
with others before it reaches a replicate. Two short runs with one key, in which a few draws are
forced to two quantiles, give the size of either. They decide a verdict, and never an answer.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._cache import Cache
from jaxnest._problem.program import Program
from jaxnest._problem.tiled import Function
from jaxnest._reasons import Code, Reason, coarse_grid
from jaxnest._results import errors
from jaxnest._results.estimate import Estimate, with_diagnostics
from jaxnest._results.summary import on_host
from jaxnest._sampling import dispatch
from jaxnest._sampling.job import Job
from jaxnest._sampling.workload import Workload
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import Compiled
from jaxnest._tracing.rewriting import with_bits_given
from jaxnest._tracing.thresholds import Term, Threshold, ThresholdFinder, Uniforms, argument
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, is_concrete, namespace

_STEP = 2.0**-23  # of the grid of a float32 uniform
_CHANCES = 2.0 ** -np.arange(6, 23.1, 0.5)  # of the tails that are examined; others are not rare
_LEAST_EVENTS = 8  # that a run should expect; as many as must carry its variance
_TOLERATED = 0.5  # standard errors of bias, at which a 95% interval covers 92%
_SIZES, _SECONDS = (64, 2048), 0.02  # of a forced run: its replicates, and its modelled time
_OWN_KEYS = 2**31  # no stage folds so large a number into its key


def _bits(chance: Any, is_upper: Any) -> np.ndarray:
    """Returns the bits of the uniform draw that lies just inside a tail of this chance."""
    lower = (np.asarray(chance) * 2**32).astype(np.uint32) - np.uint32(1)
    return np.where(is_upper, ~lower, lower)


@dataclasses.dataclass(frozen=True, eq=False)
class RareEvent:
    """The elements of a draw that cross a threshold, with a small chance."""

    job: Job
    arguments: Sequence[Array]
    draw: Uniforms
    is_upper: bool
    chances: np.ndarray  # of each element
    repeats: float  # in one replicate

    @property
    def rate(self) -> float:
        """The mean number of these events in a replicate."""
        return float(self.repeats * self.chances.sum())

    @property
    def draws_needed(self) -> int:
        """The replicates that meet it often enough for their error to show it."""
        return math.ceil(_LEAST_EVENTS / self.rate)

    @functools.cached_property
    def effect(self) -> np.ndarray:
        """What one event adds to each component of a replicate, beyond a draw at the threshold."""
        outside, inside = _bits([1.5 * self.chances.max(), self.chances.min() / 2], self.is_upper)
        total = _forced_change(self.job, self.arguments, [self.draw], outside, inside)
        return np.abs(total) / (self.repeats * self.chances.size)

    def spoils(self, n: int, error: Any) -> Any:
        """Returns whether `n` replicates may lack so many of them that their error is too small."""
        if n >= self.draws_needed:
            return False
        lacking = min(n * self.rate, math.sqrt(n * self.rate))
        bias = (lacking * self.effect / n).astype(error.dtype)
        return ~(bias <= _TOLERATED * error).all()


def rare_events(job: Job, arguments: Sequence[Array]) -> list[RareEvent]:
    """Returns the events that the trace shows. A problem that holds a tracer shows none."""
    if not (is_concrete(arguments) and job.program.repeatable):
        return []
    events = []
    for found in _reading_of(job.program, tuple(map(_shape_of, arguments))).thresholds:
        crossed = np.asarray(found.crossed([arguments[i] for i in found.places]))
        repeats = found.turns * _nodes(job, found.draw.depth)
        for is_upper, table in enumerate(crossed):
            # An element crosses in a tail if it does so at the very end, and not at the start.
            # A kink at the grid's last point alone is a sampler's guard against log(0).
            is_rare = table[-2 if found.is_kink else -1] & ~table[0]
            chances = _CHANCES[table[:, is_rare].argmax(0)]
            events += [
                RareEvent(job, arguments, found.draw, bool(is_upper), alike, repeats)
                for decade in np.unique(np.floor(np.log10(chances)))
                for alike in [chances[np.floor(np.log10(chances)) == decade]]
            ]
    return events


def may_hide_an_error(job: Job, arguments: Sequence[Array], n: int) -> bool:
    """Returns whether `n` replicates call for forced runs."""
    is_short = any(n < x.draws_needed for x in rare_events(job, arguments))
    return is_short or _may_exhaust_grid(job, arguments, n)


def with_extreme_draws(result: Estimate, job: Job, arguments: Sequence[Array], n: int) -> Estimate:
    """Flags a result of `n` replicates whose error leaves out a rare event, or the grid."""
    assert result._summary is not None
    if not may_hide_an_error(job, arguments, n):
        return result
    summary, dtype = on_host(result._summary), job.program.layout.dtype
    error = errors.standard_error(summary, float(np.finfo(dtype).eps))
    found: dict[Reason, ArrayLike] = {}
    for event in rare_events(job, arguments):
        if n < event.draws_needed:
            why = _unmet(event, n)
            found[why] = found.get(why, False) | event.spoils(n, error)
    if namespace(summary) is np and _may_exhaust_grid(job, arguments, n):
        draws = _float32_draws(job, arguments)
        if (_STEP * errors.reach(summary) * _count(job, draws) > error).any():
            # The grid holds the left end of each step, which shifts a mean by half a step times
            # the change from end to end, and a steep end adds a little.
            ends = _forced_change(job, arguments, draws, *_bits(_STEP, [False, True]))
            why = coarse_grid("The mean may be off by more than its standard error.", np.float32)
            found[why] = (0.7 * _STEP * np.abs(ends) > error).any()
    return with_diagnostics(result, found)


def _unmet(event: RareEvent, n: int) -> Reason:
    chance = event.chances.max()
    return Reason(
        Code.rare_event,
        f"A draw of stage {event.draw.depth} crosses a threshold with a chance of "
        f"{'at most' if chance == _STEP else 'about'} {chance:.1g}, which moves the value. "
        f"{n:,} draws are too few to meet that often enough.",
        f"Use at least {2 ** math.ceil(math.log2(event.draws_needed)):,}, or importance sampling.",
    )


def _nodes(job: Job, depth: int) -> float:
    """Returns the mean number of nodes of a depth in one replicate."""
    return math.prod(job.scheme.mean_children[:depth])


def _count(job: Job, draws: Sequence[Uniforms]) -> float:
    """Returns the mean number of these uniform numbers in one replicate."""
    return sum(x.size * _nodes(job, x.depth) for x in draws)


def _float32_draws(job: Job, arguments: Sequence[Array]) -> list[Uniforms]:
    reading = _reading_of(job.program, tuple(map(_shape_of, arguments)))
    return [x for x in reading.draws if x.width == 32]


def _may_exhaust_grid(job: Job, arguments: Sequence[Array], n: int) -> bool:
    """Returns whether a run draws about as many uniform numbers as the grid has points."""
    if not (is_concrete(arguments) and job.program.repeatable):
        return False
    count = _count(job, _float32_draws(job, arguments))
    return count > 1 and n * count * _STEP >= 1


def _forced_change(
    job: Job, arguments: Sequence[Array], draws: Sequence[Uniforms], old: Any, new: Any
) -> np.ndarray:
    """Returns how the mean changes if one uniform number has `new` bits for `old`, summed over all.

    Each is forced with a small chance, so that few replicates have two.
    """
    count = _count(job, draws)
    chance = 1 if count == 1 else 1 / (4 * count)
    coin = np.uint32(chance * (2**32 - 1))
    n = 2 ** int(np.log2(np.clip(_SECONDS / Workload.of(job).seconds(job), *_SIZES)))
    with jax.core.eval_context():
        program, constants = _forcing(job.program, draws, len(arguments))
        each: Any = [[*arguments, np.array([x, coin], np.uint32), *constants] for x in (old, new)]
        before, after = dispatch.means(Job(program, job.scheme), fixed_key(0x3C6EF372), each, n)
    return (after - before) / chance  # type: ignore[no-any-return]


def _forcing(program: Program, draws: Sequence[Uniforms], size: int) -> tuple[Program, list[Any]]:
    """Returns the program with more arguments: the forced bits and their chance, then constants."""
    samples, constants = list(program.samples), list[Any]()
    for depth in sorted({x.depth for x in draws}):
        (traced, places), own = samples[depth], [x.place for x in draws if x.depth == depth]
        given, more = with_bits_given(traced, own)
        kinds: list[Any] = [var.aval for var in given.jaxpr.invars]
        forced = functools.partial(_forced, given, more, len(places), kinds[-len(own) :])
        setting = jax.ShapeDtypeStruct((2,), np.uint32)
        traced, closed_over = trace(forced, setting, *kinds[len(more) : -len(own)])
        first = size + 1 + len(constants)
        samples[depth] = Function(traced, (*range(first, first + len(closed_over)), size, *places))
        constants += closed_over
    return dataclasses.replace(program, samples=tuple(samples)), constants


def _forced(
    given: Any, more: list[Any], key_place: int, kinds: list[Any], setting: Array, *inputs: Array
) -> PyTree:
    def mixed(number: int, like: Any) -> Array:
        keys = jax.random.split(
            jax.random.fold_in(inputs[key_place], np.uint32(_OWN_KEYS + number))
        )
        is_forced = jax.random.bits(keys[0], like.shape, np.uint32) <= setting[1]
        forced = setting[0].astype(like.dtype) << (8 * like.dtype.itemsize - 32)
        return jnp.where(is_forced, forced, jax.random.bits(keys[1], like.shape, like.dtype))

    return given(more, *inputs, *(mixed(*x) for x in enumerate(kinds)))


class _Crossings(NamedTuple):
    """A threshold, ready to be evaluated."""

    draw: Uniforms
    turns: int
    is_kink: bool
    crossed: Compiled  # (2, chances, elements): where its outcome in a tail is not the median's
    places: list[int]  # of the arguments that it takes


class _TracedDraws(NamedTuple):
    draws: list[Uniforms]
    thresholds: list[_Crossings]


def _shape_of(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)


@Cache(64)
def _reading_of(program: Program, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> _TracedDraws:
    finder = ThresholdFinder()
    state: list[Term | None] = [argument(i) for i in program.init]
    for depth, (sample, value) in enumerate(zip(program.samples, program.values, strict=True)):
        state = finder.read(
            sample.traced.jaxpr, [*map(argument, sample.places), None, *state], depth
        )
        known = [*map(argument, value.places), *state]
        finder.read(
            value.traced.jaxpr,
            [*known, *[None] * (len(value.traced.jaxpr.invars) - len(known))],
            None,
        )
    return _TracedDraws(finder.draws, [_crossings(x, shapes) for x in finder.thresholds])


def _crossings(threshold: Threshold, shapes: Sequence[jax.ShapeDtypeStruct]) -> _Crossings:
    outcome, places = threshold.outcome, sorted(threshold.outcome.places)

    def crossed(arrays: list[Array]) -> Array:
        def at(bits: Any) -> Array:
            return outcome.evaluated(dict(zip(places, arrays, strict=True)), bits, {}).ravel()

        table = jax.vmap(at)(np.append(np.uint32(2**31), _bits(_CHANCES, [[False], [True]])))
        return (table[1:] != table[:1]).reshape(2, len(_CHANCES), -1)

    assert outcome.draw is not None
    with jax.core.eval_context():
        function = Compiled.of(crossed, [shapes[i] for i in places], runs_for="a moment")
    return _Crossings(outcome.draw, threshold.turns, threshold.is_kink, function, places)
