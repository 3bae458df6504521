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
from jaxnest._tracing.flow import depends
from jaxnest._tracing.jumps import has_step
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, flattened, is_concrete, is_float
from jaxnest.design._gradients.checks import directions

_DRAWS = 4096
# Of a parameter's size and, since a small chance or offset may be far from its scale, of 1. A
# shorter move meets fewer jumps, and a longer one meets those that are not near.
_REACH = 0.02
_ZOOMS = 10  # halvings of that move, which leave only a jump unexplained by the derivative
_JUMP = 0.2  # of the prior's spread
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
        marks = [*(id(x) in ids for x in first), False]
        theta = jax.tree.leaves(draw.result)
        has_steps = (
            has_step(draw.jaxpr, marks),
            has_step(density.jaxpr, [*(id(x) in ids for x in second), *[False] * len(theta)]),
        )

        def along(line: tuple[list[Array], Array]) -> dict[Reason, ArrayLike]:
            steps, start = line
            return _tested(
                lambda share, key: draw(at(steps, share, first), key),
                lambda share, theta: density(at(steps, share, second), theta),
                jnp.stack([start, _REACH]),
                *has_steps,
            )

        lines = directions(fixed_key(), [values[i] for i in moving])
        starts = [-_REACH] * 2
        if any(has_steps):  # moves of a fixed length lead away from 0, which a scale must not cross
            outwards = (jnp.where(values[i] < 0, -1, 1)[None] for i in moving)
            lines = [
                jnp.concatenate([x, (x > 0) * sign])
                for x, sign in zip(lines, outwards, strict=True)
            ]
            starts += [0.0] * 2
        found = jax.tree.map(jnp.any, jax.lax.map(along, (lines, jnp.array(starts))))
        moves = zip(depends(draw.jaxpr, marks), theta, strict=True)
        found[_JUMPS] |= any(does and not is_float(x) for does, x in moves)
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
    ends: Array,
    may_jump: bool,
    may_be_cut_off: bool,
) -> dict[Reason, ArrayLike]:
    """Tests a prior along a line of its parameters. Each function takes the place on it first."""
    here = jnp.zeros(())

    def trial(key: Array) -> tuple[Array, Array, Array]:
        theta = draw(here, key)
        log_p, score = jax.jvp(lambda x: 1.0 * density(x, theta), (here,), (1 + here,))
        is_cut_off = jnp.bool_(False)
        if may_be_cut_off:
            is_cut_off = (jax.vmap(density, (0, None))(ends, theta) == -np.inf).any()
        score = jnp.where(jnp.isfinite(score), score, 0)
        return flattened(theta), score, is_cut_off & (log_p > -np.inf)

    thetas, scores, is_cut_off = each(trial, keys := jax.random.split(fixed_key(), _DRAWS))
    least = _JUMP * thetas.std(0) + 1e-4 * jnp.abs(thetas).mean(0) + 1e-30

    def jumps(key: Array) -> Array:
        def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Keeps the half of an interval in which the derivative explains less."""
            places = jnp.stack([state[0][0], state[0].mean(), state[0][1]])
            moved, slopes = jax.vmap(
                lambda x: jax.jvp(lambda x: flattened(draw(x, key)), (x,), (1 + here,))
            )(places)
            explained = (places[1] - places[0]) * (slopes[1:] + slopes[:-1]) / 2
            rounding = 1e-4 * jnp.abs(moved).max(0)
            sizes = jnp.abs(jnp.diff(moved, axis=0) - explained) / (least + rounding)[None]
            sizes = jnp.where(jnp.isfinite(sizes), sizes, 0).max(1)
            return jnp.where(sizes[0] > sizes[1], places[:2], places[1:]), sizes.max()

        return jax.lax.fori_loop(0, _ZOOMS, halve, (ends, 0 * least[0]))[1] > 1  # type: ignore[no-any-return]

    # The score of a normalised density has the mean 0.
    has_mean = jnp.abs(scores.mean()) > THRESHOLD * scores.std() / _DRAWS**0.5 + 1e-4
    return {
        _JUMPS: each(jumps, keys).sum() > 2 if may_jump else jnp.bool_(False),
        _UNNORMALISED: has_mean | (is_cut_off.sum() > 2),
    }
