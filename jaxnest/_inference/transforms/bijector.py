"""An unconstraining bijector, fitted to draws, under which any prior is roughly standard normal.

Each number of theta gets the map that suits its draws best: the identity, a logarithm, a logit or
an inverse hyperbolic sine. A discrete number becomes its rank among its values, and one that is a
linear function of others, as on a simplex, is left out. The draws alone cannot show where the
support ends, so `support` widens the bijector by asking `log_prior`.
"""

import dataclasses
import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.laplace.newton import matvec

# Thresholds that were set by trial, on the models of `tests/design/test_learned.py`.
_MAX_ATOMS = 256  # distinct values that are not whole numbers
MAX_WHOLE = 2**24  # which float32 holds exactly
_TIE = 1e-5  # a residual, over the number's own spread
_NEAR = 4.0  # standard deviations, from the outermost draw
_PREFERENCE = 0.01  # in mean log density, for a simpler map


class Kind(enum.IntEnum):
    """The map of one number. `low` and `high` are the ends of its range, unless it says so."""

    PLAIN = 0
    ABOVE = 1  # log(x - low)
    BELOW = 2  # -log(high - x)
    BETWEEN = 3  # their sum
    HEAVY = 4  # asinh((x - low) / high)
    WHOLE = 5
    LISTED = 6  # its values are a row of `atoms`
    TIED = 7  # `ties` gives it


