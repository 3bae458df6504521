"""Finds the numbers of theta that are functions of the others, and a formula for each.

Such draws lie on a surface and have no density. A density that smooths over the surface gives the
derived number a noise of its own, and an experiment then seems to learn about that noise too.

A formula is a link of a sum of products. It is accepted only if it gives every draw to within the
rounding of the draws, so no real uncertainty is taken for a relation.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.amortised.conditionals import MAX_PARAMETERS
from jaxnest._inference.draws.regression import (
    FUNCTIONS,
    Columns,
    Regression,
    Term,
    significant_terms,
)
from jaxnest._trees import Numbers, inserted

_ROWS = 2048  # that are fitted to
_MAX_COLUMNS = 2048  # beyond which the search would take longer than a few seconds
_MAX_ROUNDS = 600  # of all the regressions, for the same reason
_ROUNDINGS = 2.5  # the residual of a formula, over what the rounding of the draws explains
_MAX_RESIDUAL = 0.01  # of a number's spread, however coarsely it is rounded
_DEGREE = 6  # of the products that are tried; their number grows quickly with it
_SIZES: Any = np.median, np.linalg.norm  # of residuals: the typical one, and the large ones


class _Link(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[Any, Any], Any]  # of a namespace and a sum


_LINKS = (
    _Link(lambda y: y, lambda xp, w: w),
    _Link(np.log, lambda xp, w: xp.exp(w)),
    _Link(lambda y: np.log(-y), lambda xp, w: -xp.exp(w)),
    _Link(lambda y: np.log(y / (1 - y)), lambda xp, w: (1 + xp.tanh(w / 2)) / 2),
    _Link(lambda y: 1 / np.where(y > 0, y, np.nan), lambda xp, w: 1 / w),
    _Link(lambda y: np.where(y > 0, y, np.nan) ** 2, lambda xp, w: xp.sqrt(w)),
    _Link(lambda y: np.exp(np.where(abs(y) < 30, y, np.nan)), lambda xp, w: xp.log(w)),
)


class Formula(NamedTuple):
    """One number as a function of others."""

    target: int
    link: int
    terms: list[Term]
    coefficients: np.ndarray

    @property
    def inputs(self) -> set[int]:
        """The numbers that it reads."""
        return {column for term in self.terms for column, _ in term}

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear function."""
        return not self.link and all(len(x) < 2 and not any(f for _, f in x) for x in self.terms)


@dataclasses.dataclass(frozen=True, eq=False)
class Formulas:
    """Formulas that read none of each other's numbers, as arrays. It fills in a flat theta."""

    is_target: np.ndarray
    links: np.ndarray  # of each formula
    factors: np.ndarray  # (factors, 2): a column and a function, ordered by the function
    scales: np.ndarray  # (factors, 2): a centre and a spread
    terms: np.ndarray  # (terms, degree): places among the factors, and beyond them for none
    coefficients: np.ndarray  # (formulas, terms)

    @staticmethod
    def of(formulas: Sequence[Formula], columns: Columns) -> "Formulas":
        """Packs formulas that were fitted to these columns."""
        formulas = sorted(formulas, key=lambda x: x.target)
        terms = {term: 0 for x in formulas for term in x.terms}
        terms = {term: place for place, term in enumerate(terms)}
        factors = sorted({factor for term in terms for factor in term}, key=lambda x: x[::-1])
        places = np.full((len(terms), max(1, *map(len, terms))), len(factors))
        for row, term in zip(places, terms, strict=True):
            row[: len(term)] = list(map(factors.index, term))
        coefficients = np.zeros((len(formulas), len(terms)))
        for row, formula in zip(coefficients, formulas, strict=True):
            row[[terms[term] for term in formula.terms]] = formula.coefficients
        return Formulas(
            np.isin(np.arange(columns.rows.shape[1]), [x.target for x in formulas]),
            np.array([x.link for x in formulas]),
            np.array(factors, int).reshape(-1, 2),
            np.array(list(map(columns.scale, factors))).reshape(-1, 2),
            places,
            coefficients,
        )

    def __call__(self, flat: Array) -> Array:
        return inserted(flat, self.is_target, self.values(jnp, flat[:, None])[:, 0])

    def values(self, xp: ModuleType, x: Numbers) -> Any:
        """Returns `(formulas, n)` from the numbers `(size, n)`, in NumPy or in JAX."""
        columns, functions = self.factors.T
        centre, spread = self.scales.T[..., None].astype(x.dtype)
        parts = [FUNCTIONS[i](xp, x[columns[functions == i]]) for i in np.unique(functions)]
        factors = (xp.concatenate([x[:0], *parts]) - centre) / spread
        factors = xp.concatenate([factors, xp.ones_like(x[:1])])
        terms = math.prod((factors[i] for i in self.terms.T[1:]), start=factors[self.terms[:, 0]])
        options = {} if xp is np else {"precision": lax.Precision.HIGHEST}
        sums = xp.matmul(self.coefficients.astype(x.dtype), terms, **options)
        found = [_LINKS[i].inverse(xp, sums[self.links == i]) for i in np.unique(self.links)]
        return xp.concatenate(found)[np.argsort(np.argsort(self.links, stable=True))]


