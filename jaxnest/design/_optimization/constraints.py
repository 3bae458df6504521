"""All that limits a design: box bounds, ready-made rules and a projection."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnest._checks import check_like, check_signature
from jaxnest._reasons import log_warnings
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import Numbers, PyTree, array_parts, is_concrete, namespace
from jaxnest.design._optimization.rules import Budget, Ordered, Rule, Whole, leaf_of

_REACH = 0.01  # of a leaf's scale, over which a gradient is projected
# Of projection and clipping. With k of n numbers at a bound, a turn leaves k / n of a sum's error.
_MAX_TURNS = 2000
_MISS = 1e-4  # of a leaf's largest number; far above rounding


class _Alternation(NamedTuple):
    design: PyTree
    goes_on: jax.Array
    turns: jax.Array


class Constraints(NamedTuple):
    """The constraints on a design. `low` and `high` are shaped like it, and may be infinite."""

    low: PyTree
    high: PyTree
    projection: Callable[[PyTree], PyTree] | None
    rules: tuple[Rule | None, ...] = ()  # for each leaf, if there are any
    whole: tuple[bool, ...] = ()

    @staticmethod
    def of(
        design: PyTree,
        bounds: tuple[PyTree, PyTree] | None,
        projection: Callable[[PyTree], PyTree] | None,
        restore: Callable[[PyTree], PyTree],
        rules: Rule | Sequence[Rule] = (),
    ) -> "Constraints":
        """Returns the checked constraints.

        `restore` adds to `design` its leaves that are no numbers.
        """
        if projection is not None:
            check_signature("projection", projection, "design")
        if bounds is None:
            bounds = None, None
        if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise TypeError(f"bounds must be a pair (low, high), got {bounds!r}.")
        low, high = _like(design, bounds[0], -np.inf), _like(design, bounds[1], np.inf)
        if is_concrete((low, high)) and not _ordered(low, high):
            raise ValueError("bounds must have low <= high everywhere.")
        own = projection and (lambda x: array_parts(projection(restore(x)))[0])
        plain = Constraints(low, high, own)  # type: ignore[arg-type]
        listed = rules if isinstance(rules, list | tuple) else [rules]
        return plain._ruled(listed) if listed and rules is not None else plain

    def _ruled(self, given: Sequence[object]) -> "Constraints":
        (lows, structure), highs = jax.tree.flatten(self.low), jax.tree.leaves(self.high)
        rules: list[Rule | None] = [None] * len(lows)
        whole = [False] * len(lows)
        for rule in given:
            if not isinstance(rule, Rule):
                raise TypeError(f"constraints must hold Ordered, Budget or Whole, got {rule!r}.")
            if isinstance(rule, Whole):
                whole[leaf_of(rule, self.low)] = True
            elif rules[index := leaf_of(rule, self.low)] is None:
                rules[index] = rule
            else:
                raise ValueError(
                    "An array takes one Ordered or one Budget. For more, use projection."
                )
        for index, rule in enumerate(rules):
            if whole[index]:
                xp = namespace((lows[index], highs[index]))
                lows[index], highs[index] = xp.ceil(lows[index]), xp.floor(highs[index])
            if is_concrete(ends := (lows[index], highs[index])):
                if not _ordered(*ends):
                    raise ValueError("bounds hold no whole number. Widen them.")
                (rule or Rule()).check(np.asarray(ends[0]), np.asarray(ends[1]), whole[index])
        low, high = (jax.tree.unflatten(structure, x) for x in (lows, highs))
        return Constraints(low, high, self.projection, tuple(rules), tuple(whole))

    def check(self, name: str, design: PyTree) -> None:
        """Refuses a start that is not finite or is outside the box."""
        if not is_concrete((self.low, self.high, design)):
            return
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(design)):
            raise ValueError(f"{name} must be finite, got {design}.")
        if not (_ordered(self.low, design) and _ordered(design, self.high)):
            raise ValueError(f"{name} starts outside its bounds: {design}. Move it or widen them.")

    def apply(self, design: PyTree) -> PyTree:
        """Returns a nearby design that meets all the constraints.

        Clipping may undo a user's projection, so the two alternate until they agree. For convex
        sets that converges to a common point (Cheney and Goldstein 1959).
        """
        if not self._may_conflict:
            return self._clipped(self._projected(design))

        def turn(state: _Alternation) -> _Alternation:
            projected = self._projected(state.design)
            clipped = self._clipped(projected)
            goes_on = _differ(clipped, projected) & _differ(clipped, state.design, 0)
            return _Alternation(clipped, goes_on, state.turns + 1)

        first = turn(_Alternation(design, jnp.array(True), jnp.int32(0)))
        return lax.while_loop(lambda x: x.goes_on & (x.turns < _MAX_TURNS), turn, first).design

    def warn_if_missed(self, design: PyTree) -> None:
        """Logs a warning if the other constraints keep a final design off the projection's set."""
        if not (self._may_conflict and is_concrete(design)):
            return
        projected = compiled(self._projected, design, runs_for="a moment")
        if is_concrete(projected) and _differ(projected, design, _MISS):
            log_warnings(
                "The design meets bounds and constraints, but projection still moves it, so no "
                "design was found that meets them all. Widen bounds, or let projection enforce "
                "everything."
            )

    @property
    def _may_conflict(self) -> bool:
        """Whether there is a projection, and something else that could undo it."""
        if self.projection is None:
            return False
        ends = jax.tree.leaves((self.low, self.high))
        return bool(self.rules) or not is_concrete(ends) or any(np.isfinite(x).any() for x in ends)

    def _projected(self, design: PyTree) -> PyTree:
        projected = design if self.projection is None else self.projection(design)
        check_like("The result of projection", projected, design, "the design")
        return projected

    def _clipped(self, design: PyTree) -> PyTree:
        """Returns the nearest design within the bounds and the rules."""
        return self._each(lambda rule, whole, *x: rule.project(*x, whole), design)

    def rounded(self, design: PyTree, offset: float) -> PyTree:
        """Returns a feasible design with its whole numbers rounded. See `Rule.rounded`."""
        return self._each(
            lambda rule, whole, x, _, high: rule.rounded(x, offset, high) if whole else x, design
        )

    def along(self, design: PyTree, grad: PyTree) -> PyTree:
        """Returns the part of a descent's gradient that a short step can follow.

        An optimiser that scales each coordinate, as Adam does, needs this. Against a budget every
        coordinate wants to grow, so its steps would be equal, and the projection would undo them.
        """
        scale = self.scale(design)
        steepest = jax.tree.map(
            lambda g, s: jnp.abs(g).max(initial=1e-20) / s.max(initial=1e-9), grad, scale
        )
        if self.projection is not None:  # which may tie the leaves together
            top = jnp.stack(jax.tree.leaves(steepest)).max()
            steepest = jax.tree.map(lambda x: top.astype(x.dtype), steepest)
        moved = self.apply(jax.tree.map(lambda x, g, s: x - _REACH * g / s, design, grad, steepest))

        def part(x: jax.Array, y: jax.Array, g: jax.Array, steepest: jax.Array) -> jax.Array:
            says = (x != y).any() | (self.projection is None)  # one that rounds says nothing
            return jnp.where(says & jnp.isfinite(g).all(), (x - y) * steepest / _REACH, g)

        return jax.tree.map(part, design, moved, grad, steepest)

    def scale(self, design: PyTree) -> PyTree:
        """Gives how far each coordinate may need to move: its box, or else the size of its leaf."""

        def of_leaf(
            rule: Rule, _: bool, x: jax.Array, low: jax.Array, high: jax.Array
        ) -> jax.Array:
            size = jnp.maximum(jnp.sqrt(jnp.mean(x**2)), 1)
            if isinstance(rule, Budget):
                return jnp.minimum(high - low, rule.share(x))
            return jnp.where(jnp.isfinite(high - low), high - low, size)

        return self._each(of_leaf, design)

    def box(self) -> tuple[PyTree, PyTree]:
        """Returns bounds that hold the likely designs: the user's, or else what a budget allows."""

        def low(rule: Rule, _: bool, __: object, low: Any, high: Any) -> Any:
            return np.maximum(low, 0) if isinstance(rule, Budget) else low

        def high(rule: Rule, _: bool, __: object, low: Any, high: Any) -> Any:
            return np.clip(rule.share(high), low, high) if isinstance(rule, Budget) else high

        return self._each(low, self.low), self._each(high, self.low)

    def sorted(self, design: PyTree) -> PyTree:
        """Sorts the arrays that must rise, which projecting would instead pull together."""
        return self._each(lambda r, _, x, *__: jnp.sort(x) if isinstance(r, Ordered) else x, design)

    def _each(self, fn: Callable[..., jax.Array], design: PyTree) -> PyTree:
        """Returns `fn(rule, whole, x, low, high)` for each leaf."""
        leaves, structure = jax.tree.flatten(design)
        rules = [rule or Rule() for rule in self.rules or [None] * len(leaves)]
        ends = map(jax.tree.leaves, (self.low, self.high))
        whole = self.whole or [False] * len(leaves)
        return jax.tree.unflatten(structure, map(fn, rules, whole, leaves, *ends))


