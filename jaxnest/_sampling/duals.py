"""Stages that pass up each value together with its Jacobian with respect to the parent's state.

By the chain rule, the derivative of `E[g(s, E[X | s])]` is a function of the inner means of `X`
and of its derivative. So an engine that only averages values can give derivatives too.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxnest._cache import Cache
from jaxnest._engine import sums
from jaxnest._estimators.layers import Dual
from jaxnest._problem.lowering import plan_of
from jaxnest._problem.nested import Nested, Stage
from jaxnest._problem.program import stage_out
from jaxnest._sampling.job import Job
from jaxnest._settings import fixed_key
from jaxnest._tracing.flow import has_derivative
from jaxnest._tracing.jaxprs import UNREPEATABLE
from jaxnest._tracing.tangents import tangent_only
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, is_key, split


class Differentiated(NamedTuple):
    """An array of a state that the parameters reach. What reads the others needs no derivative."""

    array: Array


def with_duals(job: Job, arguments: Sequence[Array]) -> tuple[Job, list[Array]]:
    """Gives a job without derivatives whose values are duals, for the active arguments of `job`."""
    dual, extra = _with_duals(job, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments))
    return dual, [*arguments, *extra]


@Cache(32)
def _with_duals(job: Job, shapes: tuple[Any, ...]) -> tuple[Job, list[Array]]:
    def stage(depth: int) -> Stage:
        sampler, valuer = job.program.samples[depth], job.program.values[depth]

        def step(key: Array, parent: PyTree) -> PyTree:
            arguments, state = parent if depth else job.program.root(parent[0])[:2]
            return arguments, sampler.traced(sampler.constants(arguments), key, state)

        def finish(state: PyTree, mean: PyTree, count: Array) -> PyTree:
            count = np.float32(1) if count is None else count
            return valuer.traced(valuer.constants(state[0]), state[1], mean, count)

        last, planned = depth == len(job.program.samples) - 1, depth in job.scheme.planned
        return differentiated(step, finish, last=last, planned=planned)

    init = [jax.device_put((jnp if is_key(x) else np).zeros(x.shape, x.dtype)) for x in shapes]
    marked = [Differentiated(x) if i in job.active else x for i, x in enumerate(init)]
    stages = [stage(depth) for depth in range(len(job.program.samples))]
    program, _, arguments = stage_out(fixed_key(), Nested(stages, ((marked, None),)))
    inputs = sum(shapes[i].size for i in job.active)
    return Job(program, dataclasses.replace(job.scheme, duals=inputs)), arguments[len(shapes) :]


def differentiated(
    step: Callable[..., PyTree],
    finish: Callable[..., PyTree],
    *,
    last: bool,
    planned: bool,
    smooth: bool = True,
    gradient_only: bool = False,
) -> Stage:
    """Returns the stage of duals whose state is `(key, parent, recorded slopes, state)`.

    Args:
        step: `step(key, parent) -> state`. The parent's arrays come without their marks.
        finish: `finish(state, inner, count) -> value`.
        last: Whether there is no inner mean.
        planned: Whether the second part of the state is a lowered one with a plan.
        smooth: Whether the value is smooth in the inner mean.
        slopes_only: Whether to give only the derivatives, shaped like the first part of the parent.
    """
    again: list[Callable[..., PyTree]] = []  # `step` as `sample` traced it, which comes first

    def sample(key: Array, previous: PyTree) -> PyTree:
        parent = previous[-1]
        floats, with_floats = _differentiated_parts(parent)
        traced, constants = trace(step, key, with_floats(floats))
        again[:] = [functools.partial(traced, constants)]
        inputs = [False] * (len(constants) + 1) + list(map(_is_differentiated, _nodes(parent)))
        marks = has_derivative(traced.jaxpr, inputs)
        if UNREPEATABLE.isdisjoint(traced.primitives):
            return key, parent, None, _marked(again[0](key, with_floats(floats)), marks)

        def once(floats: list[Array]) -> PyTree:  # it cannot be run again in `value`
            state = _marked(again[0](key, with_floats(floats)), marks)
            return _differentiated_parts(state)[0], state

        return key, parent, *_jacobian(once, floats)

    def value(node: PyTree, inner: PyTree = None, count: Any = None) -> PyTree:
        key, parent, grads, state = node
        floats, with_floats = _differentiated_parts(parent)
        own, with_own = _differentiated_parts(state)

        def through(floats: list[Array]) -> PyTree:
            if grads is None:
                pairs = zip(_nodes(state), _nodes(again[0](key, with_floats(floats))), strict=True)
                moved = [new for old, new in pairs if isinstance(old, Differentiated)]
            else:
                moved = [_extended(x, grad, floats) for x, grad in zip(own, grads, strict=True)]
            return finish(with_own(moved), _linearised(inner, moved), count)

        traced, constants = trace(through, floats)
        marks = has_derivative(traced.jaxpr, [False] * len(constants) + [True] * len(floats))

        def linear(floats: list[Array]) -> tuple[PyTree, PyTree]:
            result = traced(constants, floats)
            return sums.linear_leaves(result), result

        jacobians, result = _jacobian(linear, floats)
        supply = iter(jacobians)
        if gradient_only:
            return jax.tree.map(lambda _: with_floats(next(supply))[0], result)
        reached = iter(sums.linear_leaves(jax.tree.unflatten(jax.tree.structure(result), marks)))

        def dual(x: Array) -> PyTree:
            jacobian = next(supply)
            return Dual(x, _stacked(x, jacobian)) if next(reached) else x

        return sums.map_linear(dual, result)

    def asked(part: int, node: PyTree) -> Array:
        x = _nodes(plan_of(node[-1][1]))[part]
        x = x.array if _is_differentiated(x) else x
        return jnp.where(x > 0, x, np.nan)

    effort, refine = (functools.partial(asked, part) if planned else None for part in (0, 1))
    return Stage(sample, value, smooth=smooth, counted=not last, effort=effort, refine=refine)


def _marked(tree: PyTree, marks: list[bool]) -> PyTree:
    supply = iter(marks)
    return jax.tree.map(lambda x: Differentiated(x) if next(supply) else x, tree)


def _is_differentiated(node: object) -> bool:
    return isinstance(node, Differentiated)


def _nodes(tree: PyTree) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=_is_differentiated)


def _differentiated_parts(tree: PyTree) -> tuple[list[Array], Callable[..., PyTree]]:
    """Gives the marked arrays and a function that puts others in their place, without the marks."""
    nodes, rebuild = split(tree, _is_differentiated, is_leaf=_is_differentiated)
    return [node.array for node in nodes], rebuild


def _jacobian(fn: Callable[..., PyTree], floats: list[Array]) -> tuple[PyTree, PyTree]:
    try:
        return jax.jacrev(fn, has_aux=True)(floats)
    except Exception:  # as for a while_loop; each library has its own error
        return _forward_jacobian(fn, floats)


def _forward_jacobian(fn: Callable[..., PyTree], floats: list[Array]) -> tuple[PyTree, PyTree]:
    """Does as `jacfwd`, which itself refuses a function with a mutable reference."""
    flat, unravel = ravel_pytree(floats)

    def column(direction: Array) -> PyTree:
        return jax.jvp(lambda x: fn(unravel(x)), (flat,), (direction,), has_aux=True)[1:]

    def pieces(x: Array) -> list[Array]:
        parts = jnp.split(jnp.moveaxis(x, 0, -1), np.cumsum([y.size for y in floats])[:-1], -1)
        return [a.reshape((*x.shape[1:], *y.shape)) for a, y in zip(parts, floats, strict=True)]

    columns, other = jax.vmap(column)(jnp.eye(flat.size, dtype=flat.dtype))
    return list(map(pieces, columns)), jax.tree.map(lambda x: x[0], other)


def _extended(x: Array, grads: list[Array], floats: list[Array]) -> Array:
    """Returns `x`, with these derivatives with respect to `floats`."""
    terms = zip(grads, floats, strict=True)
    changes = (jnp.tensordot(a, tangent_only(y), y.ndim, precision="highest") for a, y in terms)
    return sum((change.astype(x.dtype) for change in changes), x)


def _stacked(value: Array, pieces: list[Array]) -> Array:
    flat = [piece.reshape(*value.shape, piece.size // max(value.size, 1)) for piece in pieces]
    return jnp.concatenate([jnp.moveaxis(x, -1, 0) for x in flat], dtype=value.dtype)


def _linearised(inner: PyTree, floats: list[Array]) -> PyTree:
    """Gives the inner mean with the derivative with respect to `floats` that its children found."""

    def attach(dual: Dual) -> Array:
        change, start = jnp.zeros_like(dual.value), 0
        for x in floats:
            part = lax.stop_gradient(dual.jacobian[start : start + x.size])
            step = lax.expand_dims(tangent_only(x).reshape(-1), range(1, part.ndim))
            change += (step.astype(part.dtype) * part).sum(0)
            start += x.size
        return dual.value + tangent_only(change)

    def is_dual(node: object) -> bool:
        return isinstance(node, Dual)

    return jax.tree.map(
        lambda node: attach(node) if is_dual(node) else node, inner, is_leaf=is_dual
    )
