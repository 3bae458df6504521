"""Tests whether a draw jumps as the parameters change, which biases its pathwise derivative.

The derivative of a mean is the mean of the derivatives only if each draw is continuous in the
parameters. A trace with no comparison or rounding of them is. But one that has some may be too, as
a kink written with `where` is, so such a function is tried.

Each draw is taken at two parameter values on either side of the given one. Along a convex or a
concave piece, the change between them lies between the two end slopes times the distance. The
interval is halved many times, towards the half that exceeds this range more. A continuous function
then changes by next to nothing, and a jump keeps its size.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._problem.nested import Effort, ModelChecks
from jaxnest._reasons import Reason
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.jaxprs import CALLBACKS
from jaxnest._tracing.jumps import has_step
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, array_parts, flattened, unflattened

# Thresholds that were set by trial, on the models of `tests/sampling/test_gradients.py`.
_REACH = 0.02  # of each parameter's size, or absolute where it is 0
_HALVINGS = 12  # which leave about 100 float32 values between the ends
_STEEP = 20.0  # times the change that the slopes at the ends account for
_SLIGHT = 1e-3  # of an output's standard deviation; a smaller jump may be rounding
_BATCH, _MAX_DRAWS = 256, 2**15  # draws that are searched: at once, and in all
_SHARE = 8  # independent replicates for each draw that is searched, which costs about as much


@dataclasses.dataclass(frozen=True, eq=False)
class JumpCheck(ModelChecks):
    """The `ModelChecks` of a pathwise gradient of the mean of `draw(key, parameters)`."""

    draw: Callable[[Array, PyTree], PyTree]
    parameters: PyTree
    message: Reason

    def diagnostics(
        self, mean: PyTree, stderr: PyTree, effort: Effort
    ) -> Mapping[Reason, ArrayLike]:
        numbers, restore = array_parts(self.parameters)
        centre = flattened(numbers)

        def outputs(key: Array, x: Array) -> Array:
            return flattened(self.draw(key, restore(unflattened(x, numbers))))

        traced, constants = trace(outputs, fixed_key(), centre)
        if not has_step(traced.jaxpr, [False] * (len(constants) + 1) + [True]):
            return {}
        if CALLBACKS & traced.primitives:  # the user's own code must not get other parameters
            return {}
        batches = -(-min(int(effort.independent_n) // _SHARE + 1, _MAX_DRAWS) // _BATCH)
        search = functools.partial(_jumps, functools.partial(traced, constants), batches)
        return {self.message: compiled(search, centre)}


def _jumps(outputs: Callable[[Array, Array], Array], batches: int, centre: Array) -> Array:
    def one(key: Array) -> tuple[Array, Array]:
        key, side_key = jax.random.split(key)
        sides = jax.random.rademacher(side_key, centre.shape, centre.dtype)
        direction = _REACH * sides * jnp.where(centre == 0, 1, centre)

        def at(t: Array) -> tuple[Array, ...]:
            def along(t: Array) -> Array:
                return outputs(key, centre + t * direction)

            if "custom_vjp_call" in trace(along, t)[0].primitives:  # which has no forward mode
                return t, along(t), jax.jacrev(along)(t)
            return t, *jax.jvp(along, (t,), (jnp.ones_like(t),))

        def halve(index: Array, ends: PyTree) -> PyTree:
            """Halves the interval. Turns 0 and 1 find its ends, so the model is compiled once."""
            low, high = ends
            middle = (low[0] + high[0]) / 2
            new = at(jnp.where(index < 2, 2 * index - 1, middle).astype(low[0].dtype))
            is_left = (index == 1) | ((index > 1) & (_excess(low, new) >= _excess(new, high)))
            return jax.tree.map(functools.partial(jnp.where, is_left), (low, new), (new, high))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, centre[0]))
        low, high = lax.fori_loop(0, _HALVINGS + 2, halve, (blank, blank))
        change = jnp.abs(high[1] - low[1])
        smooth = _STEEP * (high[0] - low[0]) * jnp.maximum(jnp.abs(low[2]), jnp.abs(high[2]))
        rounding = 32 * jnp.finfo(change.dtype).eps * jnp.abs(low[1])
        return low[1], jnp.where(change > smooth + rounding, change, 0)

    def batch(key: Array) -> Array:
        values, changes = jax.vmap(one)(jax.random.split(key, _BATCH))
        return (changes.max(0) > _SLIGHT * jnp.nanstd(values, 0)).any()

    return lax.map(batch, jax.random.split(fixed_key(0x3C6EF372), batches)).any()


def _excess(low: tuple[Array, ...], high: tuple[Array, ...]) -> Array:
    """Gives the most by which an output's change lies outside the range its two slopes give."""
    change, ends = high[1] - low[1], [(high[0] - low[0]) * x[2] for x in (low, high)]
    outside = jnp.maximum(change - jnp.maximum(*ends), jnp.minimum(*ends) - change)
    return jnp.where(jnp.isnan(outside), -np.inf, outside).max()
