"""Whitening around a network: its inputs are standardised, and a linear regression is taken out.

The network then models the whitened residual. So it starts out exact for a linear Gaussian model,
however many nats that has, and the user's units never reach it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special

from jaxnest._inference.laplace.newton import matvec
from jaxnest._trees import namespace

_KNOTS = np.linspace(-3, 3, 13)  # normal scores of the quantiles; wider ones are noisy
_MISSING = -5.0  # the score of NaN; within the knots' range, it would pass for a value
_REACH = 8.0  # standard deviations, at which a value is clipped, so that no outlier dominates
_DRAWS_PER_FEATURE = 8  # with fewer, the regression would overfit, so it keeps leading directions

Numbers = Any  # an array, of NumPy while it is fitted and of JAX when it is used


class Whitening(NamedTuple):
    """The scales and the regression for `m` numbers of context and `c` continuous coordinates."""

    in_logs: Numbers  # (m,)
    centre: Numbers
    scale: Numbers
    knots: Numbers  # (quantiles, m)
    slopes: Numbers  # (c, 2 m)
    intercept: Numbers
    whitener: Numbers  # (c, c), upper triangular
    colourer: Numbers  # its inverse

    @staticmethod
    def of(context: Numbers, z: Numbers) -> "Whitening":
        """Fits the whitening on the host, to contexts `(n, m)` and coordinates `(n, c)`."""
        dtype, raw, z = z.dtype, context.astype(np.float64), z.astype(np.float64)
        known = np.isfinite(raw)
        filler = np.where(known, raw, 0).sum(0) / np.maximum(known.sum(0), 1)
        x = np.where(known, raw, filler)
        knots = np.sort(x, 0)[(special.ndtr(_KNOTS) * len(x)).astype(int)]
        logs = np.log(np.where(x > 0, x, 1))
        with np.errstate(all="ignore"):  # which of the two is more like a normal law
            gained = np.log(x.std(0) / logs.std(0)) - logs.mean(0)
        in_logs = (x > 0).all(0) & (gained > 0.05)
        x = np.where(in_logs, logs, x)
        centre, spread = x.mean(0), x.std(0)
        scale = np.where(spread > 1e-7 * np.abs(centre), 1 / np.maximum(spread, 1e-30), 0)
        whitening = Whitening(in_logs, centre, scale, knots, *[np.zeros(0)] * 4)
        numbers = centre, scale, knots, *_regression(whitening.features(raw), z)
        return Whitening(in_logs, *(np.asarray(x, dtype) for x in numbers))

    def features(self, context: Numbers) -> Numbers:
        """Returns each number standardised, and then each one's normal score.

        Leading axes are draws.
        """
        xp = namespace((self, context))
        known = ~xp.isnan(context)
        x = xp.where(self.in_logs, xp.log(xp.where(context > 0, context, 1e-37)), context)
        x = xp.where(known & (self.scale > 0), x - self.centre, 0)
        shape = len(_KNOTS) - 1, *[1] * (context.ndim - 1), context.shape[-1]
        low, width = (a.reshape(shape) for a in (self.knots[:-1], xp.diff(self.knots, axis=0)))
        ramps = xp.clip((context[None] - low) / xp.maximum(width, 1e-30), 0, 1)
        score = float(_KNOTS[0]) + float(_KNOTS[1] - _KNOTS[0]) * ramps.sum(0)
        score = xp.where(known, xp.where(self.scale > 0, score, 0), _MISSING)
        return xp.concatenate([xp.clip(x * self.scale, -_REACH, _REACH), score], -1).astype(x.dtype)

    @property
    def log_determinant(self) -> Array:
        """The log determinant of the whitening matrix."""
        return jnp.log(jnp.diagonal(self.whitener)).sum()

    def shift(self, features: Array) -> Array:
        """Returns the regression's mean."""
        return self.intercept + jnp.dot(self.slopes, features, precision="highest")

    def whitened(self, z: Array, shift: Array) -> Array:
        """Returns the whitened residual of the regression, which is what the network models."""
        return matvec(self.whitener, z - shift)

    def coloured(self, x: Array, shift: Array) -> Array:
        """Inverts `whitened`."""
        return shift + matvec(self.colourer, x)


def _regression(features: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fits by least squares with the residuals' covariance corrected for the degrees of freedom."""
    (n, width), size = features.shape, z.shape[1]
    centre = features.mean(0)
    x, basis = features - centre, np.eye(width) if width * _DRAWS_PER_FEATURE <= n else None
    if basis is None:  # the leading directions of the features, from a random sketch
        sketch = np.random.default_rng(0).standard_normal((n, n // _DRAWS_PER_FEATURE // 4))
        basis = np.linalg.qr(x.T @ (x @ (x.T @ sketch)))[0]
    x = x @ basis
    gram = x.T @ x / n
    slopes = np.linalg.solve(gram + 1e-10 * np.eye(len(gram)), x.T @ z / n)
    residual = z - z.mean(0) - x @ slopes
    covariance = residual.T @ residual / (n - len(gram) - 1) + 1e-12 * np.eye(size)
    slopes = (basis @ slopes).T
    whitener = np.linalg.cholesky(np.linalg.inv(covariance)).T
    colourer = linalg.solve_triangular(whitener, np.eye(size)) if size else whitener
    return slopes, z.mean(0) - slopes @ centre, whitener, colourer
