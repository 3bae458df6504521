"""Finds how far the prior reaches beyond its draws, by asking `log_prior`.

Draws show where the prior has its mass, but data can lead far into its tails. So each number of
theta is moved out past its least and its largest draw, and the bijector must hold every value
at which `log_prior` is still finite.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxnest._inference.batching import each
from jaxnest._inference.model import Prior, log_prior, theta_shapes
from jaxnest._inference.transforms.bijector import MAX_WHOLE, Bijector, Kind
from jaxnest._reasons import out_of_precision
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import flattened, unflattened

# Thresholds that were set by trial, on the models of `tests/design/test_update_support.py`.
_STARTS = 8  # draws that are moved, for each end of each number
_WHOLE_STEPS = np.concatenate([np.arange(1, 32), 2.0 ** np.arange(5, 25)])
_STEPS = np.geomspace(1e-5, 1e5, len(_WHOLE_STEPS))  # of the range of the draws
_UNSEEN = 20.0  # expected draws, up to which a value may have been missed by chance
_LEAST_FLOATS = 64  # in a standard deviation of the prior


def bijector_of(
    model: Prior, draws: np.ndarray, order: np.ndarray, *, is_exact: bool = False
) -> Bijector:
    """Fits a bijector to draws of the prior, over the support that `log_prior` shows.

    A proposal may miss a sliver of the support, since it is mixed with the prior. A bijector
    that `is_exact` may not. It has no ends but 0 and 1, and leaves the rest to `log_prior`.
    """
    check_resolved(draws, draws.dtype)
    bijector, size = Bijector.of(draws, order), np.abs(draws).max(0)
    if model.log_prior is None:
        return bijector
    is_whole_constant = bijector.constant & (draws[0] == np.round(draws[0])) & (size <= MAX_WHOLE)
    is_whole = bijector.has(Kind.WHOLE) | is_whole_constant
    is_bounded = bijector.has(Kind.ABOVE, Kind.BELOW, Kind.BETWEEN)
    places = np.flatnonzero(is_bounded | is_whole | bijector.constant)
    if not places.size:
        return bijector
    ends = np.stack([draws.min(0), draws.max(0)]).astype(np.float64)
    sides = [(place, side) for place in places for side in (0, 1)]
    points = np.stack([_points(bijector, draws, int(j), side, is_whole[j]) for j, side in sides])
    for (place, side), moved, log_p in zip(sides, points, _log_priors(model, points), strict=True):
        values, end = moved[0, 1:, place], ends[side, place]
        with np.errstate(invalid="ignore"):
            log_ratio = np.nan_to_num(log_p[:, 1:] - log_p[:, :1], nan=-np.inf, neginf=-np.inf)
        if is_whole[place]:
            count = (draws[:, place] == end).sum()
            is_open = is_exact and not bijector.constant[place]
            log_counts = special.logsumexp(log_ratio, 0) + math.log(count / _STARTS)
            ends[side, place] = _whole_end(end, values, log_counts, math.log(count), is_open)
        elif bijector.constant[place]:
            if -np.inf < log_ratio[0, 0] < -0.1:  # a density, whose draws all round to one float
                raise ValueError(out_of_precision("The prior", draws.dtype))
        elif (is_inside := (log_ratio > -np.inf).any(0)).any():
            ends[side, place] = values[is_inside][-1]
    if is_exact:
        low, high = ends
        ends[0] = np.where(is_whole, low, np.select([low >= 1, low >= 0], [1, 0], -np.inf))
        ends[1] = np.where(is_whole, high, np.select([high <= 0, high <= 1], [0, 1], np.inf))
    return bijector.covering(draws, ends[0], ends[1], is_whole)


def check_resolved(draws: np.ndarray, dtype: np.dtype) -> None:
    """Refuses flat draws of a prior if a number of theirs varies by only a few floats."""
    spread, size = draws.std(0, np.float64) * np.ptp(draws, 0).astype(bool), np.abs(draws).max(0)
    if ((spread > 0) & (spread < _LEAST_FLOATS * np.spacing(size.astype(dtype)))).any():
        raise ValueError(out_of_precision("The prior", dtype))


def _points(
    bijector: Bijector, draws: np.ndarray, place: int, side: int, is_whole: bool
) -> np.ndarray:
    """Returns outermost draws and steps beyond them, in the shape `(starts, 1 + steps, size)`."""
    column, sign = draws[:, place], 2 * side - 1
    starts = draws[np.argsort(-sign * column, stable=True)[:_STARTS]].astype(np.float64)
    end = starts[0, place]
    if is_whole:
        steps = _WHOLE_STEPS
    else:
        steps = np.maximum(_STEPS * np.ptp(column), np.spacing(np.abs(column).max()))
    values = np.concatenate([[end], end + sign * steps])
    direction = bijector.ties[:, place] + (np.arange(draws.shape[1]) == place)
    moves = values[None] - starts[:, place, None]
    return (starts[:, None] + moves[..., None] * direction[None, None]).astype(draws.dtype)


def _log_priors(model: Prior, points: np.ndarray) -> np.ndarray:
    """Evaluates `log_prior` at flat thetas.

    It is -inf for numbers that theta's types cannot hold.
    """
    like = theta_shapes(model)

    def one(x: Array) -> Array:
        theta = unflattened(x, like)
        return jnp.where((flattened(theta) == x).all(), log_prior(model, theta), -np.inf)

    rows = points.reshape(-1, points.shape[-1])
    found = np.asarray(compiled(lambda x: each(one, x), rows, runs_for="a moment"), np.float64)
    return np.where(np.isfinite(found), found, -np.inf).reshape(points.shape[:-1])


def _whole_end(
    end: float, values: np.ndarray, log_counts: np.ndarray, log_count: float, is_open: bool
) -> float:
    """Finds the end of a whole number's support, from the draws that are expected beyond it.

    A `log_prior` that indexes a table, or that treats every number but 0 as true, is finite at
    values that the prior cannot give. It then calls them likely, or stays level for ever.
    """
    is_possible, sign = log_counts > -np.inf, np.sign(values[0] - end)
    is_missed = log_counts < math.log(_UNSEEN)
    with np.errstate(invalid="ignore"):
        is_level = np.abs(np.diff(log_counts, prepend=log_count)) < 1e-6
    if is_missed.all() and not is_level[-1]:
        if is_possible[-1] or is_open:
            return sign * MAX_WHOLE
        last = np.flatnonzero(is_possible)[-1:] + 1
        return float(values[last[0]] - sign) if last.size else end
    is_real = is_possible & is_missed & ~is_level & ((values >= 0) | (end < 0))
    return float(end + sign * np.argmin(np.append(is_real[:31], False)))
