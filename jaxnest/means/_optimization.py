"""Randomised sample average approximation (Blanchet and Glynn 2015, section 5.2).

The solution of a sample's problem is no function of a mean, so it needs the sample itself. Each
evaluation of the objective replays the sample from its keys, a block at a time, and a high level
takes longer but no more memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxnest._checks import as_count, check_scalar, check_signature
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._toolkit import MAX_BASE, PRACTICAL_RATE, READ, Law, Nested, Stage, Words, default_head
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.jaxprs import UNREPEATABLE
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, as_arrays, as_float, zeros

Objective = Callable[[PyTree], Array]
Solver = Callable[[Objective, PyTree], tuple[PyTree, Any]]

_MAX_ITERATIONS = 200  # so that an objective with no minimum ends
_ADVICE = (
    "For a minimum: NaN means that a solve did not converge. A small sample's problem may have no "
    "minimiser, as for separable data. Use a larger base in minimum, or pass a solver."
)


@ordinary_settings
def minimum(
    sample: Callable[[Array], PyTree],
    loss: Callable[[PyTree, PyTree], Array],
    start: PyTree,
    *,
    solver: Solver | None = None,
    base: int = 256,
) -> Nested:
    """States the minimum over theta of `E[loss(theta, sample(key))]`, and the minimiser.

    The result is `{"value": ..., "argmin": ...}`. The minimiser must be unique, and the loss
    smooth near it. A solve that does not converge gives NaN, which makes the result unreliable.
    The levels are drawn inside the one stage, so `method`, `tune` and `diagnose` do not see them.

    Args:
        sample: `sample(key) -> x`, one draw.
        loss: `loss(theta, x) -> scalar`.
        start: Where every solve starts, a pytree.
        solver: `solver(objective, start) -> (theta, converged)`, traceable by JAX. The objective
            can be differentiated. The default is optax's L-BFGS, for up to 200 iterations.
        base: The size of the smallest sample, up to 4,096.

    Returns:
        A `Nested`, for `estimate` and `run`.

    Raises:
        ValueError: If `loss` gives no scalar, or `sample` has a side effect.
        TypeError: If a function does not take the arguments shown.

    Examples:
        >>> import jax, jaxnest as jn
        >>> problem = jn.means.minimum(jax.random.exponential, lambda c, x: (x - c) ** 2, 0.0)
        >>> print(f"{jn.estimate(jax.random.key(0), problem, 100).mean['argmin']:.1f}")
        1.0
    """
    check_signature("sample", sample, "key")
    check_signature("loss", loss, "theta", "x")
    if solver is not None:
        check_signature("solver", solver, "objective", "start")
    law = Law(PRACTICAL_RATE, as_count("base", base, most=MAX_BASE), default_head(PRACTICAL_RATE))
    start = jax.tree.map(as_float, as_arrays("start", start))
    drawn = jax.eval_shape(lambda: loss(start, sample(fixed_key())))
    if not UNREPEATABLE.isdisjoint(trace(sample, fixed_key())[0].primitives):
        raise ValueError(
            "sample has a side effect, but each solve replays it from its keys. Draw from the key, "
            "with jax.random or a pure_callback that is seeded by it."
        )
    check_scalar("loss", drawn, "Sum it over the coordinates.")

    def losses(theta: PyTree, key: Array) -> Array:
        keys = jax.random.split(key, law.base)
        return jax.vmap(lambda key: as_float(loss(theta, sample(key))))(keys)

    units = None if solver else compiled(lambda: _Units.of(losses, start), runs_for="a moment")

    def solve(key: Array, *blocks: Array) -> dict[str, PyTree]:
        objective = _replayed(lambda theta, key: losses(theta, key).mean(), key, *blocks)
        if solver:
            answer = solver(objective, start)
            if not (isinstance(answer, tuple) and len(answer) == 2 and jnp.shape(answer[1]) == ()):
                raise TypeError("solver must return a pair (theta, converged).")
        else:
            assert units is not None

            def moved(z: PyTree) -> PyTree:
                return jax.tree.map(lambda x, z: x + units.length.astype(x.dtype) * z, start, z)

            def standard(z: PyTree, key: Array) -> Array:
                return ((losses(moved(z), key) - units.offset) / units.spread).mean()

            z, converged = _lbfgs(_replayed(standard, key, *blocks), zeros(start))
            answer = moved(z), converged
        result = {"value": objective(answer[0]), "argmin": answer[0]}
        return jax.tree.map(lambda x: jnp.where(answer[1], x, jnp.nan), result)

    def replicate(key: Array, _: None) -> dict[str, PyTree]:
        level_key, sample_key = jax.random.split(key)
        level = law.draw(Words(*jax.random.bits(level_key, (2,), np.uint32)))
        blocks = 1 << level
        weight = jnp.where(level < law.top, 1 / jnp.asarray(law.probabilities)[level], jnp.nan)
        # The first block, then for the correction all blocks, the even ones and the odd ones.
        plan = jnp.array([[0, 1, 1], [0, 1, blocks], [0, 2, blocks // 2], [1, 2, blocks // 2]])
        weights = jnp.stack([1, weight, -weight / 2, -weight / 2])

        def add(i: Array, total: PyTree) -> PyTree:
            solution = solve(sample_key, *plan[i])
            return jax.tree.map(lambda t, x: t + weights[i].astype(t.dtype) * x, total, solution)

        nothing = {
            "value": as_float(jnp.zeros((), drawn.dtype)),
            "argmin": jax.tree.map(jnp.zeros_like, start),
        }
        return lax.fori_loop(0, jnp.where(level == 0, 1, 4), add, nothing)

    # One replicate at a time: side by side, each would wait for the highest level times the
    # slowest solve. The work inside a block is vectorised already, and `checkpoint` keeps the
    # engine from rewriting a solver's many small operations.
    stage = Stage(jax.checkpoint(replicate), lambda result: result)
    return Nested([stage], method=READ(cap=1), advice=_ADVICE)


class _Units(NamedTuple):
    """Units in which the default solver's tests of convergence mean the same for any problem."""

    offset: Array  # the mean loss at the start
    spread: Array  # its mean absolute deviation
    length: Array  # over which a draw's loss changes by that much

    @staticmethod
    def of(losses: Callable[[PyTree, Array], Array], start: PyTree) -> "_Units":
        values, pullback = jax.vjp(lambda theta: losses(theta, fixed_key()), start)
        offset, spread = values.mean(), jnp.abs(values - values.mean()).mean()
        # The sum of the draws' gradients, with random signs, has their typical size.
        signs = jax.random.rademacher(fixed_key(1), (16, len(values)), values.dtype)
        grads = jax.vmap(lambda signs: ravel_pytree(pullback(signs))[0])(signs)
        length = spread / jnp.sqrt((grads**2).sum(1).mean() / len(values))
        # At some starts every draw has the same loss, as for a logistic regression at 0.
        usable = (spread > 1e3 * jnp.finfo(values.dtype).eps * jnp.abs(offset)) & (length < np.inf)
        return _Units(jnp.nan_to_num(offset), *(jnp.where(usable, x, 1) for x in (spread, length)))


