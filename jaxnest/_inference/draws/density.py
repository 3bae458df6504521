"""A density that is fitted to draws, and tested on held-out ones.

It is a Gaussian mixture in unconstrained coordinates. Each combination of discrete values has
components of its own, and two-fold cross-validation picks their number. The draws may be a Markov
chain, so folds and resamples are made of contiguous blocks.

The test estimates the fit's Kullback-Leibler divergence from the law of the held-out draws. That is
about what a large gain would be too high by.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxnest._inference.amortised.conditionals import MAX_PARAMETERS, Conditional
from jaxnest._inference.draws import divergence as divergences
from jaxnest._inference.mixtures.gaussian import GaussianMixture, memberships, seeded
from jaxnest._inference.transforms.bijector import Bijector
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, flattened

BLOCKS, RESAMPLES = 32, 24
# Thresholds that were set by trial, on the models of `tests/design/test_from_draws.py`.
_COMPONENTS = 1, 2, 4, 8, 16, 32  # that are tried, for each combination of discrete values
_MAX_COMPONENTS = 256  # in all
_ITERATIONS, _REFITS = 40, 10  # of expectation maximisation: for a fit, and for a resample
_WORTHWHILE = 0.003  # nats of held-out log density, for twice the components
_MAX_POINTS = 2**14  # that are fitted to
_FIT_DRAWS = 2**15  # that the test compares with
_TOLERATED = 0.3  # nats of divergence
_MAX_ATOM = 0.02  # the share of the draws that may have one value of a continuous number
_MAX_UNSEEN = 0.01  # the chance of a combination of discrete values that the draws lack


class Sample(NamedTuple):
    """Flat draws in their order, with weights whose mean is 1."""

    rows: np.ndarray
    weights: np.ndarray

    @property
    def blocks(self) -> np.ndarray:
        """The contiguous block that each draw is in."""
        return np.arange(len(self.rows)) * BLOCKS // len(self.rows)

    def halves(self) -> np.ndarray:
        """Returns masks of half the blocks. Each is a resample of the draws."""
        order = np.random.default_rng(0).random((RESAMPLES // 2, BLOCKS)).argsort(1)
        return np.concatenate([order < BLOCKS // 2, order >= BLOCKS // 2])[:, self.blocks]

    def effective_size(self) -> float:
        """Returns how many independent draws these are worth, by the batch means of their ranks."""
        ranks = np.stack([np.searchsorted(np.sort(x), x) for x in self.rows.T[:MAX_PARAMETERS]])
        centred = ranks - np.average(ranks, 1, self.weights)[:, None]
        sums = np.stack([np.bincount(self.blocks, x * self.weights, BLOCKS) for x in centred])
        with np.errstate(all="ignore"):
            sizes = np.average(centred**2, 1, self.weights) * len(self.rows) ** 2 / (sums**2).sum(1)
        most = self.weights.sum() ** 2 / (self.weights**2).sum()
        return float(sizes.min(where=np.isfinite(sizes), initial=most))


@dataclasses.dataclass(frozen=True, eq=False)
class FittedDensity:
    """A mixture over the flattened theta. Its density is that of the numbers that are not tied."""

    conditional: Conditional
    # A row for each component: its log weight, its log density at its mean, that mean, and a root
    # of its covariance and of its precision. It is one array, so that a resample can replace it.
    parameters: np.ndarray
    resamples: np.ndarray
    labels: np.ndarray  # the discrete coordinates of each component
    divergence: float  # from the draws' own law, by the test
    overfit: float  # what the noise of its fit adds to that
    least: float  # the log density that one draw in a thousand lies below

    @staticmethod
    def of(sample: Sample) -> "FittedDensity | None":
        """Fits a density, or returns None if none passes the test."""
        size = sample.rows.shape[1]
        if size > MAX_PARAMETERS:
            return None
        sample = Sample(*(x[:: math.ceil(len(x) / _MAX_POINTS)] for x in sample))
        everything = np.ones(size, bool)
        bijector = Bijector.of(sample.rows, np.arange(size), is_confined=True)
        conditional = Conditional(bijector, everything, ~everything, False)
        z, log_jacobian = (
            np.asarray(x, np.float64)[:, conditional.free]
            for x in compiled(jax.vmap(bijector.encode), sample.rows, runs_for="a moment")
        )
        inside = np.isfinite(log_jacobian).all(1)  # a draw on the very end has no coordinates
        continuous, discrete = np.split(z, [len(conditional.continuous)], 1)
        labels, group, counts = np.unique(discrete, axis=0, return_inverse=True, return_counts=True)
        is_sparse = (counts == 1).sum() > _MAX_UNSEEN * len(z) or len(labels) > _MAX_COMPONENTS
        has_atom = any(
            np.bincount(np.unique(x, return_inverse=True)[1], sample.weights).max()
            > max(_MAX_ATOM * len(x), 8)
            for x in continuous.T
        )
        if is_sparse or has_atom or inside.mean() < 0.998 or not z.size:
            return None
        points = _Points(continuous.T, group.ravel(), sample.weights * inside, sample.blocks)
        count, *errors = points.selected() if continuous.size else (1, 0.0, 0.0)
        if count is None:
            return None
        mixture, groups, member = points.fitted(count, True)
        resamples = [points.refitted(member, groups, half, _REFITS)[0] for half in sample.halves()]
        log_density = points.log_density(mixture, groups) + log_jacobian.sum(1)
        parameters, *others = (_packed(x).astype(sample.rows.dtype) for x in (mixture, *resamples))
        least = float(np.quantile(log_density[inside], 1e-3))
        own = labels[groups].astype(sample.rows.dtype)
        return FittedDensity(
            conditional, parameters, np.stack(others), own, errors[0], errors[1], least
        )

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """Draws a theta with the shapes of `like`."""
        key, pick_key = jax.random.split(key)
        log_weight, _, mean, root, _ = self._unpacked()
        noise = jax.random.normal(key, mean.shape[1:], mean.dtype)
        pick = 0
        if len(mean) > 1:
            pick = (jnp.cumsum(jnp.exp(log_weight))[:-1] < jax.random.uniform(pick_key)).sum()  # type: ignore[assignment]
        x = mean[pick] + (root[pick] * noise[None]).sum(1)
        z = jnp.concatenate([x, jnp.asarray(self.labels)[pick]])
        return self.conditional.decode(z, jnp.zeros(len(self.conditional.drawn), z.dtype), like)[0]

    def log_prob(self, theta: PyTree) -> Array:
        """Returns the normalised log density."""
        conditional = self.conditional
        z, log_jacobian = conditional.encode(flattened(theta))
        log_weight, log_peak, mean, _, inverse_root = self._unpacked()
        white = (inverse_root * (z[conditional.continuous][None] - mean)[:, None]).sum(2)
        terms = log_weight + log_peak - (white**2).sum(1) / 2
        if conditional.discrete.size:
            offsets = jnp.abs(z[conditional.discrete][None] - self.labels)
            terms = jnp.where((offsets < conditional.cells.half[None] / 2).all(1), terms, -np.inf)
        total = terms[0] if len(terms) == 1 else jax.nn.logsumexp(terms)
        return total + log_jacobian[conditional.free].sum()

    def _unpacked(self) -> tuple[Array, Array, Array, Array, Array]:
        k, c = len(self.parameters), len(self.conditional.continuous)
        parts = jnp.split(jnp.asarray(self.parameters), np.cumsum([1, 1, c, c * c]).tolist(), 1)
        return parts[0][:, 0], parts[1][:, 0], parts[2], *(x.reshape(k, c, c) for x in parts[3:])  # type: ignore[return-value]


def _packed(mixture: GaussianMixture) -> np.ndarray:
    root, (k, c) = np.linalg.cholesky(mixture.covariance), mixture.mean.shape
    log_peak = -np.log(np.diagonal(root, 0, 1, 2)).sum(1) - c * math.log(2 * math.pi) / 2
    roots = (x.reshape(k, c * c) for x in (root, np.linalg.inv(root)))
    return np.column_stack([np.log(mixture.weight), log_peak, mixture.mean, *roots])


@dataclasses.dataclass(frozen=True, eq=False)
class _Points:
    """The draws' continuous coordinates `(c, n)`, and each one's discrete group."""

    x: np.ndarray
    group: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray

    def selected(self) -> tuple[int | None, float, float]:
        """Returns the best number of components for a group, if it passes, and its two errors."""
        best: tuple[float, int, list] = -np.inf, 0, []
        rise = 0.0  # of the score, at the last step that was worthwhile
        for count in _COMPONENTS:
            if count * (self.group.max() + 1) > _MAX_COMPONENTS:
                break
            fits = [self.fitted(count, fold)[:2] for fold in self._folds]
            if (score := self._mean_log_density(fits[::-1])) > best[0] + _WORTHWHILE:
                best, rise = (score, count, fits), score - best[0] if best[2] else 0.0
            elif count > 2 * best[1]:
                break
        if not best[2]:
            return None, 0.0, 0.0
        is_largest = len(best[2][0][1]) == len(fits[0][1])
        score, count, fits = best
        # What a fold's fit owes to its own noise is no fault of the model. Resamples count that.
        noise = (self._mean_log_density(fits) - score) / 2
        neighbours, moments = np.mean(list(map(self._divergences, fits, self._folds)), 0)
        # Where more components fit better, those that the draws cannot support would have, too. On
        # a curve, which has no density, every doubling does.
        unresolved = max(noise, rise / 2 * is_largest, 0.0) * (count > 1)
        divergence = max(float(neighbours - noise), float(moments), 0.0) + unresolved
        return count if divergence < _TOLERATED else None, divergence, max(noise / 2, 0.0)

    def fitted(
        self, count: int, mask: np.ndarray | bool
    ) -> tuple[GaussianMixture, np.ndarray, np.ndarray]:
        """Fits up to `count` components to each group. It returns their groups and memberships."""
        rng, members, groups = np.random.default_rng(count), [], []
        for group in range(self.group.max() + 1):
            own = self.group == group
            affordable = int(np.clip(own.sum() // (20 * (len(self.x) + 1)), 1, count))
            members.append(np.zeros((affordable, len(own))))
            members[-1][:, own] = seeded(rng, self.x[:, own], affordable)
            groups += [group] * affordable
        iterations = _ITERATIONS if count > 1 else 0
        mixture, member = self.refitted(np.concatenate(members), np.array(groups), mask, iterations)
        return mixture, np.array(groups), member

    def refitted(
        self, member: np.ndarray, groups: np.ndarray, mask: np.ndarray | bool, iterations: int
    ) -> tuple[GaussianMixture, np.ndarray]:
        """Runs expectation maximisation on the masked points, from these memberships."""
        weights, floor = (self.weights * mask)[None] + 1e-30, np.full(len(self.x), 1e-10)
        mixture = GaussianMixture.maximised(self.x, member * weights, floor)
        for _ in range(iterations if len(groups) > groups[-1] + 1 else 0):
            member = memberships(self._log_terms(mixture, groups))
            mixture = GaussianMixture.maximised(self.x, member * weights, floor)
        return mixture, member

    def log_density(self, mixture: GaussianMixture, groups: np.ndarray) -> np.ndarray:
        """Returns the log density of each point."""
        constant = len(self.x) * math.log(2 * math.pi) / 2
        return special.logsumexp(self._log_terms(mixture, groups), 0) - constant

    @functools.cached_property
    def _folds(self) -> list[np.ndarray]:
        return [self.blocks % 2 == side for side in (0, 1)]

    def _log_terms(self, mixture: GaussianMixture, groups: np.ndarray) -> np.ndarray:
        return np.where(groups[:, None] == self.group[None], mixture.log_terms(self.x), -np.inf)

    def _mean_log_density(self, fits: list) -> float:
        """Returns the mean log density of each fold under the fit that is given for it."""
        found = np.where(self._folds[0], *(self.log_density(*fit) for fit in fits))
        return float(np.average(found, weights=self.weights))

    def _divergences(self, fit: tuple, fold: np.ndarray) -> tuple[float, float]:
        """Returns both estimates for the fit to one fold."""
        (mixture, groups), rng = fit, np.random.default_rng(0)
        counts, drawn = rng.multinomial(_FIT_DRAWS, mixture.weight), []
        for count, mean, covariance in zip(counts, *mixture[1:], strict=True):
            drawn.append(rng.multivariate_normal(mean, covariance, count, method="cholesky"))
        order = rng.permutation(_FIT_DRAWS)
        whitening = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(self.x))))

        def placed(x: np.ndarray, group: np.ndarray) -> np.ndarray:
            """Whitens the points, and moves each group away from the others."""
            return x @ whitening.T + 10.0 * group[:, None] * (np.arange(x.shape[1]) == 0)[None]

        # A rejection sampler evens out the weights.
        is_kept = np.quantile(self.weights, 0.99) * rng.random(len(fold)) < self.weights
        points = [placed(self.x.T[x & is_kept], self.group[x & is_kept]) for x in (fold, ~fold)]
        if min(map(len, points)) < 16:
            return np.inf, np.inf
        points.append(placed(np.concatenate(drawn)[order], np.repeat(groups, counts)[order]))
        return divergences.by_neighbours(*points), divergences.by_moments(*points)
