"""A Gaussian mixture fitted to particles by expectation maximisation (Dempster et al. 1977).

It starts from k-means++ centres (Arthur and Vassilvitskii 2007), and proposes the particles' moves.
`update` fits it in NumPy, and `sequential` inside compiled code.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.laplace.newton import factorised
from jaxnest._inference.mixtures import tails
from jaxnest._inference.mixtures.heavy_tailed import HeavyTailedMixture
from jaxnest._trees import Numbers, namespace, zeros

_MAX_COMPONENTS = 16  # fewer merge separate modes, and more slow every move
_POINTS = 1024  # that are fitted to, or more in many dimensions; fewer allow fewer components
_POINTS_PER_NUMBER = 6  # for each free parameter of the mixture; with fewer, it overfits
_ITERATIONS = 4  # of expectation maximisation; fewer fit worse, so more moves are rejected
# Inside compiled code the fit would outlast the moves, so it takes every fourth particle, fewer
# iterations, and a component for so many of those points.
_STRIDE, _TRACED_ITERATIONS, _POINTS_PER_COMPONENT = 4, 3, 64
_HEAVY = 0.15  # the share of heavy tails; with less, a particle far in a tail rarely moves
# Of the weight is shared evenly, so that a light mode is still proposed. It matters little beside
# the heavy tails, but a stored posterior goes on with these draws.
_EVEN = 0.1


class GaussianMixture(NamedTuple):
    """A mixture of normal laws, with the components along the first axis."""

    weight: Any
    mean: Any
    covariance: Any

    @staticmethod
    def of(rng: np.random.Generator, points: np.ndarray, floor: np.ndarray) -> "GaussianMixture":
        """Fits a mixture to points `(coordinates, n)` by expectation maximisation.

        `floor` is added to the variances.
        """
        size = len(points)
        count = _count(_POINTS, size, _MAX_COMPONENTS)
        chosen = rng.permutation(points.shape[1])[: max(_POINTS, 200 * size)]
        x = points[:, chosen].astype(np.float64)
        floor = floor + 1e-13 * (1 + x.mean(1) ** 2)
        member = initial_clusters(rng.random(count), x / np.sqrt(x.var(1) + floor)[:, None])
        for _ in range(_ITERATIONS):
            member = memberships(GaussianMixture.maximised(x, member, floor).log_terms(x))
        return GaussianMixture.maximised(x, member, floor)

    @staticmethod
    def traced(key: Array, points: Array, floor: Array) -> "GaussianMixture":
        """Does as `of` in JAX, with fewer points and components, for points in any order."""
        size, count = points.shape
        stride = max(count // max(min(count // _STRIDE, _POINTS), 100 * size), 1)
        # In their own units, since float32 cannot square what lies far from 0 for its spread.
        centre = points.mean(1)
        floor += (jnp.finfo(points.dtype).eps * centre) ** 2 + 1e-24
        scale = jnp.sqrt(points.var(1) + floor)
        x, floor = (points[:, ::stride] - centre[:, None]) / scale[:, None], floor / scale**2

        def iterate(_: Array, state: tuple[Array, GaussianMixture]) -> tuple[Array, Any]:
            fit = GaussianMixture.maximised(x, state[0], floor)
            return memberships(fit.log_terms(x)), fit

        most = int(np.clip(x.shape[1] // _POINTS_PER_COMPONENT, 2, _MAX_COMPONENTS))
        count = _count(count, size, most)
        member = initial_clusters(jax.random.uniform(key, (count,), x.dtype), x).astype(x.dtype)
        blank = zeros(jax.eval_shape(GaussianMixture.maximised, x, member, floor))
        weight, mean, covariance = lax.fori_loop(0, _TRACED_ITERATIONS, iterate, (member, blank))[1]
        covariance *= (scale[:, None] * scale[None])[None]
        return GaussianMixture(weight, centre[None] + scale[None] * mean, covariance)

    @staticmethod
    def maximised(x: Numbers, member: Numbers, floor: Numbers) -> "GaussianMixture":
        """Does the maximisation step, given how much of each point each component has.

        A component with few points is shrunk towards the mean covariance.
        """
        xp, size, counts = namespace(x), len(x), member.sum(1)
        mean = member @ x.T / counts[:, None]
        offsets = x[None] - mean[..., None]
        scatter = (offsets * member[:, None]) @ xp.swapaxes(offsets, 1, 2)
        pooled = scatter.sum(0) / counts.sum()
        lent = (size + 2) * xp.exp(-counts / (5 * (size + 2)))[:, None, None]
        covariance = (scatter + lent * pooled[None]) / (counts[:, None, None] + lent)
        rounding = max(1e-11, 32 * float(np.finfo(x.dtype).eps))
        ridge = floor[None] + rounding * xp.diagonal(covariance, 0, 1, 2)
        covariance += np.eye(size, dtype=x.dtype)[None] * ridge[:, None]
        return GaussianMixture((counts + 0.1) / (counts + 0.1).sum(), mean, covariance)

    def log_terms(self, x: Numbers) -> Any:
        """Returns the log of each component's weighted density at each point, less a constant."""
        xp, inverse = namespace(x), _inverse_roots(self.covariance)
        offsets = inverse @ (x[None] - self.mean[..., None])
        log_scale = xp.log(self.weight) + xp.log(xp.diagonal(inverse, 0, 1, 2)).sum(1)
        return log_scale[:, None] - xp.einsum("kin,kin->kn", offsets, offsets) / 2

    def components(self, dtype: np.dtype) -> HeavyTailedMixture:
        """Returns the mixture with heavy tails added, in the form that compiled code takes."""
        factor = _inverse_roots(self.covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
        xp, (count, size) = namespace(self), self.mean.shape
        parts = (
            xp.log((1 - _EVEN) * self.weight + _EVEN / count),
            np.full(count, _HEAVY),
            self.mean,
            xp.triu(factor),
            xp.log(xp.diagonal(factor, 0, 1, 2)).sum(1),
            *np.zeros((2, count, 0)),
            np.zeros((count, 0, size)),
        )
        return HeavyTailedMixture(*(xp.moveaxis(x, 0, -1).astype(dtype) for x in parts))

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


def initial_clusters(uniforms: Numbers, x: Numbers) -> Any:
    """Returns each point's nearest of some centres, which are drawn far apart, as in k-means++.

    There is a centre for each uniform number.
    """
    xp, distances = namespace(x), []
    chances = xp.ones(x.shape[1], x.dtype)
    for uniform in uniforms:
        centre = (xp.cumsum(chances) < uniform * chances.sum()).sum()
        distances.append(((x - x[:, xp.minimum(centre, x.shape[1] - 1), None]) ** 2).sum(0))
        chances = xp.minimum(chances if distances[1:] else np.inf, distances[-1] + 1e-300)
    return 1.0 * (xp.stack(distances).argmin(0)[None] == np.arange(len(uniforms))[:, None]) + 1e-30


def memberships(log_terms: Numbers) -> Any:
    """Does the expectation step: how much of each point each component has."""
    xp = namespace(log_terms)
    member = xp.exp(xp.maximum(log_terms - log_terms.max(0)[None], -60))
    return member / member.sum(0)[None]


def _count(points: int, size: int, most: int) -> int:
    """Returns how many components so many points can fit."""
    return int(np.clip(points // (_POINTS_PER_NUMBER * size * (size + 3) // 2), 2, most))


def _inverse_roots(covariances: Numbers) -> Any:
    if isinstance(covariances, np.ndarray):
        return np.linalg.inv(np.linalg.cholesky(covariances))
    return jax.vmap(factorised)(covariances)[1]
