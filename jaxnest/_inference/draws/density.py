"""A density that is fitted to draws, and tested on held-out ones.

It is a Gaussian mixture in unconstrained coordinates. Each combination of discrete values has
components of its own, and two-fold cross-validation picks their number. The draws may be a Markov
chain, so folds and resamples are made of contiguous blocks. It picks the coordinates too.

Where theta has a constraint, the mixture is cut off there and divided by the mass that is left. It
is then drawn by rejection, and its fit treats the part that is cut off as missing data.

The test estimates the fit's Kullback-Leibler divergence from the law of the held-out draws. That is
about what a large gain would be too high by.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.amortised.conditionals import MAX_PARAMETERS, Conditional
from jaxnest._inference.draws import divergence as divergences
from jaxnest._inference.draws.coordinates import MAX_ON_END, straightened
from jaxnest._inference.draws.selection import MAX_COMPONENTS, TOLERATED, Points
from jaxnest._inference.draws.shares import LogRatios
from jaxnest._inference.draws.truncation import LEAST_MASS, MAX_TRIES, Constraint, Truncation
from jaxnest._inference.mixtures.gaussian import GaussianMixture
from jaxnest._inference.transforms.bijector import Bijector
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, flattened

# A block must be longer than a chain's memory, so there are few. Each resample costs a fit and an
# estimate, and with fewer the error from the draws is itself too noisy.
BLOCKS, RESAMPLES = 32, 24
# Thresholds that were set by trial, on the models of `tests/design/test_from_draws.py`.
_REFITS = 10  # steps of expectation maximisation, for a resample
_MAX_POINTS = 2**14  # that are fitted to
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

    def thinned(self) -> "Sample":
        """Returns as many of the draws as a density is fitted to."""
        return Sample(*(x[:: math.ceil(len(x) / _MAX_POINTS)] for x in self))

    def effective_size(self) -> tuple[float, int | None]:
        """Returns how many independent draws these are worth, by the batch means of their ranks.

        It also returns the column that is worth least, unless the weights alone are to blame.
        """
        ranks = np.stack([np.searchsorted(np.sort(x), x) for x in self.rows.T[:MAX_PARAMETERS]])
        centred = ranks - np.average(ranks, 1, self.weights)[:, None]
        sums = np.stack([np.bincount(self.blocks, x * self.weights, BLOCKS) for x in centred])
        with np.errstate(all="ignore"):
            sizes = np.average(centred**2, 1, self.weights) * len(self.rows) ** 2 / (sums**2).sum(1)
        most = self.weights.sum() ** 2 / (self.weights**2).sum()
        sizes = np.where(np.isfinite(sizes), sizes, np.inf)
        slowest = int(sizes.argmin()) if sizes.min() < most / 3 else None
        return float(min(sizes.min(), most)), slowest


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
    constraints: tuple[Constraint, ...] = ()  # outside which it is 0

    @staticmethod
    def of(
        sample: Sample,
        constraints: tuple[Constraint, ...] = (),
        totals: Sequence[float] = (),
        *,
        straightens: bool = True,
    ) -> "FittedDensity | None":
        """Fits a density, or returns None if none passes the test.

        Args:
            sample: The draws.
            constraints: Functions of a flat theta, which are true for all the draws.
            totals: What the constraints may keep a sum of positive numbers below.
            straightens: False to give each number the map that suits it alone, as 0.3 did.
        """
        size = sample.rows.shape[1]
        if size > MAX_PARAMETERS:
            return None
        sample = sample.thinned()
        bijector = Bijector.of(sample.rows, np.arange(size), is_confined=True)
        if (first := _Candidate.of(sample, _whole(bijector), constraints)) is None:
            return None
        others = []
        if straightens and (found := straightened(*sample, bijector)):
            others.append(_Candidate.of(sample, _whole(found[0]), (*constraints, found[1])))
        if totals and (shares := LogRatios.of(sample.rows, bijector, totals)):
            others.append(_Candidate.of(sample, shares, constraints))
        candidates = sorted([first, *filter(None, others)], key=lambda x: -x.score)
        # A fit's divergence is at least what it scores below another, whatever its own test says.
        near = (x for x in candidates if x.score >= candidates[0].score - TOLERATED)
        return next(filter(None, (x.density() for x in near)), None)

    def sample(self, key: Array, like: PyTree) -> PyTree:
        """Draws a theta with the shapes of `like`."""
        if not self.constraints:
            return self._unconstrained(key, like)
        # The first try has a key of its own, so that its draws can be Sobol points.
        key, other = jax.random.split(key)

        def is_rejected(state: tuple[Array, PyTree, Array]) -> Array:
            return ~state[2] & (state[0] < MAX_TRIES)

        def retry(state: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
            theta = self._unconstrained(jax.random.fold_in(other, state[0]), like)
            return state[0] + 1, theta, self._allows(theta)

        theta = self._unconstrained(key, like)
        return lax.while_loop(is_rejected, retry, (jnp.uint32(0), theta, self._allows(theta)))[1]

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
        total += log_jacobian[conditional.free].sum()
        return jnp.where(self._allows(theta), total, -np.inf) if self.constraints else total

    def unresolved(self, sample: Sample) -> int | None:
        """Returns a number that the others determine far better than this density says, if any."""
        sample, conditional = sample.thinned(), self.conditional
        z = _encoded(sample.rows, conditional)[0]
        continuous, discrete = np.split(z, [len(conditional.continuous)], 1)
        log_weight, log_peak, mean, _, inverse_root = self._unpacked(np)
        is_own = np.isclose(discrete[None], self.labels[:, None], atol=1e-3).all(2)
        log_scale = np.where(is_own, (log_weight + log_peak)[:, None], -np.inf)
        if (place := divergences.by_ties(sample.rows[:, conditional.continuous])) is None:
            place = divergences.by_regression(continuous, log_scale, mean, inverse_root)
        return None if place is None else int(conditional.continuous[place])

    def _allows(self, theta: PyTree) -> Array:
        flat = lax.stop_gradient(flattened(theta))
        return jnp.stack([constraint(flat) for constraint in self.constraints]).all()

    def _unconstrained(self, key: Array, like: PyTree) -> PyTree:
        key, pick_key = jax.random.split(key)
        log_weight, _, mean, root, _ = self._unpacked()
        noise = jax.random.normal(key, mean.shape[1:], mean.dtype)
        pick = 0
        if len(mean) > 1:
            pick = (jnp.cumsum(jnp.exp(log_weight))[:-1] < jax.random.uniform(pick_key)).sum()  # type: ignore[assignment]
        x = mean[pick] + (root[pick] * noise[None]).sum(1)
        z = jnp.concatenate([x, jnp.asarray(self.labels)[pick]])
        return self.conditional.decode(z, jnp.zeros(len(self.conditional.drawn), z.dtype), like)[0]

    def _unpacked(self, xp: ModuleType = jnp) -> tuple[Any, ...]:
        k, c = len(self.parameters), len(self.conditional.continuous)
        parts = xp.split(xp.asarray(self.parameters), np.cumsum([1, 1, c, c * c]).tolist(), 1)
        return parts[0][:, 0], parts[1][:, 0], parts[2], *(x.reshape(k, c, c) for x in parts[3:])


@dataclasses.dataclass(frozen=True, eq=False)
class _Candidate:
    """The draws in one choice of coordinates."""

    points: Points
    truncation: Truncation  # which holds the coordinates
    log_jacobian: np.ndarray  # of each draw, and -inf for one on an end

    @staticmethod
    def of(
        sample: Sample, conditional: Conditional, constraints: tuple[Constraint, ...]
    ) -> "_Candidate | None":
        """Returns None if the draws can have no density in these coordinates."""
        z, log_jacobian = _encoded(sample.rows, conditional)
        inside = np.isfinite(log_jacobian)  # a draw on the very end has no coordinates
        continuous, discrete = np.split(z, [len(conditional.continuous)], 1)
        labels, group, counts = np.unique(discrete, axis=0, return_inverse=True, return_counts=True)
        is_sparse = (counts == 1).sum() > _MAX_UNSEEN * len(z) or len(labels) > MAX_COMPONENTS
        has_atom = any(
            np.bincount(np.unique(x, return_inverse=True)[1], sample.weights).max()
            > max(_MAX_ATOM * len(x), 8)
            for x in continuous.T
        )
        if is_sparse or has_atom or inside.mean() < 1 - MAX_ON_END or not z.size:
            return None
        points = Points(
            continuous.T, group.ravel(), sample.weights * inside, sample.blocks % 2 == 0
        )
        return _Candidate(points, Truncation(conditional, labels, constraints), log_jacobian)

    @functools.cached_property
    def score(self) -> float:
        """The mean log density of held-out draws, on theta's own scale."""
        if not self.points.x.size:
            return 0.0
        weights = self.points.weights
        jacobian = np.average(np.where(weights > 0, self.log_jacobian, 0), weights=weights)
        score, _, fits, *_ = self.points.selection
        mass = 1.0
        for mixture, groups in fits[:1]:
            mass = self.truncation.drawn(mixture, groups, np.random.default_rng(0), 1)[2].mean()
        return float(score + jacobian - np.log(max(mass, LEAST_MASS)))

    def density(self) -> FittedDensity | None:
        """Returns the best mixture, if it passes the test."""
        points, truncation = self.points, self.truncation
        conditional, labels = truncation.conditional, truncation.labels
        dtype = conditional.bijector.spread.dtype
        count, divergence, overfit = points.tested(truncation) if points.x.size else (1, 0.0, 0.0)
        if count is None:
            return None
        mixture, groups, member = points.fitted(count, True)
        if (completed := points.completed(mixture, groups, member, truncation)) is None:
            return None
        whole, mixture, member = completed
        missing = len(whole.weights) - len(points.weights)
        halves = Sample(points.x.T, points.weights).halves().astype(float)
        halves = np.pad(halves, ((0, 0), (0, missing)), constant_values=0.5)
        mixtures = [mixture, *(whole.refitted(member, groups, x, _REFITS)[0] for x in halves)]
        masses, error = truncation.masses(mixtures, groups)
        if masses.min() < LEAST_MASS:
            return None
        log_density = points.log_density(mixture, groups) + self.log_jacobian - np.log(masses[0])
        parameters, *others = (
            _packed(*x).astype(dtype) for x in zip(mixtures, masses, strict=True)
        )
        least = float(np.quantile(log_density[np.isfinite(self.log_jacobian)], 1e-3))
        arrays = parameters, np.stack(others), labels[groups].astype(dtype)
        return FittedDensity(
            conditional, *arrays, divergence + error, overfit, least, truncation.constraints
        )


def _whole(bijector: Bijector) -> Conditional:
    everything = np.ones(len(bijector.kind), bool)
    return Conditional(bijector, everything, ~everything, False)


def _encoded(rows: np.ndarray, conditional: Conditional) -> tuple[np.ndarray, np.ndarray]:
    """Returns the free coordinates of the draws, and each draw's log Jacobian."""
    found = compiled(jax.vmap(conditional.encode), rows, runs_for="a moment")
    z, log_jacobian = (np.asarray(x, np.float64)[:, conditional.free] for x in found)
    return z, log_jacobian.sum(1)


def _packed(mixture: GaussianMixture, mass: float) -> np.ndarray:
    root, (k, c) = np.linalg.cholesky(mixture.covariance), mixture.mean.shape
    log_peak = -np.log(np.diagonal(root, 0, 1, 2)).sum(1) - c * math.log(2 * math.pi) / 2
    roots = (x.reshape(k, c * c) for x in (root, np.linalg.inv(root)))
    return np.column_stack([np.log(mixture.weight), log_peak - np.log(mass), mixture.mean, *roots])
