"""Derivatives in the parameters of a prior.

They pass through the prior's draws and, with a fitted proposal, through `log_prior`. That is right
if the draws move without jumps, the support stays where it is, and `log_prior` stays normalised.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxnest._inference.batching import THRESHOLD, each
from jaxnest._inference.model import Prior, log_prior, parameters
from jaxnest._reasons import Code, Reason
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.jumps import has_step
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, flattened, is_concrete, is_float
from jaxnest.design._gradients.checks import directions

_DRAWS = 4096
_REACH = 0.02  # of a parameter's size; a shorter move meets fewer jumps, and a longer one curvature
_JUMP = 0.2  # of the prior's spread; a kink leaves about `_REACH` of it unexplained
_JUMPS = Reason(
    Code.biased_gradient,
    "The gradient is biased: a draw of the prior jumps as its parameters move, as a discrete one "
    "does.",
    "Sum over the discrete part in log_likelihood, or compare priors by their gains alone.",
)
_UNNORMALISED = Reason(
    Code.biased_gradient,
    "The gradient is biased: the prior's parameters move the edge of its support, or a term that "
    "log_prior leaves out.",
    'Keep every term of log_prior, and state theta on a fixed range. Or pass proposal="prior".',
)


def guard_of_prior(model: Prior, reads_density: ArrayLike, dtype: np.dtype) -> Array | None:
    """Returns a zero whose derivative is refused, or NaN, where the prior's would be biased.

    It is None if the prior reads nothing that could be differentiated.
    """
    draw, first = trace(lambda key: parameters(model, key), fixed_key())
    density, second = trace(lambda x: log_prior(model, x) if model.log_prior else 0.0, draw.result)
    first, second = ([*map(snapshot, x)] for x in (first, second))
    inputs = list({id(x): x for x in first + second if not is_concrete(x) and is_float(x)}.values())
    if not inputs:
        return None

    def tests(moving: list[int], values: list[Array], reads: Array) -> dict[Reason, ArrayLike]:
        def at(steps: list[Array], share: Array, constants: list[Array]) -> list[Array]:
            new = dict(zip(map(id, inputs), values, strict=True))
            new |= {
                id(inputs[i]): values[i] + share * x for i, x in zip(moving, steps, strict=True)
            }
            return [new.get(id(x), x) for x in constants]

        ids = {id(inputs[i]) for i in moving}
        may_jump = has_step(draw.jaxpr, [*(id(x) in ids for x in first), False])

        def along(steps: list[Array]) -> dict[Reason, ArrayLike]:
            return _tested(
                lambda share, key: draw(at(steps, share, first), key),
                lambda share, theta: density(at(steps, share, second), theta),
                may_jump,
            )

        lines = directions(fixed_key(), [values[i] for i in moving])
        found = jax.tree.map(jnp.any, jax.lax.map(along, lines))
        return found | {_UNNORMALISED: found[_UNNORMALISED] & reads}

    zero = jax.custom_jvp(lambda *_: jnp.zeros((), dtype))

    @ordinary_settings
    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        moving = [i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]
        if not moving:
            return zero(*primals), jnp.zeros((), dtype)
        found = compiled(lambda *x: tests(moving, *x), *primals, runs_for="a moment")
        if is_concrete(found) and any(found.values()):
            raise ValueError(next(why for why, flag in found.items() if flag))
        poison = jnp.where(jnp.stack(list(found.values())).any(), np.nan, 0)
        return zero(*primals), jnp.asarray(
            sum(poison * tangents[0][i].sum() for i in moving), dtype
        )

    zero.defjvp(rule, symbolic_zeros=True)
    return zero(inputs, jnp.asarray(reads_density))  # type: ignore[no-any-return]


def _tested(
    draw: Callable[[Array, Array], PyTree],
    density: Callable[[Array, PyTree], Array],
    may_jump: bool,
) -> dict[Reason, ArrayLike]:
    """Tests a prior along a line of its parameters. Each function takes the place on it first."""
    here, ends = jnp.zeros(()), jnp.array([-_REACH, _REACH])

    def trial(key: Array) -> tuple[Array, Array, Array, Array]:
        theta = draw(here, key)
        log_p, score = jax.jvp(lambda x: 1.0 * density(x, theta), (here,), (1 + here,))
        is_cut_off = (log_p > -np.inf) & (
            jax.vmap(density, (0, None))(ends, theta) == -np.inf
        ).any()
        unexplained = jnp.zeros_like(flattened(theta))
        if may_jump:
            moved, slopes = jax.vmap(
                lambda end: jax.jvp(lambda x: flattened(draw(x, key)), (end,), (1 + here,))
            )(ends)
            unexplained = moved[1] - moved[0] - _REACH * slopes.sum(0)
        return flattened(theta), unexplained, jnp.where(jnp.isfinite(score), score, 0), is_cut_off

    thetas, unexplained, scores, is_cut_off = each(trial, jax.random.split(fixed_key(), _DRAWS))
    # The score of a normalised density has the mean 0.
    has_mean = jnp.abs(scores.mean()) > THRESHOLD * scores.std() / _DRAWS**0.5 + 1e-4
    return {
        _JUMPS: (jnp.abs(unexplained) > _JUMP * thetas.std(0)[None]).any(1).sum() > 2,
        _UNNORMALISED: has_mean | (is_cut_off.sum() > 2),
    }