@dataclasses.dataclass(frozen=True, eq=False)
class Bijector:
    """A coordinate is `(map(x) - centre) / spread`. The arrays run over the flattened theta."""

    kind: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    atoms: np.ndarray  # (size, values), padded with the last
    ties: np.ndarray  # (size, size + 1); the last column is the constant

    @staticmethod
    def of(draws: np.ndarray, order: np.ndarray, *, is_confined: bool = False) -> "Bijector":
        """Fits a bijector to draws `(n, size)`.

        Of numbers that are tied, the last in `order` is left out. If it `is_confined`, a number
        that comes near 0 or 1 and never crosses it cannot do so in any coordinate.
        """
        size, dtype = draws.shape[1], draws.dtype
        draws = draws.astype(np.float64)
        ties, tied = _ties(draws, order)
        rows = [
            (Kind.TIED, 0, 1, 0, 1, x[:1])
            if is_tied
            else _best_map(x, np.finfo(dtype).eps, None, is_confined)
            for x, is_tied in zip(draws.T, tied, strict=True)
        ]
        kind, *numbers, listed = zip(*rows, strict=True)
        most = max(map(len, listed))
        atoms = np.array([np.pad(x, (0, most - len(x)), "edge") for x in listed]).reshape(size, -1)
        arrays = (np.array(x, dtype) for x in (*numbers, atoms, ties))
        return Bijector(np.array(kind), *arrays)

    def covering(
        self, draws: np.ndarray, low: np.ndarray, high: np.ndarray, is_whole: np.ndarray
    ) -> "Bijector":
        """Returns the bijector with other maps where its own do not reach from `low` to `high`."""
        above, below, _ = self._masks()
        fields = [np.array(x) for x in (self.kind, self.low, self.high, self.centre, self.spread)]
        counts = is_whole & (high > low)
        for j in np.flatnonzero(counts | (above & (low < self.low)) | (below & (high > self.high))):
            x, precision = draws[:, j].astype(np.float64), np.finfo(draws.dtype).eps
            row = _best_map(x, precision, (low[j], high[j]))
            for field, entry in zip(fields, row, strict=False):
                field[j] = entry
        return Bijector(*fields, self.atoms, np.where(counts[:, None], 0, self.ties))  # type: ignore[call-arg]

    def has(self, *kinds: Kind) -> np.ndarray:
        """Returns which numbers are of these kinds."""
        return np.isin(self.kind, kinds)

    @property
    def discrete(self) -> np.ndarray:
        """Which numbers are discrete."""
        return self.has(Kind.WHOLE, Kind.LISTED)

    @property
    def constant(self) -> np.ndarray:
        """Which numbers had one value in all the draws."""
        return self.has(Kind.TIED) & ~self.ties[:, :-1].any(1)

    def ranked(self, x: Array) -> Array:
        """Gives the numbers, with ranks for those that are listed and NaN for an unlisted value."""
        if not self.has(Kind.LISTED).any():
            return x
        is_listed = (x[:, None] == self.atoms).any(1)
        rank = jnp.where(is_listed, (self.atoms < x[:, None]).sum(1), np.nan)
        return jnp.where(self.has(Kind.LISTED), rank, x)

    def unranked(self, x: Array) -> Array:
        """Inverts `ranked`, and sets the tied numbers."""
        if self.has(Kind.LISTED).any():
            chosen = x[:, None] == np.arange(self.atoms.shape[1])[None]
            x = jnp.where(self.has(Kind.LISTED), jnp.where(chosen, self.atoms, 0).sum(1), x)
        if (tied := self.has(Kind.TIED)).any():
            implied = matvec(self.ties[:, :-1], jnp.where(tied, 0, x)) + self.ties[:, -1]
            x = jnp.where(tied, implied, x)
        return x

    def encode(self, x: Array) -> tuple[Array, Array]:
        """Returns the coordinates and each one's log Jacobian, which is -inf outside the range."""
        above, below, heavy = self._masks()
        w = x = self.ranked(x)
        inside = self._inside(x)
        log_jacobian = jnp.zeros_like(x)
        if (above | below).any():
            up = jnp.where(above & inside, x - self.low, 1)
            down = jnp.where(below & inside, self.high - x, 1)
            log_up, log_down = jnp.log(up), jnp.log(down)
            w = jnp.where(above | below, log_up - log_down, w)
            log_width = np.log(np.where(above & below, self.high - self.low, 1))
            log_jacobian = log_width - log_up - log_down
        if heavy.any():
            scaled = jnp.where(heavy, x - self.low, 0) / np.where(heavy, self.high, 1)
            w = jnp.where(heavy, jnp.arcsinh(scaled), w)
            log_jacobian -= jnp.log(np.where(heavy, self.high, 1) * jnp.hypot(1, scaled))
        log_jacobian -= np.where(self.discrete, 0, np.log(self.spread))
        z = jnp.where(inside, (w - self.centre) / self.spread, 0)
        return z, jnp.where(inside, log_jacobian, -np.inf)

    def decode(self, z: Array) -> tuple[Array, Array]:
        """Returns the numbers, before `unranked`, and whether each survives the rounding."""
        above, below, heavy = self._masks()
        x = w = self.centre + self.spread * z
        if (above & below).any():
            x = jnp.where(above & below, self.low + (self.high - self.low) * jax.nn.sigmoid(w), x)
        if (one := above ^ below).any():
            sign = np.where(above, 1, -1).astype(self.low.dtype) * one
            x = jnp.where(one, np.where(above, self.low, self.high) + sign * jnp.exp(sign * w), x)
        if heavy.any():
            x = jnp.where(heavy, self.low + self.high * jnp.sinh(jnp.where(heavy, w, 0)), x)
        if self.discrete.any():
            x = jnp.where(self.discrete, jnp.clip(jnp.round(w), self.low, self.high), x)
        return x, self._inside(x)

    def _masks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        above, below = (self.has(kind, Kind.BETWEEN) for kind in (Kind.ABOVE, Kind.BELOW))
        return above, below, self.has(Kind.HEAVY)

    def _inside(self, x: Array) -> Array:
        above, below, _ = self._masks()
        low = np.where(above, self.low, np.where(self.discrete, self.low - 1, -np.inf))
        high = np.where(below, self.high, np.where(self.discrete, self.high + 1, np.inf))
        return (x > low.astype(x.dtype)) & (x < high.astype(x.dtype))


