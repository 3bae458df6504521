"""The value that an input could have without the table showing it.

A regression shrinks a weak input away, and then picks one option for every row, which scores
exactly 0. The table would have hidden any effect of the size of its own noise. So such effects are
drawn, and what the fitted choices would lose under them joins the standard error. For a strong
input that is of second order, and adds next to nothing.
"""

import numpy as np
from scipy import stats

_DRAWS = 48  # of the bootstrap; fewer make the standard error noisy, and more only cost time
_MAX_ROWS = 2**14  # that it uses; more cost time, and fewer miss the rows with a close choice
_MAX_CURVED = 10  # inputs; more get only a straight term each, or noise would inflate the error


def missed(inputs: np.ndarray, gains: np.ndarray, fitted: np.ndarray) -> float:
    """Returns the root mean square loss under hidden effects, by a wild bootstrap."""
    rng, n = np.random.default_rng(0), len(gains)
    rows = slice(None) if n <= _MAX_ROWS else rng.choice(n, _MAX_ROWS, replace=False)
    inputs, fitted, residuals = inputs[rows], fitted[rows], gains[rows] - fitted[rows]
    score = stats.norm.ppf((stats.rankdata(inputs, axis=0) - 0.5) / len(inputs))
    terms = [score[:, :1] ** 0, score, *[score**2] * (inputs.shape[1] <= _MAX_CURVED)]
    basis, sizes, _ = np.linalg.svd(np.hstack(terms), full_matrices=False)
    basis, chosen = basis[:, sizes > 1e-9 * sizes[0]], fitted.argmax(1)
    losses = []
    for _ in range(_DRAWS):
        # Random signs, about 1, which puts back what the fit shrank away.
        weights = rng.choice([0.0, 2.0], (len(fitted), 1)) * np.sqrt(len(fitted) / n)
        other = fitted + basis @ (basis.T @ (weights * residuals))
        losses.append((other.max(1) - other[np.arange(len(other)), chosen]).mean())
    return float(np.sqrt(np.mean(np.square(losses))))