def _like(design: PyTree, bound: PyTree, missing: float) -> PyTree:
    def spread(value: PyTree, subtree: PyTree) -> PyTree:
        value = missing if value is None else value
        xp = np if is_concrete(value) else jnp
        return jax.tree.map(lambda x: xp.broadcast_to(xp.asarray(value, x.dtype), x.shape), subtree)

    try:
        if isinstance(design, jax.Array):
            return spread(bound, design)
        return jax.tree.map(spread, bound, design, is_leaf=lambda node: node is None)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"Each of bounds must be a number or shaped like the design. {error}"
        ) from None


def _differ(a: PyTree, b: PyTree, tolerance: float | None = None) -> Any:
    """Returns whether two designs differ by over a share of a leaf's size, by default one float."""
    xp = namespace((a, b))

    def of_leaf(x: Numbers, y: Numbers) -> Numbers:
        share = jnp.finfo(x.dtype).eps if tolerance is None else tolerance
        x, y = xp.asarray(x), xp.asarray(y)
        return abs(x - y).max(initial=0) > share * abs(y).max(initial=0)

    return xp.stack(jax.tree.leaves(jax.tree.map(of_leaf, a, b))).any()


def _ordered(a: PyTree, b: PyTree) -> bool:
    holds = jax.tree.map(lambda x, y: np.all(np.asarray(x) <= np.asarray(y)), a, b)
    return all(jax.tree.leaves(holds))
