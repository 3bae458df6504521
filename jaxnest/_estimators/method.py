"""The estimators that a user chooses between."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from jaxnest._checks import as_count, check_choice
from jaxnest._engine.sizing import MAX_CAP
from jaxnest._estimators import layers, levels
from jaxnest._estimators.levels import Law
from jaxnest._estimators.scheme import SCRAMBLINGS, Scheme
from jaxnest._problem.nested import Nested, check_problem
from jaxnest._problem.program import Program

_MAX_HEAD = 12
_MAX_SIZE = 2**28


class Method(abc.ABC):
    """What `READ` and `NestedMC` have in common."""

    cap: int | None

    @abc.abstractmethod
    def _scheme(self, problem: Nested) -> Scheme: ...

    def _scheme_for_call(self, problem: Nested, program: Program, is_averaged: bool) -> Scheme:
        """Returns the scheme for a mean of replicates, or for single ones."""
        scheme = self._scheme(problem)
        if scheme.scramblings and not program.coordinates(bool(scheme.laws)):
            return dataclasses.replace(scheme, scramblings=0)
        return scheme

    def _over(self, own: "Method") -> "Method":
        """Returns the method of a call that names this one, on a problem that has `own`."""
        return self

    def expected_cost(self, problem: Nested) -> float:
        """Counts the last-stage draws that a replicate takes on average.

        Args:
            problem: The nested expectation.

        Returns:
            The mean number of draws, if no stage sets its own effort.

        Raises:
            ValueError: If the method has entries for another depth.
        """
        return math.prod(method_for(problem, self)._scheme(problem).mean_children)

    def _check_cap(self) -> None:
        if self.cap is not None:
            object.__setattr__(self, "cap", as_count("cap", self.cap, most=MAX_CAP))


@dataclasses.dataclass(frozen=True)
class READ(Method):
    """Recursive randomised multilevel Monte Carlo (Syed and Wang 2023). Unbiased at any depth.

    Each node draws a level `l` and `base * 2^l` children. It always returns the stage's value
    averaged over its blocks of `base` children. Above level 0 it adds the antithetic difference
    of its level, divided by that level's probability.

    Attributes:
        rates: For each inner expectation, outermost first, the rate `r` of the levels' tail:
            `P(l + 1) = (1 - r) P(l)`. One number serves all depths. It must lie in (1/2, 1);
            see `admissible_rates`. The default is 0.6, lowered for deep smooth stages to stay
            inside Theorem 2.2.
        cap: The most draws that are computed at once. It changes speed, memory and rounding, never
            the answer. The default fits the device and the size of the state.
        base: The number of children at level 0, up to 4,096: one number, or one for each depth.
        head: For each depth, the chances to go on from level 0, from level 1 and so on, before
            the geometric tail takes over. `()` at a depth gives the paper's geometric law.
        points: With `"random"` all draws are independent. With `"sobol"` the replicates, and each
            node's children, are scrambled Sobol points. The estimate stays unbiased, and its
            error usually falls far faster. The bases must then be powers of two, and the standard
            error comes from 32 independent scramblings. A call that names no method uses
            `"sobol"`, except for `replicate`.
    """

    rates: float | Sequence[float] | None = None
    cap: int | None = None
    _: dataclasses.KW_ONLY
    base: int | Sequence[int] | None = None
    head: Sequence[Sequence[float]] | None = None
    points: Literal["random", "sobol"] = "random"

    _layer: ClassVar[type[layers.SingleTerm]] = layers.BaseAndCorrection

    def __post_init__(self) -> None:
        self._check_cap()
        checked = {
            "rates": _each(self.rates, _as_rate),
            "base": _each(self.base, lambda base: as_count("base", base, most=levels.MAX_BASE)),
            "head": None if self.head is None else _as_heads(self.head),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        check_choice("points", self.points, ("random", "sobol"))
        self._check_base()

    def _check_base(self) -> None:
        if self.points == "sobol" and any(x & (x - 1) for x in np.ravel(self.base or 1)):
            raise ValueError(
                f'With points="sobol", base must be a power of two, got {self.base}. Round it, or '
                'use points="random".'
            )

    @staticmethod
    def default(
        *,
        rates: float | Sequence[float] | None = None,
        cap: int | None = None,
        base: int | Sequence[int] | None = None,
        head: Sequence[Sequence[float]] | None = None,
    ) -> "READ":
        """Gives the method of a call that names none, with some of its options changed.

        Unlike `READ(base=64)`, it keeps the Sobol points and the problem's own other options.

        Args:
            rates: The rates of the levels' tails.
            cap: The most draws that are computed at once.
            base: The children at level 0: a power of two, or one for each depth.
            head: The chances to go on from the first levels.

        Returns:
            A method for any call.

        Raises:
            ValueError: If an option is out of range.
        """
        READ(base=base, points="sobol")  # which checks it
        return _Changes(rates, cap, base=base, head=head)

    @staticmethod
    def published(rates: float | Sequence[float] | None, cap: int | None = None) -> "READ":
        """Gives Algorithm 1 of Syed and Wang to the letter: one term, of a geometric level from 0.

        Args:
            rates: The rate of the geometric law: one number, one for each depth, or None for the
                defaults.
            cap: The most draws that are computed at once. It never changes the answer.

        Returns:
            A method for `estimate` and `run`.

        Raises:
            ValueError: If a rate is not between 1/2 and 1.
        """
        return _Published(rates, cap, base=1)

    @staticmethod
    def admissible_rates(
        problem: Nested, *, delta: float | None = None
    ) -> list[tuple[float, float]]:
        """Gives the rates at which each depth of a problem has a finite variance.

        Args:
            problem: Its smooth stages get the range of Theorem 2.2, which proves a finite variance.
                The others get (1/2, 1 - 2^(-3/2)), where the corrections of a kink have one if the
                inner mean crosses it with a bounded density.
            delta: If given, in (0, 1/2), every stage gets the range of Theorem 2.4, which needs
                only Lipschitz stages and proves a finite moment of order `2 - delta`.

        Returns:
            The open range `(low, high)` for each depth, outermost first.

        Raises:
            ValueError: If `delta` is out of range.
        """
        check_problem(problem)
        if delta is not None:
            if not 0 < delta < 0.5:
                raise ValueError(f"delta must lie strictly between 0 and 1/2, got {delta!r}.")
            return [(0.5, levels.lipschitz_limit(d, delta)) for d in range(problem.depth)]
        return [
            (0.5, levels.smooth_limit(d) if stage.smooth else levels.variance_limit(smooth=False))
            for d, stage in enumerate(problem.stages[:-1])
        ]

    def _scheme(self, problem: Nested) -> Scheme:
        depth = problem.depth
        smooth, is_sobol = _smooth(problem), self.points == "sobol"
        defaults = [levels.default_rate(d, smooth[d]) for d in range(depth)]
        rates = _per_depth("rates", self.rates, defaults)
        bases = _per_depth("base", self.base, levels.default_bases(depth))
        bases = tuple(levels.powers_of_two(bases)) if is_sobol else bases
        heads = _per_depth("head", self.head, [self._default_head(rate) for rate in rates])
        laws = tuple(Law(*choice) for choice in zip(rates, bases, heads, strict=True))
        planned = frozenset(d for d, x in enumerate(problem.stages) if x.effort or x.refine)
        return Scheme(
            self._layer,
            laws,
            (),
            smooth,
            self.cap,
            planned=planned,
            scramblings=SCRAMBLINGS * is_sobol,
        )

    def _default_head(self, rate: float) -> tuple[float, ...]:
        return levels.default_head(rate)


@dataclasses.dataclass(frozen=True)
class Default(READ):
    """The method of a call that names none: `READ` with Sobol points wherever they can serve.

    They cannot for `replicate`, whose draws are single, nor if no draw of the problem is
    understood. The fields are those for pseudo-random draws, and Sobol points round the bases.
    """

    points: Literal["random", "sobol"] = dataclasses.field(default="sobol", kw_only=True)

    def _check_base(self) -> None:
        pass

    def _scheme_for_call(self, problem: Nested, program: Program, is_averaged: bool) -> Scheme:
        scheme = super()._scheme_for_call(problem, program, is_averaged)
        if is_averaged and scheme.scramblings:
            return scheme
        return dataclasses.replace(self, points="random")._scheme(problem)


class _Changes(Default):
    """The options that a call changes. Those that are None stay the problem's own."""

    def _over(self, own: Method) -> Method:
        has_levels = isinstance(own, READ)
        if has_levels or set(self._changes) <= {"cap"}:
            return dataclasses.replace(own, **self._changes)  # type: ignore[type-var]
        return Default(**self._changes)

    @property
    def _changes(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if x is not None and name != "points"}

    def __repr__(self) -> str:
        return f"READ.default({', '.join(f'{name}={x}' for name, x in self._changes.items())})"


