"""Fits Gaussian mixtures to points, picks one by two-fold cross-validation, and tests it."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnest._inference.draws import divergence as divergences
from jaxnest._inference.draws.truncation import LEAST_MASS, Truncation
from jaxnest._inference.mixtures.gaussian import GaussianMixture, initial_clusters, memberships

# Thresholds that were set by trial, on the models of `tests/design/test_from_draws.py`.
_COMPONENTS = 1, 2, 4, 8, 16, 32  # that are tried, for each combination of discrete values
MAX_COMPONENTS = 256  # in all
_ITERATIONS = 40  # of expectation maximisation
_WORTHWHILE = 0.003  # nats of held-out log density, for twice the components
TOLERATED = 0.3  # nats of divergence
_CUT_ITERATIONS = 24  # more of them, for a mixture that is cut off
_NEGLIGIBLE = 0.002  # of a mixture's mass, beyond a constraint


class _Validated(NamedTuple):
    """The number of components for a group that cross-validation picks."""

    score: float  # the mean log density of held-out points
    components: int
    fits: list  # to each fold
    rise: float  # of the score, at the last step that was worthwhile
    is_largest: bool  # whether no larger mixture was tried


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """The draws' continuous coordinates `(c, n)`, and each one's discrete group."""

    x: np.ndarray
    group: np.ndarray
    weights: np.ndarray
    is_first: np.ndarray | None = None  # which fold each is in, for cross-validation

    @functools.cached_property
    def selection(self) -> _Validated:
        """The best of the mixtures, by two-fold cross-validation."""
        best = _Validated(-np.inf, 0, [], 0.0, False)
        for count in _COMPONENTS:
            if count * (self.group.max() + 1) > MAX_COMPONENTS:
                break
            fits = [self.fitted(count, fold)[:2] for fold in self._folds]
            if (score := self._mean_log_density(fits[::-1])) > best.score + _WORTHWHILE:
                best = _Validated(
                    score, count, fits, score - best.score if best.fits else 0.0, True
                )
            elif count > 2 * best.components:
                break
        return best._replace(is_largest=bool(best.fits) and len(best.fits[0][1]) == len(fits[0][1]))

    def tested(self, truncation: Truncation) -> tuple[int | None, float, float]:
        """Returns the best number of components for a group, if it passes, and its two errors."""
        score, count, fits, rise, is_largest = self.selection
        if not fits:
            return None, 0.0, 0.0
        # What a fold's fit owes to its own noise is no fault of the model. Resamples count that.
        noise = (self._mean_log_density(fits) - score) / 2
        neighbours, moments = np.mean(
            [self._divergences(*x, truncation) for x in zip(fits, self._folds, strict=True)], 0
        )
        # Where more components fit better, those that the draws cannot support would have, too. On
        # a curve, which has no density, every doubling does.
        unresolved = max(noise, rise / 2 * is_largest, 0.0) * (count > 1)
        divergence = max(float(neighbours - noise), float(moments), 0.0) + unresolved
        return count if divergence < TOLERATED else None, divergence, max(noise / 2, 0.0)

    def fitted(
        self, count: int, mask: np.ndarray | bool
    ) -> tuple[GaussianMixture, np.ndarray, np.ndarray]:
        """Fits up to `count` components to each group. It returns their groups and memberships."""
        rng, members, groups = np.random.default_rng(count), [], []
        for group in range(self.group.max() + 1):
            own = self.group == group
            affordable = int(np.clip(own.sum() // (20 * (len(self.x) + 1)), 1, count))
            members.append(np.zeros((affordable, len(own))))
            members[-1][:, own] = initial_clusters(rng.random(affordable), self.x[:, own])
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

    def completed(
        self, mixture: GaussianMixture, groups: np.ndarray, member: np.ndarray, cut: Truncation
    ) -> tuple["Points", GaussianMixture, np.ndarray] | None:
        """Refits a mixture that is to be cut off, which would otherwise be too thin at the cut.

        Its own draws beyond the cut stand in for the missing points (Dempster et al. 1977). It
        returns the points with those added, the new mixture and its memberships, or None if too
        little of the mixture stays inside.
        """
        whole, rng = self, np.random.default_rng(0)
        for _ in range(_CUT_ITERATIONS if cut.constraints and self.x.size else 0):
            x, group, is_allowed = cut.drawn(mixture, groups, rng, 1)
            if is_allowed.mean() < LEAST_MASS:
                return None
            if is_allowed.mean() > 1 - _NEGLIGIBLE:
                break
            weights = np.full(len(x), self.weights.sum() / is_allowed.sum())
            pairs = (self.x, x.T), (self.group, group), (self.weights, weights)
            whole = Points(*(np.append(own, new[..., ~is_allowed], -1) for own, new in pairs))
            member = memberships(whole._log_terms(mixture, groups))
            mixture, member = whole.refitted(member, groups, True, 0)
        return whole, mixture, member

    def log_density(self, mixture: GaussianMixture, groups: np.ndarray) -> np.ndarray:
        """Returns the log density of each point."""
        constant = len(self.x) * math.log(2 * math.pi) / 2
        return special.logsumexp(self._log_terms(mixture, groups), 0) - constant

    @functools.cached_property
    def _folds(self) -> list[np.ndarray]:
        assert self.is_first is not None
        return [self.is_first, ~self.is_first]

    def _log_terms(self, mixture: GaussianMixture, groups: np.ndarray) -> np.ndarray:
        return np.where(groups[:, None] == self.group[None], mixture.log_terms(self.x), -np.inf)

    def _mean_log_density(self, fits: list) -> float:
        """Returns the mean log density of each fold under the fit that is given for it."""
        found = np.where(self._folds[0], *(self.log_density(*fit) for fit in fits))
        return float(np.average(found, weights=self.weights))

    def _divergences(
        self, fit: tuple, fold: np.ndarray, truncation: Truncation
    ) -> tuple[float, float]:
        """Returns both estimates for the fit to one fold."""
        rng = np.random.default_rng(0)
        x, group, is_allowed = truncation.drawn(fit[0], fit[1], rng, 2)
        whitening = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(self.x))))

        def placed(x: np.ndarray, group: np.ndarray) -> np.ndarray:
            """Whitens the points, and moves each group away from the others."""
            return x @ whitening.T + 10.0 * group[:, None] * (np.arange(x.shape[1]) == 0)[None]

        # A rejection sampler evens out the weights.
        is_kept = np.quantile(self.weights, 0.99) * rng.random(len(fold)) < self.weights
        points = [placed(self.x.T[y & is_kept], self.group[y & is_kept]) for y in (fold, ~fold)]
        if min(map(len, points)) < 16 or is_allowed.mean() < LEAST_MASS:
            return np.inf, np.inf
        points.append(placed(x[is_allowed], group[is_allowed]))
        return divergences.by_neighbours(*points), divergences.by_moments(*points)
