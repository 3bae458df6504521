"""Splits a likelihood into its solve, which does not read the outcome, and the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxnest._tracing.jaxprs import CALLBACKS, assemble, inner_jaxprs, live_eqns, primitive_names
from jaxnest._tracing.rewriting import inlined
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree

# What has no second derivative, or may raise, or makes one slow to compile.
_SOLVERS = CALLBACKS | {"while", "custom_vjp_call"}


def has_solver(jaxpr: Jaxpr) -> bool:
    """Returns whether a function holds an adaptive loop, a callback or a reverse-mode rule."""
    return not _SOLVERS.isdisjoint(primitive_names(jaxpr))


def has_error_check(jaxpr: Jaxpr) -> bool:
    """Returns whether a function may raise through Equinox, as a solve by Diffrax does."""
    return {"unvmap_any", "pure_callback"} <= primitive_names(jaxpr)


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """`fn(y, theta)` as `rest(y, theta, solve(theta))`."""

    _solve: ClosedJaxpr
    _rest: ClosedJaxpr
    _constants: list[Any]
    outcome: PyTree  # the shapes of `y`

    @staticmethod
    def of(fn: Callable[[PyTree, PyTree], Array], y: PyTree, theta: PyTree) -> "Split | None":
        """Splits a scalar function, or returns None if a callback or an effect reads `y`."""
        traced, constants = trace(fn, y, theta)
        jaxpr, more = inlined(traced.jaxpr, _holds_a_solver_and_more)
        constants = list(map(snapshot, [*more, *constants]))
        fixed, count = len(constants), len(jax.tree.leaves(y))
        of_y, others = jaxpr.invars[fixed : fixed + count], jaxpr.invars[fixed + count :]
        reads_y, reads_theta = set(of_y), set(others)
        solved, rest = list[JaxprEqn](), list[JaxprEqn]()
        for eqn in jaxpr.eqns:
            operands = [x for x in eqn.invars if not isinstance(x, Literal)]
            for reached in reads_y, reads_theta:
                reached.update(eqn.outvars if not reached.isdisjoint(operands) else ())
            is_solve = reads_y.isdisjoint(operands) and not reads_theta.isdisjoint(operands)
            (solved if is_solve and _is_solver(eqn) else rest).append(eqn)
        rest = live_eqns(assemble(jaxpr, [], jaxpr.outvars, rest).jaxpr)
        used = set(map(id, [*jaxpr.outvars, *(x for eqn in rest for x in eqn.invars)]))
        results = [x for eqn in solved for x in eqn.outvars if id(x) in used]
        after = assemble(jaxpr, [*jaxpr.invars, *results], jaxpr.outvars, rest)
        if not CALLBACKS.isdisjoint(primitive_names(after.jaxpr)):
            return None
        first = [x for x in jaxpr.eqns if reads_y.isdisjoint(x.outvars) and x.outvars]
        first = live_eqns(assemble(jaxpr, [], results, first).jaxpr)
        inputs = [*jaxpr.invars[:fixed], *others]
        return Split(assemble(jaxpr, inputs, results, first), after, constants, y)

    @property
    def has_solve(self) -> bool:
        """Whether any solver was found."""
        return bool(self._solve.out_avals)

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Those of the results of `solve`."""
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._solve.out_avals]

    def solve(self, theta: PyTree) -> list[Array]:
        """Returns the results of the solvers that the rest reads."""
        return jaxpr_as_fun(self._solve)(*self._constants, *jax.tree.leaves(theta))  # type: ignore[no-any-return]

    def rest(self, y: PyTree, theta: PyTree, solved: Sequence[Array]) -> Array:
        """Returns the function's value, with these results for its solvers."""
        return jaxpr_as_fun(self._rest)(*self._constants, *jax.tree.leaves((y, theta)), *solved)[0]  # type: ignore[no-any-return]


def _is_solver(eqn: JaxprEqn) -> bool:
    inner = inner_jaxprs(list(eqn.params.values()))
    return eqn.primitive.name in _SOLVERS or any(map(has_solver, inner))


def _holds_a_solver_and_more(eqn: JaxprEqn) -> bool:
    """Returns whether a `jit` may be a whole likelihood, which its one scalar result shows."""
    return [getattr(x.aval, "shape", None) for x in eqn.outvars] == [()] and _is_solver(eqn)
