"""Two estimates of the Kullback-Leibler divergence of a fit from the law of its draws.

Each takes points `(n, c)`: those that were fitted to, held-out ones, and draws of the fit. The
first sees thin ridges in a few dimensions, and the second sees skews, tails and funnels in many.
Both can miss a part of the divergence. The other tests look for draws that lie on a surface.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e
from scipy import spatial, special

from jaxnest._inference.draws.regression import Columns, Regression

_NEIGHBOURS = 4  # the distance to a nearer one is noisy, and a farther one blurs thin structure
_MAX_POINTS = 2048  # for neighbours, whose search is quadratic in many dimensions
_DEGREE = 6  # of the polynomials of one coordinate; those of a pair go up to 2 in each
_PIECES = 16  # of a broken line
_MAX_TIED = 0.2  # the share of the draws in which a continuous number may equal another
_SHARPER = 2.0  # times less error in a number than the fit has, which is a divergence of 0.7


def by_neighbours(known: np.ndarray, held_out: np.ndarray, drawn: np.ndarray) -> float:
    """Compares how far held-out points are from known ones and from as many drawn ones.

    It is the estimator of Wang, Kulkarni and Verdu (2009).
    """
    known, held_out = (x[:: math.ceil(len(x) / _MAX_POINTS)] for x in (known, held_out))
    real, fitted = (
        spatial.KDTree(x).query(held_out, [_NEIGHBOURS])[0] + 1e-12
        for x in (known, drawn[: len(known)])
    )
    return float(known.shape[1] * np.log(fitted / real).mean())


def by_moments(known: np.ndarray, held_out: np.ndarray, drawn: np.ndarray) -> float:
    """Adds up half the squared errors of the fit's moments, as in Neyman's smooth test.

    The moments are those of orthonormal polynomials of each coordinate's normal score under the
    fit. A square is the product of two independent errors, so noise adds nothing to its mean.
    """
    ordered = np.sort(drawn, 0)

    def moments(x: np.ndarray) -> np.ndarray:
        ranks = np.stack(list(map(np.searchsorted, ordered.T, x.T)), 1)
        scores = np.clip(special.ndtri((ranks + 0.5) / (len(drawn) + 1)), -3, 3)
        norms = np.sqrt(special.factorial(np.arange(1, _DEGREE + 1)))
        terms = hermite_e.hermevander(scores, _DEGREE)[..., 1:] / norms[None, None]
        low = terms[..., :2].reshape(len(x), -1)
        coordinate = np.arange(low.shape[1]) // 2
        pairs = (low.T @ low / len(x))[coordinate[:, None] < coordinate[None]]
        return np.concatenate([terms.mean(0).ravel(), pairs])

    first, second = (moments(x) - moments(drawn[i::2]) for i, x in enumerate((known, held_out)))
    return float(first @ second / 2)


def by_regression(
    points: np.ndarray, log_scale: np.ndarray, mean: np.ndarray, inverse_root: np.ndarray
) -> int | None:
    """Returns a coordinate that a regression on the others predicts far better than a mixture does.

    One regression is a polynomial, and one a sum of broken lines, each in one coordinate.

    Args:
        points: The draws `(n, c)`.
        log_scale: `(k, n)`: the log of each component's weighted density at its mean, or -inf for a
            point that is not of its group.
        mean: `(k, c)`.
        inverse_root: `(k, c, c)`: the roots of the precisions.
    """
    step = math.ceil(len(points) / _MAX_POINTS)
    points, log_scale = points[::step], log_scale[:, ::step]
    columns, ratios = Columns(points), np.zeros(points.shape[1])
    white = (points[None] - mean[:, None]) @ np.swapaxes(inverse_root, 1, 2)
    log_terms = log_scale - (white**2).sum(2) / 2
    additive = _additive_errors(points)
    for j in range(points.shape[1]):
        fit = Regression(columns, np.delete(np.arange(len(ratios)), j).tolist())
        rounds = list(fit.rounds(points[:, j], _DEGREE + 2, with_functions=False))
        least = min([additive[j], *(np.median(np.abs(left)) for _, left in rounds[-1:])])
        # Each component's error in this coordinate, and its share given only the others.
        precision = (inverse_root[..., j] ** 2).sum(1)[:, None]
        errors = (white @ inverse_root[..., j, None])[..., 0] / precision
        with np.errstate(invalid="ignore"):
            shares = special.softmax(log_terms + (precision * errors**2 - np.log(precision)) / 2, 0)
        own = np.nanmedian(np.abs((shares * errors).sum(0)))
        ratios[j] = own / (least + 1e-30)
    if ratios.max(initial=0) > _SHARPER:
        return int(ratios.argmax())
    return _by_curvature(points, log_terms.argmax(0))


def by_ties(rows: np.ndarray) -> int | None:
    """Returns a column that often equals others, as their maximum does."""
    rows = np.abs(rows[:: math.ceil(len(rows) / _MAX_POINTS)])
    shuffled = np.random.default_rng(0).permuted(rows, axis=0)  # ties as often as rounding does
    real, by_chance = (((x[..., None] == x[:, None]).sum(2) > 1).mean(0) for x in (rows, shuffled))
    shares = real - by_chance
    return int(shares.argmax()) if shares.max(initial=0) > _MAX_TIED else None


def _additive_errors(points: np.ndarray) -> np.ndarray:
    """Returns each coordinate's median error, given a sum of broken lines in the others."""
    n, size = points.shape
    pieces = min(n // (8 * size), _PIECES) if size > 1 else 0
    if pieces < 2:
        return np.full(size, np.inf)
    knots = np.quantile(points, np.arange(pieces) / pieces, axis=0).T
    terms = np.maximum(points[..., None] - knots[None], 0).reshape(n, -1)
    terms = (terms - terms.mean(0)[None]) / (terms.std(0)[None] + 1e-30)
    gram, errors = terms.T @ terms + 1e-8 * np.eye(size * pieces), np.zeros(size)
    for j, y in enumerate((points - points.mean(0)[None]).T):
        others = np.arange(size * pieces) // pieces != j
        x = terms[:, others]
        left = y - x @ np.linalg.solve(gram[np.ix_(others, others)], x.T @ y)
        errors[j] = np.median(np.abs(left)) * n / (n - others.sum())
    return errors


def _by_curvature(points: np.ndarray, component: np.ndarray) -> int | None:
    """Returns a coordinate in which the components are thick only because a surface bends.

    Each component's thinnest direction is regressed on a quadratic in its other directions.
    """
    size = points.shape[1]
    rows, columns = np.triu_indices(max(size - 1, 0))
    nats = np.zeros(size)  # that those regressions gain, by the coordinate that is most involved
    for index in np.unique(component):
        x = points[component == index]
        if size < 2 or len(x) < 3 * (len(rows) + size):
            continue
        white, _, axes = np.linalg.svd(x - x.mean(0), full_matrices=False)
        thin, others = white[:, -1], white[:, :-1] * len(x) ** 0.5
        terms = np.column_stack([np.ones(len(x)), others, others[:, rows] * others[:, columns]])
        left = thin - terms @ np.linalg.lstsq(terms, thin)[0]
        share = left @ left * len(x) / (len(x) - terms.shape[1])
        nats[np.abs(axes[-1]).argmax()] -= len(x) * math.log(share + 1e-30) / 2
    return int(nats.argmax()) if nats.sum() > len(points) * math.log(_SHARPER) else None
