"""The multilevel estimator for time-varying Markov chains (Kahale 2021, section 5)."""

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
from jaxnest._trees import PyTree, as_arrays, as_float
from jaxnest.truncation._levels import cutoffs, dimension_from

Step = Callable[[Array, PyTree, Array], PyTree]

_MAX_STEPS = 2**24
_TOGETHER = 32  # short runs of one replicate that advance side by side


@ordinary_settings
def chain(
    step: Step, value: Callable[[PyTree], PyTree], init: PyTree, steps: int, *, decay: float = 2.0
) -> Nested:
    """States `E[value(X_d)]` for a chain of `d = steps` steps that forgets its distant past.

    Level `l` starts the chain from `init` only `2^l - 1` steps before the end, and compares it
    with a start half as far back under the same noise. A replicate holds
    `ceil(d 2^(-l (1 + decay) / 2))` such runs of level `l`. So it takes a few times `d` steps, and
    has a variance of order `1 / d`, where one plain path takes `d` steps for a variance of order 1.

    Args:
        step: `step(key, state, t) -> state` for `t = 1..steps`, a traced integer.
        value: `value(state) -> pytree`.
        init: The state at time 0.
        steps: The number of steps, up to 2^24.
        decay: Above 1. The mean square effect of starting `i` steps before the end should fall at
            least like `i^-decay`. It changes the variance, never the mean.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If `steps` or `decay` is out of range.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> step = lambda key, x, t: x / 2 + jax.random.normal(key)
        >>> problem = jn.truncation.chain(step, lambda x: x**2, 0.0, 100)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 4096).mean:.1f}")
        1.3
    """
    init, steps = _checked(step, value, init, steps)
    if not decay > 1:
        raise ValueError(f"decay must be above 1, got {decay!r}.")
    ends = cutoffs(steps)
    runs = [math.ceil(steps * 2 ** (-level * (1 + decay) / 2)) for level in range(1, len(ends))]
    plan = np.array([ends[1:], ends[:-1], runs], np.int32).T

    def values(state: PyTree) -> PyTree:
        return jax.tree.map(as_float, value(state))

    def difference(key: Array, fine_steps: Array, coarse_steps: Array) -> PyTree:
        def advance(t: Array, pair: PyTree) -> PyTree:
            fine, coarse = (step(jax.random.fold_in(key, t), state, t) for state in pair)
            waiting = t <= steps - coarse_steps
            return fine, jax.tree.map(lambda start, x: jnp.where(waiting, start, x), init, coarse)

        last = lax.fori_loop(steps - fine_steps + 1, steps + 1, advance, (init, init))
        fine, coarse = map(values, last)
        return jax.tree.map(lambda a, b: a - jnp.where(coarse_steps > 0, b, 0), fine, coarse)

    def levels_total(key: Array, levels: np.ndarray, together: int) -> PyTree:
        def level_mean(level: Array) -> PyTree:
            fine_steps, coarse_steps, count = level

            def add(turn: Array, total: PyTree) -> PyTree:
                index = turn * together + jnp.arange(together)
                level_key = jax.random.fold_in(key, fine_steps)
                keys = jax.vmap(jax.random.fold_in, (None, 0))(level_key, index)
                drawn = jax.vmap(difference, (0, None, None), -1)(keys, fine_steps, coarse_steps)
                wanted = jax.tree.map(
                    lambda x: jnp.where(lax.broadcast_to_rank(index < count, x.ndim), x, 0), drawn
                )
                return jax.tree.map(lambda t, x: t + x.sum(-1), total, wanted)

            zero = jax.tree.map(jnp.zeros_like, values(init))
            total = lax.fori_loop(0, -(-count // together), add, zero)
            return jax.tree.map(lambda x: x / count.astype(x.dtype), total)

        return jax.tree.map(lambda x: x.sum(0), lax.map(level_mean, levels))

    def replicate(key: Array, _: None) -> PyTree:
        many = plan[:, 2] >= 2 * _TOGETHER
        kinds = ((many, _TOGETHER), (~many, 1))
        parts = [levels_total(key, plan[rows], size) for rows, size in kinds if rows.any()]
        return jax.tree.map(lambda *totals: sum(totals), *parts)

    return Nested([Stage(replicate, lambda result: result)])


@ordinary_settings
def chain_dimension(
    step: Step, value: Callable[[PyTree], Array], init: PyTree, steps: int
) -> Nested:
    """States the truncation dimension of a chain: about how many of its last steps matter.

    Args:
        step: `step(key, state, t) -> state` for `t = 1..steps`, a traced integer.
        value: `value(state) -> scalar`, of the last state.
        init: The state at time 0.
        steps: The number of steps, up to 2^24.

    Returns:
        A `Nested` whose value is `{"dimension": ..., "tail_variances": {i: D(i)}}`. `D(i)` is the
        variance that is left once the noise of the last `i` steps is known.

    Raises:
        ValueError: If `steps` is out of range.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> step = lambda key, x, t: x / 2 + jax.random.normal(key)
        >>> problem = jn.truncation.chain_dimension(step, lambda x: x, 0.0, 20)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 2048).mean['dimension']:.1f}")
        1.3
    """
    init, steps = _checked(step, value, init, steps)

    def mixed(key: Array, kept: Array) -> Array:
        def keeping(count: Array) -> Array:
            def advance(t: Array, state: PyTree) -> PyTree:
                return step(jax.random.fold_in(key, 2 * t + (t > steps - count)), state, t)

            result = value(lax.fori_loop(1, steps + 1, advance, init))
            check_scalar("value", result, "Measure one component at a time.")
            return as_float(result)

        return jax.vmap(keeping)(kept)

    return dimension_from(mixed, steps)


def _checked(step: Step, value: Any, init: PyTree, steps: int) -> tuple[PyTree, int]:
    check_signature("step", step, "key", "state", "t")
    check_signature("value", value, "state")
    return as_arrays("init", init), as_count("steps", steps, most=_MAX_STEPS)
