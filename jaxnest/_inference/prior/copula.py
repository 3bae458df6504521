"""A Gaussian copula with piecewise-linear margins, fitted to draws, in NumPy or in JAX."""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxnest._trees import Numbers, namespace

_KNOTS = np.linspace(-3.5, 3.5, 21)  # normal scores; about 1 of 4,096 draws lies past each end
_SPACING = _KNOTS[1] - _KNOTS[0]
_RESOLUTION = 256  # floats that a piece must span


class Copula(NamedTuple):
    """Coordinate `j` is linear in a normal score between the quantiles `knots[:, j]`."""

    knots: Numbers
    resolved: Numbers  # (pieces, size)
    root: Numbers  # of the scores' covariance
    inverse_root: Numbers

    @staticmethod
    def fit(x: Numbers, precision: float) -> "Copula":
        """Fits a copula to draws `(n, size)`, which are floats of this relative precision."""
        xp = namespace(x)
        knots = xp.sort(x, 0)[(special.ndtr(_KNOTS) * len(x)).astype(int)]
        least = _RESOLUTION * precision * xp.maximum(xp.abs(knots[1:]), xp.abs(knots[:-1])) + 1e-35
        identity = np.eye(x.shape[1])
        margins = Copula(knots, xp.diff(knots, axis=0) > least, identity, identity)
        z = xp.clip(xp.nan_to_num(margins.evaluate(x)[0]), -5, 5)
        root = xp.linalg.cholesky(_product(z.T, z) / len(z) + 1e-5 * identity)
        return margins._replace(root=root, inverse_root=xp.linalg.inv(root))

    def sample(self, rng: np.random.Generator, n: int) -> Numbers:
        """Draws `n` points."""
        xp = namespace(self)
        z = _product(rng.standard_normal((n, len(self.root))), self.root.T)
        place = (z - _KNOTS[0]) / _SPACING
        piece = xp.clip(xp.floor(place), 0, len(_KNOTS) - 2).astype(int)
        low, high = (xp.take_along_axis(self.knots, piece + i, 0) for i in (0, 1))
        return low + (place - piece) * (high - low)

    def evaluate(self, x: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Returns the points' scores and log density, and whether floats resolve their pieces."""
        xp, inner = namespace((self, x)), self.knots[1:-1]
        if xp is np:
            piece = np.stack(list(map(np.searchsorted, inner.T, x.T)), 1)
        else:
            piece = jax.vmap(xp.searchsorted, 1, 1)(inner, x)
        low, high = (xp.take_along_axis(self.knots, piece + i, 0) for i in (0, 1))
        width = xp.where(high > low, high - low, 1)
        z = _KNOTS[0] + _SPACING * (piece + (x - low) / width)
        white = _product(z, self.inverse_root.T)
        terms = -(white**2) / 2 - xp.log(width * (math.sqrt(2 * math.pi) / _SPACING))
        log_density = terms.sum(1) - xp.log(xp.diagonal(self.root)).sum()
        return z, log_density, xp.take_along_axis(self.resolved, piece, 0).all(1)


def _product(a: Numbers, b: Numbers) -> Numbers:
    return a @ b if namespace((a, b)) is np else jax.numpy.dot(a, b, precision="highest")
