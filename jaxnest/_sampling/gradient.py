"""The gradient of a nested expectation, stated as a nested expectation.

By the chain rule, the derivative of `E[g(s, E[X | s])]` is a function of the inner means of `X`
and of its derivative. So each stage passes up its value together with the value's Jacobian with
respect to the parent's state, and the engine averages both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest._checks import check_signature
from jaxnest._engine import sums
from jaxnest._problem.lowering import lower
from jaxnest._problem.nested import Nested, Stage, check_problem
from jaxnest._settings import ordinary_settings
from jaxnest._tracing.flow import has_derivative
from jaxnest._tracing.jaxprs import UNREPEATABLE
from jaxnest._tracing.tangents import tangent_only
from jaxnest._tracing.traced import Traced, trace
from jaxnest._trees import PyTree, array_parts, as_arrays, is_float, split


class _Dual(NamedTuple):
    value: Array
    jacobian: Array  # (floats of the parent, *value.shape)


class _Moving(NamedTuple):
    """An array of a state that the parameters reach. What reads the others needs no derivative."""

    array: Array


@ordinary_settings
def gradient(make_problem: Callable[[PyTree], Nested], parameters: PyTree) -> Nested:
    """The problem whose value is the gradient of `make_problem(parameters)`.

    Its estimate has the mean that `jax.grad` of `estimate(...).mean` gives for the same key and
    method. It also has a standard error and a verdict, and works with `run`, `tune` and
    `diagnose`. Each draw carries a whole gradient, so with thousands of parameters `jax.grad` is
    faster.

    Args:
        make_problem: Builds the problem, putting the parameters in `init` or in closures.
        parameters: A pytree of floats. Leaves that are no numbers, such as the activation of an
            Equinox module, are held fixed, and are None in the result.

    Returns:
        A problem whose value is shaped like the result of `jax.jacobian`.

    Example:
        >>> import jax, jaxnest as jn
        >>> def spread(scale):
        ...     return jn.Nested([
        ...         jn.Stage(lambda key, _: scale * jax.random.normal(key), lambda y, m: m**2),
        ...         jn.Stage(lambda key, y: y + jax.random.normal(key), lambda x: x),
        ...     ])
        >>> slope = jn.estimate(jax.random.key(0), jn.gradient(spread, 1.5), 1_000_000)
        >>> print(f"{slope.mean:.1f}")
        3.0
    """
    check_signature("make_problem", make_problem, "parameters")
    parameters, restore = array_parts(parameters)
    leaves = jax.tree.leaves(parameters)
    if not leaves or not all(map(is_float, leaves)):
        raise TypeError("parameters must be a pytree of floats. Write 1.0 for 1, or close over it.")
    problem = make_problem(restore(parameters))
    check_problem(problem)

    def stage(depth: int) -> Stage:
        def step(key: Array, parent: PyTree) -> PyTree:
            parameters, state = parent
            problem = make_problem(restore(parameters))
            state = (as_arrays("init", problem.init), None) if depth == 0 else state
            return parameters, lower(problem)[depth].sample(key, state)

        def finish(state: PyTree, mean: PyTree, count: Any) -> PyTree:
            return lower(make_problem(restore(state[0])))[depth].value(state[1], mean, count)

        return _differentiated(step, finish, problem.stages[depth], depth, problem.depth)

    stages = [stage(depth) for depth in range(len(problem.stages))]
    init = ((jax.tree.map(_Moving, parameters), None),)
    audit = problem._audit and problem._audit.of_gradient()
    notes: dict[str, Any] = {"advice": problem.advice, "bias": problem.bias, "_audit": audit}
    return Nested(stages, init, method=problem.method, **notes)


def _differentiated(
    step: Callable[..., PyTree], finish: Callable[..., PyTree], like: Stage, depth: int, last: int
) -> Stage:
    """The stage whose state is `(key, parent, recorded slopes, state)`."""

    def sample(key: Array, previous: PyTree) -> PyTree:
        parent = previous[-1]
        floats, with_floats = _moving_parts(parent)
        traced, marks, constants = _followed(lambda x: step(key, with_floats(x)), floats)
        if UNREPEATABLE.isdisjoint(traced.primitives):
            return key, parent, None, _marked(traced(constants, floats), marks)

        def once(floats: list[Array]) -> PyTree:  # it cannot be run again in `value`
            state = _marked(traced(constants, floats), marks)
            return _moving_parts(state)[0], state

        return key, parent, *_jacobian(once, floats)

    def value(node: PyTree, inner: PyTree = None, count: Any = None) -> PyTree:
        key, parent, slopes, state = node
        floats, with_floats = _moving_parts(parent)
        own, with_own = _moving_parts(state)

        def through(floats: list[Array]) -> PyTree:
            if slopes is None:
                again = step(key, with_floats(floats))
                pairs = zip(*map(_nodes, (state, again)), strict=True)
                moved = [new for old, new in pairs if isinstance(old, _Moving)]
            else:
                moved = [_extended(x, slope, floats) for x, slope in zip(own, slopes, strict=True)]
            return finish(with_own(moved), _linearised(inner, moved), count)

        traced, marks, constants = _followed(through, floats)

        def linear(floats: list[Array]) -> tuple[PyTree, PyTree]:
            result = traced(constants, floats)
            return sums.linear_leaves(result), result

        jacobians, result = _jacobian(linear, floats)
        supply = iter(jacobians)
        if depth == 0:
            return jax.tree.map(lambda _: with_floats(next(supply))[0], result)
        reached = iter(sums.linear_leaves(jax.tree.unflatten(jax.tree.structure(result), marks)))

        def dual(x: Array) -> PyTree:
            jacobian = next(supply)
            return _Dual(x, _stacked(x, jacobian)) if next(reached) else x

        return sums.map_linear(dual, result)

    return Stage(sample, value, smooth=like.smooth, counted=depth < last)


def _followed(fn: Callable[..., PyTree], floats: list[Array]) -> tuple[Traced, list[bool], PyTree]:
    """The trace of `fn(floats)`, which of its results have a derivative, and its constants."""
    traced, constants = trace(fn, floats)
    marks = has_derivative(traced.jaxpr, [False] * len(constants) + [True] * len(floats))
    return traced, marks, constants


def _marked(tree: PyTree, marks: list[bool]) -> PyTree:
    supply = iter(marks)
    return jax.tree.map(lambda x: _Moving(x) if next(supply) else x, tree)


def _is_moving(node: Any) -> bool:
    return isinstance(node, _Moving)


def _nodes(tree: PyTree) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=_is_moving)


def _moving_parts(tree: PyTree) -> tuple[list[Array], Callable[..., PyTree]]:
    """The marked arrays, and a function that puts others in their place, without the marks."""
    nodes, rebuild = split(tree, _is_moving, is_leaf=_is_moving)
    return [node.array for node in nodes], rebuild


def _jacobian(fn: Callable[..., PyTree], floats: list[Array]) -> tuple[PyTree, PyTree]:
    try:
        return jax.jacrev(fn, has_aux=True)(floats)
    except Exception:  # as for a while_loop; each library has its own error
        return jax.jacfwd(fn, has_aux=True)(floats)


def _extended(x: Array, slopes: list[Array], floats: list[Array]) -> Array:
    """`x`, with these derivatives with respect to `floats`."""
    terms = zip(slopes, floats, strict=True)
    changes = (jnp.tensordot(a, tangent_only(y), y.ndim, precision="highest") for a, y in terms)
    return sum((change.astype(x.dtype) for change in changes), x)


def _stacked(value: Array, pieces: list[Array]) -> Array:
    flat = [piece.reshape(*value.shape, piece.size // max(value.size, 1)) for piece in pieces]
    return jnp.concatenate([jnp.moveaxis(x, -1, 0) for x in flat], dtype=value.dtype)


def _linearised(inner: PyTree, floats: list[Array]) -> PyTree:
    """The inner mean, with the derivative with respect to `floats` that its children found."""

    def attach(dual: _Dual) -> Array:
        change, start = jnp.zeros_like(dual.value), 0
        for x in floats:
            part = lax.stop_gradient(dual.jacobian[start : start + x.size])
            step = lax.expand_dims(tangent_only(x).reshape(-1), range(1, part.ndim))
            change += (step.astype(part.dtype) * part).sum(0)
            start += x.size
        return dual.value + tangent_only(change)

    def is_dual(node: Any) -> bool:
        return isinstance(node, _Dual)

    return jax.tree.map(
        lambda node: attach(node) if is_dual(node) else node, inner, is_leaf=is_dual
    )
