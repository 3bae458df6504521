"""Penalised splines with pairwise interactions, in NumPy float64.

Each column gives a linear term, a cubic P-spline (Eilers and Marx 1996) in its ranks, and a step if
the responses seem to jump. Each pair gives a tensor product of their smoothest terms. Each block
has its own penalty, chosen by marginal likelihood, so one that explains nothing is shrunk away.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, stats

_SPLINES = 14  # basis functions for one input; fewer smooth away a sharp bend, and more cost time
# Distinct values that are taken as categories. With more, ordered values lose their smoothing; with
# fewer, unordered codes are fitted as a curve.
_MAX_CATEGORIES = 12
_MAX_INTERACTING = 10  # columns; fewer miss interactions, and the terms grow as their square
_CHUNK = 2**14  # rows; it bounds memory, since the design matrix is never held whole
_ITERATIONS = 40  # of the penalties' fixed point; with fewer, useless blocks are not shrunk away
# A squared z-score, which the best of all places rarely reaches by chance. With less, noise is
# fitted as a step; with more, a real step is smoothed over.
_JUMP_EVIDENCE = 16.0


class Fit(NamedTuple):
    """Fitted values for each row and response."""

    within: np.ndarray
    held_out: np.ndarray  # with that row left out of the fit


class _Column:
    """A column's curved terms, smoothest first, scaled so that a ridge is the spline's penalty."""

    def __init__(self, values: np.ndarray, responses: np.ndarray) -> None:
        self.linear = (values - values.mean()) / values.std()
        levels, self.codes = np.unique(values, return_inverse=True)
        self.categories = len(levels) if len(levels) <= _MAX_CATEGORIES else 0
        self.position = (stats.rankdata(values) - 0.5) / len(values)
        self.step = np.zeros(len(values)) if self.categories else _step(self.position, responses)
        differences = np.diff(np.eye(_SPLINES), 2, axis=0)
        roughness, shapes = np.linalg.eigh(differences.T @ differences)
        self.shapes = shapes[:, 2:] * np.sqrt(roughness[2] / roughness[2:]) * np.sqrt(_SPLINES)

    def curved(self, rows: slice) -> np.ndarray:
        if self.categories:
            return np.eye(self.categories)[self.codes[rows]] - 1 / self.categories
        position = self.position[rows]
        knots = np.arange(-3, _SPLINES + 1) / (_SPLINES - 3)
        splines = interpolate.BSpline.design_matrix(position, knots, 3) @ self.shapes
        return np.column_stack([(position - 0.5) * 12**0.5, splines])


def _step(position: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Returns the step that adds most to a cubic in `position`, or zeros if it adds little."""
    n, order = len(position), np.argsort(position)
    ordered = position[order]
    cubic = np.linalg.qr(np.vander(ordered - 0.5, 4))[0]
    residuals = responses[order] - cubic @ (cubic.T @ responses[order])
    # For the step after each row: its product with the residuals, and its length beyond the cubic.
    products = np.cumsum(residuals, 0) ** 2 / np.maximum(residuals.var(0), 1e-300)
    lengths = np.arange(1, n + 1) - (np.cumsum(cubic, 0) ** 2).sum(1)
    possible = (np.diff(ordered, append=0) > 0) & (abs(ordered - 0.5) < 0.48)
    evidence = np.where(possible, products.max(1) / np.maximum(lengths, 1), 0)
    return (position > ordered[evidence.argmax()]) * 2.0 * (evidence.max() > _JUMP_EVIDENCE)


class _Design:
    def __init__(self, columns: list[_Column], interacting: list[int]) -> None:
        self.columns, self.interacting = columns, interacting
        self.sizes = [block.shape[1] for block in self._blocks(slice(1))]

    def _blocks(self, rows: slice) -> Iterator[np.ndarray]:
        smoothest = []
        per_pair = 4 if len(self.interacting) <= 4 else 2
        for column in self.columns:
            linear, curved = column.linear[rows, None], column.curved(rows)
            yield linear
            yield curved
            yield column.step[rows, None]
            kept = curved if column.categories and per_pair > 2 else curved[:, :per_pair]
            smoothest.append((linear, kept))
        for i, j in itertools.combinations(self.interacting, 2):
            for a, b in zip(smoothest[i], smoothest[j], strict=True):
                yield (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, len(self.columns[0].linear), _CHUNK):
            rows = slice(start, start + _CHUNK)
            yield rows, np.hstack(list(self._blocks(rows)))


