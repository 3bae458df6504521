"""The multilevel unbiased stopping estimator (Zhou, Wang, Blanchet and Glynn 2022).

Dynamic programming makes the value `E[max(reward_1, E[max(reward_2, ...) | state_1])]`, and READ
on that nested expectation is MUSE.
"""

import warnings

import jax.numpy as jnp

from jaxnest._checks import as_count
from jaxnest._toolkit import Default, Nested, Stage
from jaxnest._trees import PyTree
from jaxnest.stopping._process import Process, Reward, Step

_PRACTICAL_DATES = 7  # at which a replicate takes about 10,000 draws
_MAX_DATES = 12  # and about 20 million
_ADVICE = (
    "For optimal stopping: the variance grows quickly with the dates, and derivatives through max "
    "have none that is finite. Use stopping.bracket and stopping.sensitivities."
)


def problem(
    step: Step, reward: Reward, init: PyTree, dates: int, *, exercise_now: bool = False
) -> Nested:
    """States the value of stopping optimally as a nested expectation (MUSE).

    The cost grows exponentially with the dates. Beyond 7 this warns, and beyond 12 it refuses:
    use `value`. `READ.published(0.6)` gives the paper's Algorithms 1 and 2 to the letter.
    Derivatives through `max` have an infinite variance: use `sensitivities`.

    Args:
        step: `step(key, state, t)` draws the state at date `t`, a Python integer, from the one
            before. A path-dependent reward keeps its history in the state.
        reward: `reward(state, t) -> scalar`, already discounted.
        init: The state at date 0.
        dates: The number of dates after date 0.
        exercise_now: Whether stopping at date 0, for `reward(init, 0)`, is allowed too.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If more than 12 dates are left, or `reward` gives no scalar.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> draw = lambda key, state, t: jax.random.normal(key)
        >>> best_of_three = jn.stopping.problem(draw, lambda x, t: x, 0.0, 3)
        >>> print(f"{jn.estimate(jax.random.key(0), best_of_three, 2**20).mean:.2f}")
        0.63
    """
    return _from(Process.of(step, reward, init, dates), 0 if exercise_now else 1)


def continuation(step: Step, reward: Reward, state: PyTree, dates: int, *, date: int) -> Nested:
    """States the value of not stopping at `date`, and of stopping optimally later.

    Args:
        step: `step(key, state, t)` draws the state at date `t`, a Python integer, from the one
            before.
        reward: `reward(state, t) -> scalar` is the reward for stopping at date `t`, already
            discounted.
        state: The state at `date`.
        dates: The last date.
        date: The present date, from 0 to `dates - 1`.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If more than 12 dates are left, or `reward` gives no scalar.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key = jax.random.key(0)
        >>> draw, reward = lambda key, x, t: jax.random.normal(key), lambda x, t: x
        >>> later = jn.stopping.continuation(draw, reward, 0.0, 3, date=1)
        >>> print(f"{jn.estimate(key, later, 2**17).mean:.1f}")
        0.4
    """
    process = Process.of(step, reward, state, dates)
    return _from(process, as_count("date", date, 0, process.dates - 1) + 1)


def theorem_rates(dates: int, *, delta: float = 0.2) -> tuple[float, ...]:
    """Gives the rates of Theorem 2 of the MUSE paper, for `READ.published`.

    They prove a finite variance, but lie so near 1/2 that the cost is enormous. The default of 0.6
    is what the paper itself uses.

    Args:
        dates: The number of dates, up to 12.
        delta: The states must have a moment of order `2 + delta`. It lies between 0 and 1/4.

    Returns:
        A rate for each date but the last.

    Raises:
        ValueError: If `dates` or `delta` is out of range.

    Examples:
        >>> import jaxnest as jn
        >>> print([round(rate, 4) for rate in jn.stopping.theorem_rates(3)])
        [0.5, 0.5001]
    """
    dates = as_count("dates", dates, most=_MAX_DATES)
    if not 0 < delta < 0.25:
        raise ValueError(f"delta must lie strictly between 0 and 1/4, got {delta!r}.")
    deltas = (delta * 10.0 ** (i + 1 - dates) for i in range(1, dates))
    return tuple(1 - 2 ** -((2 + 9 * d / (80 + 40 * d)) / (2 + d / 10)) for d in deltas)


def _from(process: Process, first: int) -> Nested:
    step, reward, init, dates = process

    def stage(t: int) -> Stage:
        def sample(key: PyTree, state: PyTree) -> PyTree:
            return step(key, state, t) if t else state

        if t == dates:
            return Stage(sample, lambda state: reward(state, t))
        return Stage(
            sample, lambda state, later: jnp.maximum(reward(state, t), later), smooth=False
        )

    # Date 0 has no randomness of its own, so a large base there wastes nothing.
    horizon = dates - max(first, 1) + 1
    bases = [16] * (first == 0) + [4 if horizon == 2 else 3] * (horizon - 1)
    if horizon > _PRACTICAL_DATES:
        exponent = (horizon - 1) * 0.67  # log10 of the mean number of children
        message = (
            f"dates={dates} is beyond MUSE: a replicate has an "
            f"expected cost of about 10^{exponent:.0f} "
            "draws, and its variance grows exponentially too. Use jaxnest.stopping.value, or "
            "stopping.bracket."
        )
        if horizon > _MAX_DATES:
            raise ValueError(message)
        warnings.warn(message, stacklevel=3)
    stages = [stage(t) for t in range(first, dates + 1)]
    return Nested(stages, init, method=Default(base=bases), advice=_ADVICE)