def _ties(draws: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finds linear ties by Gram-Schmidt in the given order. A number with no residual is tied."""
    size = draws.shape[1]
    centre, spread = draws.mean(0), draws.std(0)
    ties, tied = np.zeros((size, size + 1)), np.zeros(size, bool)
    scaled = (draws - centre) / np.where(spread > 0, spread, 1)
    gram, free = scaled.T @ scaled / len(draws), []  # type: ignore[var-annotated]
    for j in order:
        slopes = np.linalg.solve(gram[np.ix_(free, free)], gram[free, j])
        tied[j] = gram[j, j] - slopes @ gram[free, j] < _TIE**2
        if tied[j]:
            # Heavy tails can look like a tie, so it must hold for typical draws too.
            residual = (scaled[:, j] - scaled[:, free] @ slopes) * spread[j]
            typical = np.abs(draws[:, j] - np.median(draws[:, j])).mean()
            tied[j] = np.abs(residual).mean() <= 10 * _TIE * typical + 1e-12 * abs(centre[j])
        if not tied[j]:
            free.append(j)
            continue
        # Round numbers keep a sum exact, as a density on a simplex may demand.
        ties[j, free] = _rounded(slopes * spread[j] / spread[free], spread[j] / spread[free])
        constant = centre[j] - ties[j, :-1] @ centre
        ties[j, -1] = _rounded(constant, spread[j]) if spread[j] > 0 else draws[0, j]
    return ties, tied


def _rounded(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x - np.round(x)) < 10 * _TIE * scale, np.round(x), x)


def _best_map(
    x: np.ndarray,
    precision: float,
    reach: tuple[float, float] | None = None,
    is_confined: bool = False,
) -> tuple:
    """Returns the best map for one number. It covers `reach`, or by default the draws."""
    values = np.unique(x)
    least, most = reach or values[[0, -1]]
    if (values == np.round(values)).all() and np.abs(values).max() <= MAX_WHOLE:
        return Kind.WHOLE, least, most, x.mean(), max(x.std(), 0.5), x[:1]
    if len(values) <= min(_MAX_ATOMS, len(x) // 2):
        rank = np.searchsorted(values, x)
        return Kind.LISTED, 0, len(values) - 1, rank.mean(), max(rank.std(), 0.5), values

    def end(outermost: float, inner: float) -> float:
        """Returns a bound a little beyond the draws, which is a whole number if one is near."""
        reach = outermost - inner
        reach += np.sign(reach) * 4 * precision * abs(outermost)
        near = 0 <= (np.round(outermost) - outermost) / reach <= 3
        return float(np.round(outermost) if near else outermost + reach)

    low, high = end(values[0], values[8]), end(values[-1], values[-9])
    middle = np.median(x)
    width = (
        np.abs(x - middle).mean()
        if np.median(np.abs(x - middle)) == 0
        else np.median(np.abs(x - middle))
    )
    options = [(Kind.PLAIN, 0.0, 1.0), (Kind.HEAVY, middle, width), (Kind.BETWEEN, low, high)]
    options += [(Kind.ABOVE, bound, 1.0) for bound in {low, 0.0 if values[0] >= 0 else low}]
    options += [(Kind.BELOW, 0.0, bound) for bound in {high, 0.0 if values[-1] <= 0 else high}]
    if values[0] >= 0 and values[-1] <= 1:
        options.append((Kind.BETWEEN, 0.0, 1.0))

    def scored(kind: Kind, low: float, high: float) -> tuple[float, tuple]:
        w, slope = x, np.ones(1)
        if kind == Kind.HEAVY:
            w, slope = np.arcsinh((x - low) / high), 1 / np.hypot(high, x - low)
        elif kind != Kind.PLAIN:
            a, b = kind != Kind.BELOW, kind != Kind.ABOVE
            inside = x[((x > low) | (not a)) & ((x < high) | (not b))]
            up, down = inside - low if a else np.ones(1), high - inside if b else np.ones(1)
            w, slope = np.log(up / down), a / up + b / down
        # A round end is likely to be the true one, and a straight map keeps ridges straight.
        cost = (kind != Kind.PLAIN) + (low not in (0, 1)) + (high not in (0, 1))
        fit = np.log(slope).mean() - np.log(w.std()) - _PREFERENCE * cost
        return fit, (kind, low, high, w.mean(), w.std(), x[:1])

    near, cap = _NEAR * x.std(), float(most > 0)
    is_positive = 0 <= least < near
    is_capped = cap - near < most <= cap and (most <= 0 or least >= 0)

    def covers(kind: Kind, low: float, high: float) -> bool:
        has_low, has_high = (kind in (side, Kind.BETWEEN) for side in (Kind.ABOVE, Kind.BELOW))
        if is_confined and (
            (is_positive and not (has_low and low >= 0))
            or (is_capped and not (has_high and high <= cap))
        ):
            return False
        return not ((has_low and low > least) or (has_high and high < most))

    scores = (scored(*option) for option in options if covers(*option))
    return max(scores, key=lambda pair: pair[0])[1]