def find_formulas(
    rows: np.ndarray, order: Sequence[int], dtype: np.dtype
) -> tuple[list[Formulas], bool]:
    """Returns the layers to apply in turn, and whether all of them are linear.

    Args:
        rows: The draws `(n, size)`, as precise as they were given.
        order: The columns to search. Where there is a choice, the later ones are the derived.
        dtype: The floats that the model computes in.
    """
    if len(order) > _MAX_COLUMNS:
        return [], True
    search = _Search(rows, dtype)
    formulas, free = search.linear_ones(order)
    if len(free) > search.most_free:
        return [], True
    # A product is tried before a quotient, since the factors are more likely to be independent.
    suspects = free[::-1]
    for degree, with_functions in (2, False), (_DEGREE, True):
        tried, suspects = suspects, []
        for target in tried:
            others = [j for j in free if j != target]
            formula, is_suspect = search.curved_one(target, others, degree, with_functions)
            if formula:
                formulas, free = [formula, *formulas], others
            elif is_suspect:
                suspects.append(target)
    depths: dict[int, int] = {}
    for formula in formulas:  # each reads only free numbers and those before it
        depths[formula.target] = 1 + max((depths.get(j, 0) for j in formula.inputs), default=0)
    layers = [
        Formulas.of([x for x in formulas if depths[x.target] == depth], search.columns)
        for depth in sorted(set(depths.values()))
    ]
    return layers, all(x.is_linear for x in formulas)


class _Search:
    """The draws that formulas are fitted to and checked on."""

    def __init__(self, rows: np.ndarray, dtype: np.dtype) -> None:
        rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        self.columns = Columns(rows[:: math.ceil(len(rows) / _ROWS)].astype(dtype).astype(float))
        self.most_free = min(2 * MAX_PARAMETERS, len(self.columns.rows) // 3)
        self._rounds, self._all = 0, rows.T
        noise = np.random.default_rng(0).uniform(-1, 1, self._all.shape)
        self._rounded = self._all + noise * np.stack([_rounding(x, dtype) for x in self._all])

    def linear_ones(self, order: Sequence[int]) -> tuple[list[Formula], list[int]]:
        """Returns the formulas that are linear in earlier numbers, but for a link, and the rest."""
        formulas, fit = [], Regression(self.columns, [])
        for target in order:
            tries = (
                self._checked(target, link, fit.linear, fit.residual(w), w)
                for link, w in self._linked(target)
            )
            if formula := next(filter(None, tries), None):
                formulas.append(formula)
            elif len(fit.inputs) > self.most_free:
                break
            else:
                fit = Regression(self.columns, [*fit.inputs, target])
        return formulas, list(fit.inputs)

    def curved_one(
        self, target: int, inputs: list[int], degree: int, with_functions: bool
    ) -> tuple[Formula | None, bool]:
        """Returns a number's formula if one is found, and whether its linear fit left a pattern."""
        fit, is_suspect = Regression(self.columns, inputs), False
        options = list(self._linked(target))[: None if with_functions else 1]
        y = self.columns.rows[:, target]
        if with_functions and y.min() > 0 and y.max() > 100 * y.min():
            options[:2] = options[1::-1]  # a sum would lose the digits of the small values
        for index, (link, w) in enumerate(options):
            first = left = fit.residual(w)
            if formula := self._checked(target, link, fit.linear, left, w):
                return formula, True
            for terms, left in fit.rounds(w, degree, with_functions=with_functions):
                is_suspect, self._rounds = True, self._rounds + 1
                if self._rounds > _MAX_ROUNDS:
                    return None, True
                if formula := self._checked(target, link, terms, left, w):
                    return formula, True
            if not (index or link) and left @ left > first @ first / 2:
                break  # it is mostly noise, under any link
        return None, is_suspect

    def _linked(self, target: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yields each link that a continuous number can have, with its values."""
        y = self.columns.rows[:, target]
        if np.ptp(y) and (_is_whole(y) or len(np.unique(y)) <= min(256, len(y) // 2)):
            return
        for index, link in enumerate(_LINKS):
            with np.errstate(all="ignore"):
                w = link.forward(y)
            if np.isfinite(w).all() and (not index or w.std() > 1e-9 * np.abs(w).max()):
                yield index, w

    def _checked(
        self, target: int, link: int, terms: list[Term], residual: np.ndarray, w: np.ndarray
    ) -> Formula | None:
        """Returns the formula with these terms, if it gives all the draws up to their rounding."""
        y = self._all[target]
        if not np.ptp(w):
            return None if np.ptp(y) else Formula(target, 0, [()], y[:1])
        if residual.std() > _MAX_RESIDUAL * w.std():
            return None
        formula = Formula(target, link, *significant_terms(self.columns, terms, w))
        layer = Formulas.of([formula], self.columns)
        with np.errstate(all="ignore"):
            found, moved = (layer.values(np, x)[0] for x in (self._all, self._rounded))
            errors, noise = np.abs([found - y, moved - found - (self._rounded[target] - y)])
        is_exact = all(size(errors) <= _ROUNDINGS * size(noise) for size in _SIZES)
        return formula if is_exact else None


def _is_whole(x: np.ndarray) -> bool:
    return bool((x == np.round(x)).all())


def _rounding(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Returns how far rounding may have moved each value: in floats, or in a file's decimals."""
    if _is_whole(x) and np.abs(x).max() < 1e4:
        return np.zeros_like(x)
    is_single = (x == x.astype(np.float32)).all()
    precision = float(np.finfo(np.float32 if is_single else dtype).eps)
    floats = 2 * max(precision, 1e-13) * (np.abs(x) + np.median(np.abs(x)))
    decade = 10 ** np.floor(np.log10(np.maximum(np.abs(x), 1e-300)))
    slack = np.abs(x[:256]) * (1e-7 if is_single else 1e-14)
    for digits in range(2, 7 if is_single else 12):
        for unit in (np.full_like(x, decade.max()), decade):  # fixed decimals, or significant ones
            step = unit * 10.0 ** (1 - digits)
            if (np.abs(x[:256] - np.round(x[:256] / step[:256]) * step[:256]) <= slack).all():
                return floats + step / 2
    return floats
