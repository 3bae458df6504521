"""A Gaussian mixture fitted to particles by expectation maximisation (Dempster et al. 1977).

It starts from k-means++ centres (Arthur and Vassilvitskii 2007), and proposes the particles' moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.mixtures import tails
from jaxnest._inference.mixtures.heavy_tailed import HeavyTailedMixture

_MAX_COMPONENTS = 16  # fewer merge separate modes, and more slow every move
_POINTS = 1024  # that are fitted to, or more in many dimensions; fewer allow fewer components
_POINTS_PER_NUMBER = 6  # for each free parameter of the mixture; with fewer, it overfits
_ITERATIONS = 4  # of expectation maximisation; fewer fit worse, so more moves are rejected
_HEAVY = 0.15  # the share of heavy tails; with less, a particle far in a tail rarely moves
# Of the weight is shared evenly, so that a light mode is still proposed. It matters little beside
# the heavy tails, but a stored posterior goes on with these draws.
_EVEN = 0.1


class GaussianMixture(NamedTuple):
    """A mixture of normal laws in NumPy, with the components along the first axis."""

    weight: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def of(rng: np.random.Generator, points: np.ndarray, floor: np.ndarray) -> "GaussianMixture":
        """Fits a mixture to points `(coordinates, n)` by expectation maximisation.

        `floor` is added to the variances.
        """
        size = len(points)
        numbers = _POINTS_PER_NUMBER * size * (size + 3) // 2
        count = int(np.clip(_POINTS // numbers, 2, _MAX_COMPONENTS))
        chosen = rng.permutation(points.shape[1])[: max(_POINTS, 200 * size)]
        x = points[:, chosen].astype(np.float64)
        floor = floor + 1e-13 * (1 + x.mean(1) ** 2)
        member = initial_clusters(rng, x / np.sqrt(x.var(1) + floor)[:, None], count)
        for _ in range(_ITERATIONS):
            member = memberships(GaussianMixture.maximised(x, member, floor).log_terms(x))
        return GaussianMixture.maximised(x, member, floor)

    @staticmethod
    def maximised(x: np.ndarray, member: np.ndarray, floor: np.ndarray) -> "GaussianMixture":
        """Does the maximisation step, given how much of each point each component has.

        A component with few points is shrunk towards the mean covariance.
        """
        size, counts = len(x), member.sum(1)
        mean = member @ x.T / counts[:, None]
        offsets = x[None] - mean[..., None]
        scatter = (offsets * member[:, None]) @ np.swapaxes(offsets, 1, 2)
        pooled = scatter.sum(0) / counts.sum()
        lent = (size + 2) * np.exp(-counts / (5 * (size + 2)))[:, None, None]
        covariance = (scatter + lent * pooled[None]) / (counts[:, None, None] + lent)
        ridge = floor[None] + 1e-11 * np.diagonal(covariance, 0, 1, 2)
        covariance += np.eye(size)[None] * ridge[:, None]
        return GaussianMixture((counts + 0.1) / (counts + 0.1).sum(), mean, covariance)

    def log_terms(self, x: np.ndarray) -> np.ndarray:
        """Returns the log of each component's weighted density at each point, less a constant."""
        centred = x[None] - self.mean[..., None]
        offsets = np.linalg.inv(root := np.linalg.cholesky(self.covariance)) @ centred
        log_scale = np.log(self.weight) - np.log(np.diagonal(root, 0, 1, 2)).sum(1)
        return log_scale[:, None] - np.einsum("kin,kin->kn", offsets, offsets) / 2

    def components(self, dtype: np.dtype) -> HeavyTailedMixture:
        """Returns the mixture with heavy tails added, in the form that compiled code takes."""
        factor = np.linalg.inv(np.linalg.cholesky(self.covariance[:, ::-1, ::-1]))[:, ::-1, ::-1]
        count, size = self.mean.shape
        parts = (
            np.log((1 - _EVEN) * self.weight + _EVEN / count),
            np.full(count, _HEAVY),
            self.mean,
            np.triu(factor),
            np.log(np.diagonal(factor, 0, 1, 2)).sum(1),
            *np.zeros((2, count, 0)),
            np.zeros((count, 0, size)),
        )
        return HeavyTailedMixture(*(np.moveaxis(x, 0, -1).astype(dtype) for x in parts))  # type: ignore[arg-type]

    def given(self, drawn: np.ndarray, others: Array) -> HeavyTailedMixture:
        """Returns the law of the `drawn` coordinates, given the values of the others."""
        own, mixed, rest = (
            self.covariance[:, rows][:, :, columns]
            for rows, columns in ((drawn, drawn), (drawn, ~drawn), (~drawn, ~drawn))
        )
        slopes = mixed @ np.linalg.inv(rest)
        parts = (~drawn, rest), (drawn, own - slopes @ np.swapaxes(mixed, 1, 2))
        laws = [GaussianMixture(self.weight, self.mean[:, mask], x) for mask, x in parts]
        seen, law = jax.tree.map(jnp.asarray, [x.components(others.dtype) for x in laws])
        offsets = others[:, None] - seen.mean
        square = ((seen.factor * offsets[None]).sum(1) ** 2).sum(0)
        each = seen.log_weight + seen.log_determinant + tails.log_parts(square, len(others))[1]
        shift = (np.moveaxis(slopes, 0, -1).astype(others.dtype) * offsets[None]).sum(1)
        return law._replace(log_weight=jax.nn.log_softmax(each), mean=law.mean + shift)


def initial_clusters(rng: np.random.Generator, x: np.ndarray, count: int) -> np.ndarray:
    """Returns each point's nearest of some centres, which are drawn far apart, as in k-means++."""
    distances, chances = [], np.ones(x.shape[1])
    for _ in range(count):
        centre = np.searchsorted(np.cumsum(chances), rng.random() * chances.sum())
        distances.append(((x - x[:, min(centre, x.shape[1] - 1), None]) ** 2).sum(0))
        chances = np.minimum(chances if distances[1:] else np.inf, distances[-1] + 1e-300)
    return 1.0 * (np.argmin(distances, 0)[None] == np.arange(count)[:, None]) + 1e-30


def memberships(log_terms: np.ndarray) -> np.ndarray:
    """Does the expectation step: how much of each point each component has."""
    member = np.exp(np.maximum(log_terms - log_terms.max(0), -60))
    return member / member.sum(0)
