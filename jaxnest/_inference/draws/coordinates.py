"""Coordinates in which the draws are nearest to a normal law together, and not one by one.

The map that suits each number alone can bend a straight ridge, as a logarithm does to a regression
whose coefficients each keep one sign. A number that gets a straighter map keeps its ends as limits,
at which the density is cut off.
"""

import dataclasses

import numpy as np
from jax import Array

from jaxnest._inference.transforms.bijector import Bijector, Kind

_WORTHWHILE = 0.01  # nats of mean log density, for trying other coordinates at all
_SWEEPS = 3  # at most; one number's best map depends on those of the others
MAX_ON_END = 0.002  # the share of the draws that may have been rounded onto an end


@dataclasses.dataclass(frozen=True, eq=False)
class Limits:
    """The least and the largest value of each number. It is called with a flat theta."""

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(rows: np.ndarray, is_limited: np.ndarray) -> "Limits":
        """Keeps these numbers on the side of 0, and in the unit interval, that all draws are in."""
        least, most = rows.min(0), rows.max(0)
        is_limited = is_limited & (np.isin(rows, (0, 1)).mean(0) <= MAX_ON_END)
        low = np.where(is_limited & (least >= 0), 0, -np.inf)
        high = np.select(
            [~is_limited, most <= 0, (least >= 0) & (most <= 1)], [np.inf, 0, 1], np.inf
        )
        return Limits(low.astype(rows.dtype), high.astype(rows.dtype))

    def __call__(self, flat: Array) -> Array:
        """Returns whether it is strictly inside, which NaN is not."""
        return ((flat > self.low) & (flat < self.high)).all()


def straightened(
    rows: np.ndarray, weights: np.ndarray, bijector: Bijector
) -> tuple[Bijector, Limits] | None:
    """Returns other maps with their limits, if a normal law fits better in them."""
    places = np.flatnonzero(~bijector.discrete & ~bijector.has(Kind.TIED))
    if not places.size:
        return None
    own = [(Kind(bijector.kind[j]), bijector.low[j], bijector.high[j]) for j in places]
    x = rows[:, places].T.astype(np.float64)
    # For each number: its own map, none, a logarithm and a logit. One that fails is its own again.
    maps = [
        [mine, (Kind.PLAIN, 0, 1), *_curved(column, mine)]
        for mine, column in zip(own, x, strict=True)
    ]
    with np.errstate(all="ignore"):
        found = np.array([[_mapped(x[j], *one) for one in each] for j, each in enumerate(maps)])
    inside = np.isfinite(found).all((0, 1, 2))
    w, log_slopes = np.moveaxis(found[..., inside], 2, 0)
    centre = np.average(w, 2, weights[inside])
    covariance = np.cov(w.reshape(-1, inside.sum()), aweights=weights[inside])
    spread = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(spread, spread) + 1e-13 * np.eye(len(spread))
    spread = spread.reshape(centre.shape)
    alone = np.average(log_slopes, 2, weights[inside]) - np.log(spread)

    index = np.arange(len(places))

    def score(choice: np.ndarray) -> float:
        chosen = 4 * index + choice
        return float(
            alone[index, choice].sum() - np.linalg.slogdet(correlation[chosen][:, chosen])[1] / 2
        )

    starts = [np.full(len(places), start) for start in range(3)]
    choice = max((_climbed(start, alone, correlation) for start in starts), key=score)
    if not score(choice) > score(starts[0]) + _WORTHWHILE:
        return None
    fields = {
        x: np.array(getattr(bijector, x)) for x in ("kind", "low", "high", "centre", "spread")
    }
    is_changed = np.zeros(rows.shape[1], bool)
    for j in np.flatnonzero(choice):
        is_changed[places[j]] = True
        row = *maps[j][choice[j]], centre[j, choice[j]], spread[j, choice[j]]
        for field, entry in zip(fields.values(), row, strict=True):
            field[places[j]] = entry
    return dataclasses.replace(bijector, **fields), _limits(rows, is_changed)


def _curved(x: np.ndarray, own: tuple) -> list[tuple]:
    log = (Kind.ABOVE, 0, 1) if x.min() > 0 else (Kind.BELOW, 0, 0) if x.max() < 0 else own
    return [log, (Kind.BETWEEN, 0, 1) if x.min() > 0 and x.max() < 1 else own]


def _mapped(x: np.ndarray, kind: Kind, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns a map's values, and the log of its slope."""
    if kind == Kind.PLAIN:
        return x, np.zeros_like(x)
    if kind == Kind.HEAVY:
        return np.arcsinh((x - low) / high), -np.log(np.hypot(high, x - low))
    up = np.log(x - low) if kind != Kind.BELOW else np.zeros_like(x)
    down = np.log(high - x) if kind != Kind.ABOVE else np.zeros_like(x)
    return up - down, np.log(high - low if kind == Kind.BETWEEN else 1) - up - down


def _climbed(start: np.ndarray, alone: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Gives each number in turn the map under which it is likeliest, given the others."""
    choice, index = start.copy(), np.arange(len(start))
    for _ in range(_SWEEPS):
        before = choice.copy()
        for j in index:
            others = np.delete(4 * index + choice, j)
            mixed = correlation[others, 4 * j : 4 * j + 4]
            explained = (mixed * np.linalg.solve(correlation[np.ix_(others, others)], mixed)).sum(0)
            scores = alone[j] - np.log(np.maximum(1 - explained, 1e-13)) / 2
            choice[j] = np.argmax(scores + _WORTHWHILE / 2 * (np.arange(4) == 0))
        if (choice == before).all():
            break
    return choice


def _limits(rows: np.ndarray, is_changed: np.ndarray) -> Limits:
    """Returns the limits of the changed numbers, with any other end that their draws show."""
    low, high = dataclasses.astuple(Limits.of(rows, is_changed))
    shown = Bijector.of(rows, np.arange(rows.shape[1]))
    has_low, has_high = (is_changed & shown.has(x, Kind.BETWEEN) for x in (Kind.ABOVE, Kind.BELOW))
    return Limits(
        np.where(has_low, np.maximum(low, shown.low), low),
        np.where(has_high, np.minimum(high, shown.high), high),
    )
