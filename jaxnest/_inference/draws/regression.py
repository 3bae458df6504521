"""Regresses one column of the draws on products of functions of the others, by greedy selection.

It starts from a linear fit. Each round screens the products of a term and a column by their
correlation with the residual, and adds the best of them by orthogonal least squares (Chen, Billings
and Luo 1989). So a relation among a few of many columns is found without listing all the products.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy import linalg

from jaxnest._trees import Numbers

# Of a namespace and a column. The first is the column itself.
FUNCTIONS: tuple[Callable[[ModuleType, Numbers], Numbers], ...] = (
    lambda xp, x: x,
    lambda xp, x: xp.log(x),
    lambda xp, x: xp.exp(x),
    lambda xp, x: 1 / x,
    lambda xp, x: xp.sqrt(x),
)
Factor = tuple[int, int]  # a column, and one of the functions
Term = tuple[Factor, ...]  # their product, with each factor standardised

_SIGNIFICANT = 4.5  # standard errors; noise reaches about 4 among the products of 100 columns
_PRODUCTS, _VARIED = 24, 4  # that a round tries, and of those, that it tries with every function
_ADDED, _MAX_ADDED = 12, 72  # terms, in a round and in all
_STALLED = 0.9  # the share of the squared residual that is left after a round that is the last


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """Draws `(n, size)` in float64, with the factors that can be made of them."""

    rows: np.ndarray
    _factors: dict[Factor, Any] = dataclasses.field(default_factory=dict)

    def scale(self, factor: Factor) -> tuple[float, float]:
        """Returns the centre and the spread that standardise a factor."""
        return self._factor(factor)[1:]  # type: ignore[no-any-return]

    def factors_of(self, column: int) -> list[Factor]:
        """Returns those of a column's factors that are defined for all the draws."""
        x = self.rows[:, column]
        is_positive, is_moderate = x.min() > 0, np.abs(x).max() < 30 and x.std() > 1e-3
        allowed = True, is_positive, is_moderate, is_positive, is_positive
        return [(column, index) for index, is_allowed in enumerate(allowed) if is_allowed]

    def values(self, terms: Sequence[Term]) -> np.ndarray:
        """Returns a row for each term."""
        found = np.ones((len(terms), len(self.rows)))
        for row, term in zip(found, terms, strict=True):
            for factor in term:
                row *= self._factor(factor)[0]
        return found

    def _factor(self, factor: Factor) -> Any:
        if factor not in self._factors:
            x = FUNCTIONS[factor[1]](np, self.rows[:, factor[0]])
            centre, spread = x.mean(), x.std() or 1.0
            self._factors[factor] = (x - centre) / spread, centre, spread
        return self._factors[factor]


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """The regressions on some of the columns."""

    columns: Columns
    inputs: Sequence[int]

    @property
    def linear(self) -> list[Term]:
        """The constant, and a term for each input."""
        return [(), *(((j, 0),) for j in self.inputs)]

    def residual(self, y: np.ndarray) -> np.ndarray:
        """Returns what a linear fit leaves."""
        return _without(self._basis, y)

    def rounds(
        self, y: np.ndarray, degree: int, *, with_functions: bool
    ) -> Iterator[tuple[list[Term], np.ndarray]]:
        """Yields the terms and the residual after each round, until they stop gaining."""
        basis, terms, residual = self._basis, self.linear, self.residual(y)
        most = min(len(terms) + _MAX_ADDED, len(y) // 3)
        while len(terms) < most and (
            candidates := self._screened(terms, residual, degree, with_functions)
        ):
            before, count = residual @ residual, min(_ADDED, most - len(terms))
            picks, added = _selected(basis, self.columns.values(candidates), residual, count)
            basis, terms = np.concatenate([basis, added]), terms + [candidates[i] for i in picks]
            residual = _without(added, residual)
            yield terms, residual
            if residual @ residual >= _STALLED * before:
                return

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        return linalg.qr(self.columns.values(self.linear).T, mode="economic")[0].T

    def _screened(
        self, terms: list[Term], residual: np.ndarray, degree: int, with_functions: bool
    ) -> list[Term]:
        """Returns the terms that are worth trying, or none if the residual looks like noise."""
        parents = [term for term in terms if 0 < len(term) < degree]
        if not parents:
            return []
        left, right = self.columns.values(parents), self.columns.values(self.linear[1:])
        scores = ((left * residual[None]) @ right.T) ** 2 / (left**2 @ right.T**2 + 1e-300)
        if not scores.max() > _SIGNIFICANT**2 * (residual**2).mean():
            return []
        best = np.unravel_index(np.argsort(-scores, None)[: 2 * _PRODUCTS], scores.shape)
        pairs = [(parents[i], self.inputs[j]) for i, j in zip(*best, strict=True)]
        found = [(*term, (j, 0)) for term, j in pairs]
        if with_functions:
            factors = self.columns.factors_of
            involved = dict.fromkeys(j for term in found for j, _ in term)
            found += [(factor,) for j in list(involved)[:_PRODUCTS] for factor in factors(j)]
            for term in [x for x in found if len(x) == 2][: 2 * _VARIED]:
                found += itertools.product(*(factors(j) for j, _ in term))
        return [x for x in dict.fromkeys(tuple(sorted(x)) for x in found) if x not in terms]


def significant_terms(
    columns: Columns, terms: list[Term], y: np.ndarray
) -> tuple[list[Term], np.ndarray]:
    """Drops the terms that only fit noise. Returns the others, and their coefficients."""
    count = len(terms)
    # All that follows needs only this triangle. The ridge keeps it regular for equal terms.
    table = np.concatenate([columns.values(terms), y[None]]).T
    root: Any = np.linalg.qr(np.concatenate([table, 1e-11 * np.eye(count, count + 1)]), "r")

    def fit(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Returns the coefficients, what dropping each would add to the squares, and those."""
        own: Any = np.linalg.qr(root[:, [*kept, count]], "r")
        inverse = np.linalg.inv(own[:-1, :-1])
        coefficients = inverse @ own[:-1, -1]
        return coefficients, coefficients**2 / (inverse**2).sum(1), own[-1, -1] ** 2

    kept, most = np.arange(count), count
    coefficients, costs, least = fit(kept)
    while most := min(most, int((costs[1:] < 0.1 * least).sum())):
        fewer = np.delete(kept, 1 + np.argsort(costs[1:])[:most])
        if (found := fit(fewer))[2] < 1.25 * least * len(y) / (len(y) - count):
            kept, (coefficients, costs, _) = fewer, found
        else:
            most //= 2
    return [terms[i] for i in kept], coefficients


def _without(basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Removes from each row of `x` its part along the orthonormal rows of `basis`."""
    return x - (x @ basis.T) @ basis


def _selected(
    basis: np.ndarray, candidates: np.ndarray, residual: np.ndarray, most: int
) -> tuple[list[int], np.ndarray]:
    """Picks the candidates that explain most, in turn. Returns them, and what extends the basis."""
    least = 1e-16 * (candidates**2).sum(1)  # of a candidate's square, that is not in the basis
    candidates, picks, added = _without(basis, candidates), [], basis[:0]
    squares = (candidates**2).sum(1)
    for _ in range(most):
        gains = (candidates @ residual) ** 2 / np.where(squares > least, squares, np.inf)
        if gains.max() <= _SIGNIFICANT**2 * (residual**2).mean() / 2:
            break
        picks.append(int(gains.argmax()))
        direction = _without(added, _without(basis, candidates[picks[-1]]))
        added = np.concatenate([added, direction[None] / np.linalg.norm(direction)])
        residual, squares = _without(added[-1:], residual), squares - (candidates @ added[-1]) ** 2
        squares[picks[-1]] = 0
        least = np.maximum(least, 1e-12 * squares)
    return picks, added
