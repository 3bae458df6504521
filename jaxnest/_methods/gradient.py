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

from jaxnest._engine import sums
from jaxnest._engine.backend import PyTree, is_float, split_floats
from jaxnest._methods.checks import check_signature
from jaxnest._methods.lowering import as_arrays, lower, tangent_only
from jaxnest._methods.problem import Nested, Stage, check_problem


class _Dual(NamedTuple):
    value: Array
    jacobian: Array  # (floats of the parent, *value.shape)


def gradient(make_problem: Callable[[PyTree], Nested], parameters: PyTree) -> Nested:
    """The problem whose value is the gradient of `make_problem(parameters)`.

    Its estimate has the mean that `jax.grad` of `estimate(...).mean` gives for the same key and
    method. It also has a standard error and a verdict, and works with `run`, `tune` and
    `diagnose`. Each draw carries a whole gradient, so with thousands of parameters `jax.grad` is
    faster.

    Args:
        make_problem: Builds the problem, putting the parameters in `init` or in closures.
        parameters: A pytree of floats.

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
    parameters = as_arrays("parameters", parameters)
    leaves = jax.tree.leaves(parameters)
    if not leaves or not all(map(is_float, leaves)):
        raise TypeError("parameters must be a pytree of floats. Write 1.0 for 1, or close over it.")
    problem = make_problem(parameters)
    check_problem(problem)

    def stage(depth: int) -> Stage:
        def step(key: Array, parent: PyTree) -> PyTree:
            parameters, state = parent
            problem = make_problem(parameters)
            state = (as_arrays("init", problem.init), None) if depth == 0 else state
            return parameters, lower(problem)[depth].sample(key, state)

        def sample(key: Array, previous: PyTree) -> PyTree:
            return key, previous[-1], step(key, previous[-1])

        def value(node: PyTree, inner: PyTree = None, count: Any = None) -> PyTree:
            key, parent, _ = node
            floats, with_floats = split_floats(parent)

            def through(floats: list[Array]) -> tuple[PyTree, PyTree]:
                moved = step(key, with_floats(floats))
                mean = _linearised(inner, split_floats(moved)[0])
                result = lower(make_problem(moved[0]))[depth].value(moved[1], mean, count)
                return sums.linear_leaves(result), result

            jacobians, result = _jacobian(through, floats)
            supply = iter(jacobians)
            if depth == 0:
                return jax.tree.map(lambda _: with_floats(next(supply))[0], result)
            return sums.map_linear(lambda x: _Dual(x, _stacked(x, next(supply))), result)

        last = depth == problem.depth
        return Stage(sample, value, smooth=problem.stages[depth].smooth, counted=not last)

    stages = [stage(depth) for depth in range(len(problem.stages))]
    notes: dict[str, Any] = {"advice": problem.advice, "bias": problem.bias}
    return Nested(stages, ((parameters, None),), method=problem.method, **notes)


def _jacobian(fn: Callable[..., PyTree], floats: list[Array]) -> tuple[PyTree, PyTree]:
    try:
        return jax.jacrev(fn, has_aux=True)(floats)
    except ValueError:  # a simulator's own while_loop has no reverse mode
        return jax.jacfwd(fn, has_aux=True)(floats)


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
