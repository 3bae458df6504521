"""The multilevel estimator over the unit cube (Kahale 2021, section 3)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._checks import as_count, check_scalar, check_signature
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Nested, Stage
from jaxnest._trees import PyTree, as_float, is_concrete
from jaxnest.truncation._levels import cutoffs, dimension_from

_MAX_DIMENSION = 2**24


@ordinary_settings
def integral(
    fn: Callable[[Array], PyTree],
    d: int,
    *,
    fixed: Any = None,
    incremental: Callable[[Array], Callable[[Array], PyTree]] | None = None,
) -> Nested:
    """States `E[fn(U)]` for `U` uniform on the `d`-cube, whose first variables matter most.

    Level `l` redraws the first `2^l - 1` variables `ceil(d / (L 2^l))` times, and holds the rest
    fixed. A replicate's variance is at most `16 L / d` times the truncation dimension times the
    variance of `fn`, where `L = ceil(log2 d)`, or 1 for `d = 1` (Theorem 3.1).

    Args:
        fn: `fn(u) -> pytree`, for `u` of shape `(d,)`.
        d: The number of variables, up to 2^24.
        fixed: Where to hold the other variables: a number or a point of the cube (section 3.1). By
            default each replicate draws a point.
        incremental: `incremental(point)` does the work that depends on the whole point once, and
            returns `update(head)`: `fn` of that point with its first `len(head)` variables
            replaced, in time proportional to `len(head)`. Without it the estimate is as right, but
            is no faster than plain Monte Carlo.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If `fixed` lies outside the cube, or `incremental` disagrees with `fn`.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> problem = jn.truncation.integral(lambda u: u[0] + u[1] / 5, 8)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 8192).mean:.1f}")
        0.6
    """
    check_signature("fn", fn, "u")
    d = as_count("d", d, most=_MAX_DIMENSION)
    ends = cutoffs(d)
    if fixed is not None:
        if np.shape(fixed) not in ((), (d,)) or (
            is_concrete(fixed) and not np.all(np.abs(np.asarray(fixed) - 0.5) <= 0.5)
        ):
            raise ValueError(f"fixed must be a number in [0, 1], or a vector of {d} of them.")
        fixed = jnp.broadcast_to(as_float(fixed), (d,))

    def in_full(point: Array) -> Callable[[Array], PyTree]:
        return lambda head: fn(jnp.concatenate([head, point[len(head) :]]))

    if incremental is not None:
        check_signature("incremental", incremental, "point")
        _check_incremental(incremental, in_full, ends)

    def replicate(key: Array, _: None) -> PyTree:
        point = jax.random.uniform(jax.random.fold_in(key, 0), (d,)) if fixed is None else fixed
        update = (incremental or in_full)(point)

        def level_mean(level: int) -> PyTree:
            def difference(head: Array) -> PyTree:
                fine = jax.tree.map(as_float, fn(head) if len(head) == d else update(head))
                return (
                    fine
                    if level == 1
                    else jax.tree.map(jnp.subtract, fine, update(head[: ends[level - 1]]))
                )

            draws = math.ceil(d / (len(ends) - 1) / 2**level)
            heads = jax.random.uniform(jax.random.fold_in(key, level), (draws, ends[level]))
            # Evaluating in full makes a whole point for each draw, so those go one at a time.
            differences = jax.vmap(difference)(heads) if incremental else lax.map(difference, heads)
            return jax.tree.map(lambda x: x.mean(0), differences)

        return jax.tree.map(lambda *means: sum(means), *map(level_mean, range(1, len(ends))))

    return Nested([Stage(replicate, lambda result: result)])


def _check_incremental(
    incremental: Callable[..., Any], in_full: Callable[..., Any], ends: list[int]
) -> None:
    """Refuses an `incremental` that disagrees with `fn`, which would silently bias the result."""
    point, other = jnp.asarray(np.random.default_rng(0).random((2, ends[-1])))
    typical = jax.tree.leaves([in_full(x)(x[:1]) for x in (point, other)])
    for size in {*ends[1:-1][:2], *ends[1:-1][-1:]}:
        both = [evaluate(point)(other[:size]) for evaluate in (incremental, in_full)]
        pairs = jax.tree.leaves(both)
        half = len(pairs) // 2
        if is_concrete(pairs) and not all(
            np.allclose(a, b, rtol=1e-3, atol=1e-4 * np.abs(np.array(sizes, float)).max(initial=0))
            for a, b, *sizes in zip(
                pairs[:half], pairs[half:], typical[:half], typical[half:], strict=True
            )
        ):
            raise ValueError(
                f"incremental disagrees with fn when the first {size} variables are replaced: "
                f"{pairs[:half]} against {pairs[half:]}."
            )


@ordinary_settings
def dimension(fn: Callable[[Array], Array], d: int) -> Nested:
    """States the truncation dimension of a function: about how many first variables matter.

    The result is `{"dimension": ..., "tail_variances": {i: D(i)}}` for `i = 0, 1, 3, 7, ...`.
    `D(i)` is the variance left once the first `i` variables are known. `integral` pays if the
    dimension is well below `d / log2(d)`. A replicate evaluates `fn` about `100 log2(d)` times.

    Args:
        fn: `fn(u) -> scalar`, for a point `u` of the unit cube.
        d: The number of variables, up to 2^24.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If `d` is out of range.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> problem = jn.truncation.dimension(lambda u: u[0] + u[1], 8)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 2048).mean['dimension']:.1f}")
        1.5
    """
    check_signature("fn", fn, "u")
    d = as_count("d", d, most=_MAX_DIMENSION)

    def mixed(key: Array, kept: Array) -> Array:
        first, second = jax.random.uniform(key, (2, d))

        def keeping(count: Array) -> Array:
            value = fn(jnp.where(jnp.arange(d) < count, first, second))
            check_scalar("fn", value, "Measure one component at a time.")
            return as_float(value)

        return lax.map(keeping, kept)

    return dimension_from(mixed, d)