class _Published(READ):
    _layer = layers.SingleTerm

    def _default_head(self, rate: float) -> tuple[float, ...]:
        return ()

    def __repr__(self) -> str:
        return f"READ.published(rates={self.rates}, cap={self.cap})"


class IndependentBase(READ):
    """Equation 8 of Blanchet and Glynn, whose level N is level N + 1 here."""

    _layer = layers.IndependentBaseTerm

    def _default_head(self, rate: float) -> tuple[float, ...]:
        return (1.0,)


@dataclasses.dataclass(frozen=True)
class NestedMC(Method):
    """Plain nested Monte Carlo. It is biased, and its interval does not allow for the bias.

    Attributes:
        sizes: The number of inner draws for each inner expectation, outermost first, up to
            2^28 each. One number serves all depths.
        cap: The most draws that are computed at once. It never changes the answer.
    """

    sizes: int | Sequence[int]
    cap: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check_cap()
        if self.sizes is None:
            raise TypeError("sizes must be a whole number, or one for each depth, got None.")
        sizes = _each(self.sizes, lambda size: as_count("sizes", size, most=_MAX_SIZE))
        object.__setattr__(self, "sizes", sizes)

    def _scheme(self, problem: Nested) -> Scheme:
        sizes = _per_depth("sizes", self.sizes, [1] * problem.depth)
        return Scheme(None, (), sizes, _smooth(problem), self.cap)