def _replayed(
    block_loss: Callable[[PyTree, Array], Array],
    key: Array,
    first: Array,
    stride: Array,
    blocks: Array,
) -> Objective:
    """Returns the mean loss over some blocks.

    Its gradient is summed in the loop, and stores nothing.
    """

    def mean_of(fn: Callable[[PyTree, Array], PyTree], theta: PyTree, where: PyTree) -> PyTree:
        key, first, stride, blocks = where

        def update(i: Array, mean: PyTree) -> PyTree:
            term = fn(theta, jax.random.fold_in(key, first + i * stride))
            return jax.tree.map(lambda m, x: m + (x - m) / (i + 1).astype(m.dtype), mean, term)

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, theta, key))
        return lax.fori_loop(0, blocks, update, zero)

    @jax.custom_jvp
    def objective(theta: PyTree, where: PyTree) -> Array:
        return mean_of(block_loss, theta, where)

    @objective.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        value, grad = mean_of(jax.value_and_grad(block_loss), *primals)
        return value, (ravel_pytree(grad)[0] * ravel_pytree(tangents[0])[0]).sum()

    return lambda theta: objective(theta, (key, first, stride, blocks))


class _Descent(NamedTuple):
    theta: PyTree
    state: optax.OptState
    iterations: Array
    falling: Array
    steepest: Array


def _lbfgs(objective: Objective, start: PyTree) -> tuple[PyTree, Array]:
    """Runs until the value stops falling. It converged if the gradient is then small.

    The objective and theta must have a scale of about 1.
    """
    linesearch = optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one")
    optimizer = optax.lbfgs(linesearch=linesearch)
    value_and_grad = optax.value_and_grad_from_state(objective)
    flat = ravel_pytree(start)[0]
    precision = jnp.finfo(flat.dtype).eps

    def norm(tree: PyTree) -> Array:
        return jnp.linalg.norm(ravel_pytree(tree)[0])

    def iterate(descent: _Descent) -> _Descent:
        value, grad = value_and_grad(descent.theta, state=descent.state)
        updates, state = optimizer.update(
            grad, descent.state, descent.theta, value=value, grad=grad, value_fn=objective
        )
        noise = 8 * precision * (1 + jnp.abs(value))
        falling = value - optax.tree_utils.tree_get(state, "value") > noise
        steepest = jnp.maximum(descent.steepest, norm(grad))
        theta = optax.apply_updates(descent.theta, updates)
        return _Descent(theta, state, descent.iterations + 1, falling, steepest)

    initial = optimizer.init(start)
    first = _Descent(start, initial, jnp.int32(0), jnp.bool_(True), jnp.zeros((), flat.dtype))
    last = lax.while_loop(lambda d: d.falling & (d.iterations < _MAX_ITERATIONS), iterate, first)
    value, grad = (optax.tree_utils.tree_get(last.state, name) for name in ("value", "grad"))
    # The second test is for a start that was already about as good as rounding allows.
    rounding = 10 * precision**0.5 * (1 + jnp.abs(value)) / jnp.maximum(norm(last.theta), 1)
    small = norm(grad) <= jnp.maximum(0.05 * last.steepest, rounding)
    return last.theta, ~last.falling & small & jnp.isfinite(value)