def fit_splines(inputs: np.ndarray, responses: np.ndarray) -> Fit:
    """Regresses each column of `responses` on `inputs`, none of whose columns is constant."""
    columns = [_Column(values, responses) for values in inputs.T]
    interacting = list(range(len(columns)))
    if len(columns) > _MAX_INTERACTING:
        _, explained = _fit(_Design(columns, []), responses)
        interacting = sorted(np.argsort(-explained.reshape(-1, 3).sum(1))[:_MAX_INTERACTING])
    return _fit(_Design(columns, interacting), responses)[0]


def _fit(design: _Design, responses: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Returns the fit, and the share of the responses' variance that each block explains."""
    n, means = len(responses), responses.mean(0)
    spreads = np.where(responses.std(0) > 0, responses.std(0), 1)
    scaled = (responses - means) / spreads
    size = sum(design.sizes)
    gram, moments, centre = np.zeros((size, size)), np.zeros((size, len(means))), np.zeros(size)
    for rows, x in design.chunks():
        gram += x.T @ x
        moments += x.T @ scaled[rows]
        centre += x.sum(0) / n
    gram -= n * np.outer(centre, centre)

    block = np.repeat(np.arange(len(design.sizes)), design.sizes)
    solutions = [_solve(gram, moment, n, block) for moment in moments.T]
    within, leverage = np.empty_like(scaled), np.empty_like(scaled)
    for rows, x in design.chunks():
        for j, (kept, coefficients, inverse) in enumerate(solutions):
            z = x[:, kept] - centre[kept]
            within[rows, j] = z @ coefficients
            # The mean keeps its row. Without it, tied options would each be picked where they lose.
            leverage[rows, j] = ((z @ inverse) * z).sum(1)
    held_out = scaled - (scaled - within) / np.maximum(1 - leverage, 1e-9)
    explained = sum(
        np.bincount(block[kept], coefficients**2 * np.diagonal(gram)[kept], len(design.sizes))
        for kept, coefficients, _ in solutions
    )
    return Fit(means + spreads * within, means + spreads * held_out), np.asarray(explained) / n


def _solve(
    gram: np.ndarray, moment: np.ndarray, n: int, block: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Solves for the penalties by MacKay's (1992) fixed point, for a response of variance 1.

    Returns the terms kept, their coefficients, and the inverse of their penalised Gram matrix.
    """
    penalties = np.full(block[-1] + 1, np.sqrt(n * len(block)) / 10)
    for _ in range(_ITERATIONS):
        kept = np.flatnonzero(penalties[block] < 1e3 * n)
        local, ridge = gram[np.ix_(kept, kept)], penalties[block[kept]]
        if not len(kept):
            return kept, np.zeros(0), local
        inverse = linalg.cho_solve(linalg.cho_factor(local + np.diag(ridge)), np.eye(len(kept)))
        coefficients = inverse @ moment[kept]
        freedom = np.bincount(block[kept], 1 - ridge * np.diagonal(inverse), len(penalties))
        residual = n - coefficients @ (2 * moment[kept] - local @ coefficients)
        noise = max(residual, 0) / max(n - 1 - freedom.sum(), 1)
        sizes = np.bincount(block[kept], coefficients**2, len(penalties))
        # Asking a little more of each block than the likelihood does keeps noise from adding up.
        updated = np.where(sizes > 0, 1.5 * noise * freedom / np.maximum(sizes, 1e-300), np.inf)
        penalties = np.maximum(updated, 1e-9 * n)
    return kept, coefficients, inverse