class DefaultNestedMC(NestedMC):
    """A bound's method if its call names none: the replicates are Sobol points, if averaged.

    The inner draws stay independent, so the bound is the same number.
    """

    def _scheme_for_call(self, problem: Nested, program: Program, is_averaged: bool) -> Scheme:
        has_points = is_averaged and bool(program.coordinates(has_levels=False))
        return dataclasses.replace(self._scheme(problem), scramblings=SCRAMBLINGS * has_points)


def method_for(problem: Nested, method: Method | None) -> Method:
    """Returns the method that a call uses."""
    check_problem(problem)
    return or_default(method, or_default(problem.method, Default()))


def or_default(method: Method | None, default: Method) -> Method:
    """Returns the method that an argument stands for, where leaving it out would give `default`."""
    if method is None:
        return default
    if not isinstance(method, Method):
        raise TypeError(f"method must be a READ(...) or a NestedMC(...), got {method!r}.")
    return method._over(default)


def _smooth(problem: Nested) -> tuple[bool, ...]:
    return tuple(stage.smooth for stage in problem.stages[:-1])


def _each(value: Any, check: Any) -> Any:
    if value is None:
        return None
    many = isinstance(value, tuple | list) or np.ndim(value) > 0
    return tuple(map(check, value)) if many else check(value)


def _as_rate(rate: Any) -> float:
    try:
        number = float(rate)
    except (TypeError, ValueError):
        raise TypeError(f"rates must be plain numbers in (1/2, 1), got {rate!r}.") from None
    if not 0.5 < number < 1:
        raise ValueError(
            f"rates must lie strictly between 1/2 and 1, got {rate!r}. At 1/2 or below, the "
            "expected cost is infinite. Leave rates out for the defaults."
        )
    return number


def _as_heads(heads: Any) -> tuple[tuple[float, ...], ...]:
    try:
        checked = tuple(tuple(map(float, head)) for head in heads)
    except (TypeError, ValueError):
        raise TypeError(
            f"head must hold a sequence of chances for each depth, such as [[0.2]], got {heads!r}."
        ) from None
    if any(len(head) > _MAX_HEAD or not all(0 < c < 1 for c in head) for head in checked):
        raise ValueError(
            f"head takes up to {_MAX_HEAD} chances for a depth, each strictly between 0 and 1, "
            f"got {heads!r}."
        )
    return checked


def _per_depth(name: str, given: Any, defaults: Sequence[Any]) -> tuple[Any, ...]:
    if given is None:
        return tuple(defaults)
    if not isinstance(given, tuple):
        return (given,) * len(defaults)
    if len(given) != len(defaults):
        raise ValueError(
            f"{name} has {len(given)} entries, but the problem has depth {len(defaults)}. "
            "Give one for each stage but the last."
        )
    return given
