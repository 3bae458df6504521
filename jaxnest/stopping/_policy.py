"""A stopping rule fitted by regression (Longstaff and Schwartz 2001)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._checks import as_count, as_key, check_signature
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import batched
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, is_concrete, size_of
from jaxnest.stopping import _basis as basis
from jaxnest.stopping._basis import Features
from jaxnest.stopping._process import Process, Reward, Step

_PATHS_PER_TERM = 10  # with fewer, only the constant is fitted
_MAX_STORED = 2**29  # numbers: 2 GiB in float32
_BATCH_ELEMENTS = 2**16  # of the states that are stepped at once; more leave the cache


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """A stopping rule from `fit_policy`. It is a pytree."""

    _shifts: Array  # (dates, inputs)
    _scales: Array
    _coefficients: Array  # (dates, terms)
    _floor: Array  # the least reward seen; stopping for it cannot beat going on
    _stops_now: Array
    _features: Features | None = dataclasses.field(metadata={"static": True})
    _paying: Any = 1.0  # the share of the paths whose reward ever left the floor
    _resting: Any = 0.0  # the share of the rewards that were at the floor

    @property
    def dates(self) -> int:
        """The last date."""
        return len(self._coefficients)

    @ordinary_settings
    def stops(self, state: PyTree, t: ArrayLike, reward: Array) -> Array:
        """Decides whether to stop in one state. It can be traced.

        Args:
            state: The state at date `t`.
            t: The date.
            reward: The reward for stopping there.

        Returns:
            A boolean scalar.
        """
        if isinstance(t, int) and t == 0:
            return self._stops_now
        return self._decision(state, t, reward)[0]

    def _decision(self, state: PyTree, t: Any, reward: Array) -> tuple[Array, Array]:
        """Returns whether to stop, and the fitted value of going on."""
        fit = (self._shifts, self._scales, self._coefficients)
        shift, scale, coefficients = (jnp.asarray(x)[t - 1] for x in fit)
        z = (basis.inputs(self._features, state, t, jnp.asarray(reward)) - shift) / scale
        terms = basis.terms(self._features, z)
        later = sum(c * term for c, term in zip(coefficients, terms, strict=True))
        # A NaN stops the path, so that it reaches the result and is counted.
        stops = (t >= self.dates) | ((reward > self._floor) & (reward >= later)) | jnp.isnan(reward)
        return stops, jnp.asarray(later)


@ordinary_settings
def fit_policy(
    key: Array,
    step: Step,
    reward: Reward,
    init: PyTree,
    dates: int,
    *,
    features: Features | None = None,
    exercise_now: bool = False,
    paths: int = 2**17,
) -> Policy:
    """Fits a stopping rule by backward regression on simulated paths.

    Here `step` and `reward` get `t` as a traced integer, and all states after `init` must have
    the same shapes.

    Args:
        key: A JAX random key. Evaluate the policy with another.
        step: `step(key, state, t)` draws the state at date `t`, a traced integer, from the one
            before. All states after `init` must have the same shapes.
        reward: `reward(state, t) -> scalar` is the reward for stopping at date `t`, already
            discounted.
        init: The state at date 0, any pytree.
        dates: The number of dates after date 0.
        features: `features(state, t) -> pytree`, the regressors beside a constant. The default is
            polynomials in the reward, the state's largest two coordinates and their mean, and the
            coordinates themselves if there are at most 32.
        exercise_now: Whether stopping at date 0, for `reward(init, 0)`, is allowed too.
        paths: The number of paths. Only their regression inputs are stored, up to 2^29 numbers.

    Returns:
        A `Policy`, for `value`, `bracket` and `sensitivities`.

    Raises:
        ValueError: If a path gives NaN or infinity, or the paths would take too much memory.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key = jax.random.key(0)
        >>> draw, reward = lambda key, x, t: jax.random.normal(key), lambda x, t: x
        >>> policy = jn.stopping.fit_policy(key, draw, reward, 0.0, 3, paths=10_000)
        >>> print(policy.stops(0.1, 1, 0.1), policy.stops(1.0, 1, 1.0))
        False True
    """
    process = Process.of(step, reward, init, dates)
    key, paths = as_key(key), as_count("paths", paths)
    if features is not None:
        check_signature("features", features, "state", "t")

    def observe(state: PyTree, t: Array) -> tuple[Array, Array]:
        now = process.reward(state, t)
        return now, basis.inputs(features, state, t, now)

    state, (_, inputs) = jax.eval_shape(
        lambda k: (process.after_first_step(k), process.walk(k, observe)), key
    )
    if paths * inputs.size > _MAX_STORED:
        raise ValueError(
            f"paths={paths:,} would store too much. Use at most {_MAX_STORED // inputs.size:,}."
        )
    batch = max(1, _BATCH_ELEMENTS // size_of(state))
    batches = -(-paths // batch)

    def simulate(key: Array) -> tuple[Array, Array]:
        width = -(-paths // batches)

        def some(first: Array) -> PyTree:
            def path(key: Array) -> PyTree:
                return process.walk(key, observe)

            return batched(path, key, first, width)

        drawn = lax.map(some, width * jnp.arange(batches, dtype=np.uint32))
        return jax.tree.map(
            lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :paths], drawn
        )

    rewards, inputs = compiled(simulate, key)
    if is_concrete(rewards) and not (np.isfinite(rewards).all() and np.isfinite(inputs).all()):
        raise ValueError("reward, the state or features gave NaN or infinity on a fitting path.")
    *fit, value, paying, resting = compiled(
        lambda *x: _backward(x[0], x[1], features), rewards, inputs
    )
    stops_now = process.reward(process.init, 0) >= value if exercise_now else jnp.bool_(False)
    return Policy(*fit, stops_now, features, paying, resting)  # type: ignore[call-arg]


def given_or_fitted(
    key: Array,
    process: Process,
    given: Policy | None,
    features: Features | None,
    exercise_now: bool,
) -> Policy:
    """Returns a user's policy, checked, or else a new one."""
    if given is None:
        return fit_policy(key, *process, features=features, exercise_now=exercise_now)
    if not isinstance(given, Policy):
        raise TypeError(f"policy must come from stopping.fit_policy, got {type(given).__name__}.")
    if features is not None or given.dates != process.dates:
        raise ValueError(
            f"policy must have been fitted to dates={process.dates}, and brings its own features."
        )
    return given


