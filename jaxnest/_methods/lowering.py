"""Rewrites a stage's options away, leaving values that only need to be added up.

A lowered stage has `sample(key, parent) -> state` and `value(state, inner, count)`, whose
results are floats or `Scaled` numbers. The last one ignores `inner` and `count`. Multilevel
differences are linear in these results, so they need to know nothing about logarithms, weights
or scores.
"""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest._engine import sums
from jaxnest._engine.backend import PyTree, is_key, split
from jaxnest._engine.sums import Scaled
from jaxnest._methods.checks import check_scalar
from jaxnest._methods.problem import Nested, Stage


class Lowered(NamedTuple):
    """A stage with no options."""

    sample: Callable[[Array, PyTree], PyTree]
    value: Callable[[PyTree, PyTree, Array], PyTree]
    stackable: bool = True  # `value` is known to allow a second `vmap`


def lower(problem: Nested) -> list[Lowered]:
    """The stages of `problem`. The first takes `(init, None)` as its parent."""
    averages = ["mean", *(stage.average for stage in problem.stages)]
    return [
        _lower_stage(f"stage {index}", stage, averages[index], last=index == problem.depth)
        for index, stage in enumerate(problem.stages)
    ]


def _lower_stage(name: str, stage: Stage, averaged_as: str, last: bool) -> Lowered:
    def sample(key: Array, parent: PyTree) -> PyTree:
        state = as_arrays(f"{name}: the result of sample", stage.sample(key, parent[0]))
        if stage.log_prob is None:
            return state, None
        log_prob = stage.log_prob(state, parent[0])
        check_scalar(f"{name}: log_prob", log_prob, "Sum it over the draws.")
        return state, as_float(log_prob)

    def value(lowered_state: PyTree, inner: PyTree, count: Array) -> PyTree:
        state, log_prob = lowered_state
        arguments = () if last else (_RESTORE[stage.average](inner), count)[: 1 + stage.counted]
        result = as_arrays(f"{name}: the result of value", stage.value(state, *arguments))
        leaves = jax.tree.leaves(result)
        if not leaves:
            raise ValueError(f"{name}: value returned no numbers. Is a return statement missing?")
        for leaf in leaves:
            if not any(jnp.issubdtype(leaf.dtype, k) for k in (jnp.floating, jnp.integer, bool)):
                raise TypeError(f"{name}: value must return real numbers, got {leaf.dtype}.")
        result = _LIFT[averaged_as](name, jax.tree.map(as_float, result))
        return result if log_prob is None else sums.times(result, score_factor(log_prob))

    return Lowered(sample, value)


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """`tree` with JAX arrays for leaves."""

    def convert(leaf: Any) -> Array:
        try:
            return leaf if isinstance(leaf, Array) else jnp.asarray(leaf)
        except TypeError:
            raise TypeError(
                f"{name} must be a pytree of arrays and numbers, but it holds {leaf!r}. "
                "Close over anything else."
            ) from None

    return jax.tree.map(convert, tree)


def array_parts(tree: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The numbers of a tree as arrays, with None for its other leaves, and the way back.

    A network may hold functions, flags and keys beside its weights.
    """

    def is_number(leaf: Any) -> bool:
        numeric = isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__")
        return (numeric or isinstance(leaf, Array)) and not (isinstance(leaf, bool) or is_key(leaf))

    leaves, rebuild = split(tree, is_number)
    return rebuild(list(map(jnp.asarray, leaves)), others=False), lambda x: rebuild(
        jax.tree.leaves(x)
    )


def as_float(number: Any) -> Array:
    """An array of at least single precision."""
    array = jnp.asarray(number)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.result_type(float))
    return lax.convert_element_type(array, jnp.promote_types(array.dtype, jnp.float32))


@jax.jit
@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of `x`. When nothing is differentiated, `x` is not computed."""
    return jnp.where(False, x, 0)  # not zeros_like: it must be batched whenever its tangent is


tangent_only.__wrapped__.defjvps(lambda tangent, _, __: tangent)  # type: ignore[attr-defined]


def score_factor(log_prob: Array) -> Array:
    """One, with the derivatives of the likelihood ratio (Foerster et al.'s DiCE operator)."""
    return jnp.exp(tangent_only(log_prob))


def _exponential(log: Array) -> Scaled:
    log_scale = lax.stop_gradient(jnp.maximum(log, sums.lowest(log)))
    zero = log == -jnp.inf
    return Scaled(log_scale, jnp.where(zero, 0, jnp.exp(jnp.where(zero, 0, log - log_scale))))


def _logarithm(log_scale: Array, mantissa: Array) -> Array:
    zero = mantissa == 0
    return jnp.where(zero, -jnp.inf, log_scale + jnp.log(jnp.where(zero, 1, mantissa)))


def _lift_weighted(name: str, result: PyTree) -> Scaled:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"{name}: value must return (log_weight, x) for a weighted average.")
    check_scalar(f"{name}: the log weight of value", result[0], "Sum it over the data.")
    log_scale, weight = _exponential(result[0])
    weighted = jax.tree.map(lambda x: weight * jnp.where(weight == 0, 0, x), result[1])
    return Scaled(log_scale, (weight, weighted))


def _restore_weighted(mean: Scaled) -> tuple[Array, PyTree]:
    weight, weighted = mean.mantissa
    divisor = jnp.where(weight == 0, 1, weight)
    return _logarithm(mean.log_scale, weight), jax.tree.map(lambda x: x / divisor, weighted)


_LIFT: dict[str, Callable[[str, PyTree], PyTree]] = {
    "mean": lambda _, result: result,
    "log": lambda _, result: jax.tree.map(_exponential, result),
    "weighted": _lift_weighted,
}
_RESTORE: dict[str, Callable[[PyTree], PyTree]] = {
    "mean": lambda mean: mean,
    "log": lambda mean: jax.tree.map(lambda x: _logarithm(*x), mean, is_leaf=sums.is_scaled),
    "weighted": _restore_weighted,
}
