"""`fn(E[X])`, and the forms of it that come up most."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._checks import as_count, check_scalar, check_signature
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._toolkit import READ, Default, IndependentBase, Nested, Stage
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, as_arrays, as_float, is_concrete

# The outer stage has no noise of its own, so a large base wastes nothing.
_BASE = 32
_TRIAL_CYCLES = 32  # that are run at once, to refuse a chain that never regenerates
_CYCLES_IN_A_TILE = 1024  # a tile waits for its longest cycle


@ordinary_settings
def of_mean(
    sample: Callable[[Array], PyTree],
    fn: Callable[[PyTree], PyTree],
    *,
    smooth: bool = True,
    average: Literal["mean", "log", "weighted"] = "mean",
) -> Nested:
    """States `fn(E[sample(key)])` as a nested expectation.

    `fn` must be defined at the mean of 32 draws. If it is not, the result is unreliable, and
    `method=READ.default(base=...)` raises that number.

    Args:
        sample: `sample(key) -> pytree`, one draw.
        fn: A function of the mean, a pytree of the same structure.
        smooth: False if `fn` is only Lipschitz, as `max` is.
        average: `"mean"` for the plain mean. With `"log"`, `sample` gives logarithms and `fn` gets
            the log of the mean. With `"weighted"`, `sample` gives `(log_weight, x)`, and `fn` gets
            the log of the mean weight and the weighted mean.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxnest as jn
        >>> problem = jn.of_mean(lambda key: 2 * jax.random.exponential(key), jnp.log)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 2**17).mean:.2f}")
        0.69
    """
    check_signature("sample", sample, "key")
    check_signature("fn", fn, "mean")
    outer = Stage(lambda key, _: None, lambda _, mean: fn(mean), average=average, smooth=smooth)
    return Nested(
        [outer, Stage(lambda key, _: sample(key), lambda x: x)], method=Default(base=_BASE)
    )


def blanchet_glynn(rate: float = 1 - 2**-1.5, *, cap: int | None = None) -> READ:
    """Gives Blanchet and Glynn's equation 8: `fn` of one independent draw, plus a correction.

    The rate must lie in (1/2, 3/4). The default minimises the paper's bound on variance x cost.

    Args:
        rate: The rate of the geometric law of the levels.
        cap: The most draws that are computed at once. It never changes the answer.

    Returns:
        A method for `estimate` and `run`.

    Raises:
        ValueError: If `rate` is not between 1/2 and 1.

    Examples:
        >>> import jax, jaxnest as jn
        >>> problem = jn.of_mean(jax.random.uniform, lambda mean: mean**2)
        >>> method = jn.means.blanchet_glynn()
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 2**17, method=method).mean:.2f}")
        0.25
    """
    return IndependentBase(rate, cap, base=1)


def ratio(sample: Callable[[Array], tuple[PyTree, Any]]) -> Nested:
    """States the ratio `E[numerator] / E[denominator]` as a nested expectation.

    Args:
        sample: `sample(key) -> (numerator, denominator)`: any pytree, and a scalar.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> def sample(key):
        ...     x = jax.random.uniform(key)
        ...     return x**2, x
        >>> print(f"{jn.estimate(jax.random.key(0), jn.means.ratio(sample), 8192).mean:.2f}")
        0.67
    """

    def divide(means: PyTree) -> PyTree:
        if not (isinstance(means, tuple | list) and len(means) == 2):
            raise TypeError("sample must return a pair (numerator, denominator).")
        check_scalar("sample, as its denominator,", means[1], "Only the numerator may be a pytree.")
        return jax.tree.map(lambda x: x / means[1], means[0])

    return of_mean(sample, divide)


def self_normalised(sample: Callable[[Array], tuple[Any, PyTree]]) -> Nested:
    """States `E[w x] / E[w]`, the mean of importance sampling, as a nested expectation.

    The weights need no normalising constant, and may be zero or underflow.

    Args:
        sample: `sample(key) -> (log w, x)`, where `x` is any pytree.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> def sample(key):  # the weights shift a standard normal law to a mean of 0.5
        ...     x = jax.random.normal(key)
        ...     return x / 2, x
        >>> problem = jn.means.self_normalised(sample)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 8192).mean:.1f}")
        0.5
    """
    return of_mean(sample, lambda mean: mean[1], average="weighted")


def best_of(sample: Callable[[Array], PyTree]) -> Nested:
    """States the largest of several systems' means as a nested expectation.

    Args:
        sample: `sample(key) -> pytree` draws one outcome for each system.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxnest as jn
        >>> best = jn.means.best_of(lambda key: jnp.arange(3) + jax.random.normal(key, (3,)))
        >>> print(f"{jn.estimate(jax.random.key(0), best, 8192).mean:.1f}")
        2.0
    """

    def largest(means: PyTree) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(means)]).max()

    advice = "For the best of several systems: a tie for the best gives an infinite variance."
    return dataclasses.replace(of_mean(sample, largest, smooth=False), advice=advice)


@ordinary_settings
def steady_state(
    step: Callable[[Array, PyTree], PyTree],
    reward: Callable[[PyTree], PyTree],
    init: PyTree,
    regenerates: Callable[[PyTree], ArrayLike],
    *,
    max_steps: int = 100_000,
) -> Nested:
    """States the long-run mean reward of a regenerative Markov chain as a nested expectation.

    Args:
        step: `step(key, state) -> state`.
        reward: `reward(state) -> pytree`.
        init: The state that each cycle starts from.
        regenerates: `regenerates(state) -> bool`, whether the chain has started afresh, as from
            `init`. That state belongs to the next cycle.
        max_steps: The limit on a cycle, at most 2^24. A cycle that reaches it is never cut short in
            silence: it raises here if one of 32 trial cycles does, and later gives NaN.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If a trial cycle does not regenerate within `max_steps`.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxnest as jn
        >>> def step(key, x):  # it counts the heads since the last tail
        ...     return jnp.where(jax.random.bernoulli(key), x + 1, 0.0)
        >>> problem = jn.means.steady_state(step, lambda x: x, 0.0, lambda x: x == 0)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 8192).mean:.1f}")
        1.0
    """
    check_signature("step", step, "key", "state")
    check_signature("reward", reward, "state")
    check_signature("regenerates", regenerates, "state")
    max_steps = as_count("max_steps", max_steps, most=2**24)
    start = as_arrays("init", init)
    limit = (
        f"did not regenerate within max_steps={max_steps:,}. Check regenerates and "
        "that the chain is stable, or raise max_steps."
    )

    def rewards(state: PyTree) -> PyTree:
        return jax.tree.map(as_float, reward(state))

    def cycle(key: Array) -> tuple[PyTree, Array]:
        def going(carry: PyTree) -> Array:
            ended = regenerates(carry[0])
            check_scalar("regenerates", ended, "Use all() or any().")
            return jnp.logical_not(ended) & (carry[2] < max_steps)

        def advance(carry: PyTree) -> PyTree:
            state, total, length = carry
            total = jax.tree.map(jnp.add, total, rewards(state))
            return step(jax.random.fold_in(key, length), state), total, length + 1

        first = step(jax.random.fold_in(key, 0), start), rewards(start), jnp.int32(1)
        state, total, length = lax.while_loop(going, advance, first)
        return total, jnp.where(regenerates(state), as_float(length), jnp.nan)

    lengths = compiled(
        lambda key: jax.vmap(cycle)(jax.random.split(key, _TRIAL_CYCLES))[1], fixed_key()
    )
    if is_concrete(lengths) and np.isnan(lengths).any():
        raise ValueError(f"{np.isnan(lengths).sum()} of {_TRIAL_CYCLES} trial cycles {limit}")
    method = READ(cap=_CYCLES_IN_A_TILE, base=_BASE)
    advice = f"NaN at stage 1 may mean that a cycle {limit}"
    return dataclasses.replace(ratio(cycle), method=method, advice=advice)