def _backward(rewards: Array, inputs: Array, features: Features | None) -> tuple[Array, ...]:
    """Regresses backwards, on rewards `(dates, paths)` and inputs `(dates, inputs, paths)`."""
    floor = rewards.min()
    dot = functools.partial(jnp.dot, precision=lax.Precision.HIGHEST)

    def regress(cash: Array, date: tuple[Array, Array]) -> tuple[Array, PyTree]:
        now, x = date
        worth = now > floor  # in the money
        count = worth.sum()
        weight = worth / jnp.maximum(count, 1).astype(now.dtype)
        shift = dot(x, weight)
        scale = jnp.sqrt(dot((x - shift[:, None]) ** 2, weight))
        scale = jnp.where(scale > 1e-4 * jnp.abs(shift), scale, jnp.inf)  # drops constant inputs
        z = jnp.where(worth[None], (x - shift[:, None]) / scale[:, None], 0)
        design = jnp.stack(jnp.broadcast_arrays(*basis.terms(features, z)))
        gram = dot(design * weight[None], design.T)
        kept = (count >= _PATHS_PER_TERM * len(design)) | (jnp.arange(len(design)) == 0)
        norm = jnp.where(kept & (jnp.diagonal(gram) > 0), lax.rsqrt(jnp.diagonal(gram)), 0)
        inverse = jnp.linalg.pinv(gram * jnp.outer(norm, norm), rtol=1e-5, hermitian=True)
        coefficients = norm * dot(inverse, norm * dot(design, weight * cash))
        stops = worth & (now >= dot(coefficients, design))
        return jnp.where(stops, now, cash), (shift, scale, coefficients)

    # At the last date the cash is the reward, whatever the regression says.
    cash, fit = lax.scan(regress, rewards[-1], (rewards, inputs), reverse=True)
    return *fit, floor, cash.mean(), (rewards > floor).any(0).mean(), (rewards == floor).mean()
