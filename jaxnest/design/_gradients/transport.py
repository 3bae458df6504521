"""The gradient through a simulator with thresholds, by moving its noise along with the design.

Let `g(u, d) = 0` be the surfaces at which the simulator, with noise `u` and design `d`, takes
another branch. If the noise moves with a velocity `w` that keeps every draw on its side of every
surface, then for any `f` that is smooth between them

    d/dd E[f] = E[df/dd + w . df/du + f div(w p) / p],

by the divergence theorem, where `p` is the density of the noise. With `G = dg/du`, and `S` a
diagonal scale that vanishes at the ends of the noise's range,

    w = -S^2 G' (G S^2 G' + diag(g^2))^-1 dg/dd

is such a velocity: on surface `k`, row `k` of `G w` is exactly `-dg_k/dd`. The likelihood's
derivative at fixed outcomes is not used, so terms that it leaves out do no harm.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxnest._tracing.flow import fixed_point_marks, propagate, union
from jaxnest._tracing.jaxprs import (
    CALLBACKS,
    CALLS,
    inner_jaxprs,
    is_sampler,
    isolated,
    scan_carries,
    walk,
)
from jaxnest._tracing.jumps import is_step
from jaxnest._tracing.tangents import is_steering, tangent_only
from jaxnest.design._gradients.dependency import CONTINUOUS, DESIGN, NOISE, is_uniform, marks_after

MAX_SIZE = 512  # thresholds, and continuous draws; each replicate solves a system of this size
_RIDGE = 1e-5  # for surfaces that coincide. It is also the relative error that it causes.


class Unsupported(Exception):
    """The simulator has a threshold or a source of noise that cannot be followed."""


class _NoiseAndSurfaces(NamedTuple):
    """Vectors over the coordinates of the noise, and over the surfaces."""

    scale: Array
    density_score: Array  # of the noise's density
    sides: Array  # g


def displaced(
    jaxpr: Jaxpr, marks: Sequence[int], args: Sequence[Array], shift: Array | None = None
) -> tuple[list[Array], _NoiseAndSurfaces]:
    """Returns the simulator's results with its noise shifted, and what was met on the way."""
    evaluator = _Evaluator(shift, jnp.int32(0))
    return evaluator.run(ClosedJaxpr(jaxpr, ()), args, marks), evaluator.found()


def transported(
    key: Array, jaxpr: Jaxpr, marks: Sequence[int], args: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Returns results that move with the noise, and a zero whose derivative is the divergence."""
    fixed = lax.stop_gradient(list(args))
    scale, density_score, sides = displaced(jaxpr, marks, fixed)[1]
    if not 0 < scale.size <= MAX_SIZE or not 0 < sides.size <= MAX_SIZE:
        raise Unsupported
    still = jnp.zeros_like(scale)

    def sides_at(args: Sequence[Array], shift: Array) -> Array:
        return displaced(jaxpr, marks, args, shift)[1].sides

    def velocity(shift: Array) -> Array:
        """Returns `w` for each unit of `dg/dd`, as `(noise, surfaces)`."""
        scale, _, sides = displaced(jaxpr, marks, fixed, shift)[1]
        jacobian = jax.jacfwd(sides_at, 1)(fixed, shift) * scale[None]
        square = (jacobian**2).sum(1) + sides**2
        norm = jnp.where(square > 0, lax.rsqrt(jnp.where(square > 0, square, 1)), 0)
        jacobian, sides = jacobian * norm[:, None], sides * norm
        gram = jnp.dot(jacobian, jacobian.T, precision="highest") + jnp.diag(sides**2 + _RIDGE)
        return -scale[:, None] * jnp.linalg.solve(gram, jacobian).T * norm[None]

    # Hutchinson's estimate of the trace, which is exact if each surface has its own noise.
    signs = jax.random.rademacher(key, scale.shape, scale.dtype)
    probe, dual = signs * scale, jnp.where(scale > 0, signs / scale, 0)
    w, w_change = jax.jvp(velocity, (still,), (probe,))
    moving, change = map(tangent_only, jax.jvp(lambda x: sides_at(args, x), (still,), (probe,)))
    shift = (w * moving[None]).sum(1)
    spreading = (w_change * moving[None] + w * change[None]).sum(1)
    results, _ = displaced(jaxpr, marks, args, tangent_only(shift))
    return results, tangent_only((dual * spreading + density_score * shift).sum())


class _Evaluator:
    """Evaluates a simulator. Noise takes its shift from `offset` on, in order of use."""

    def __init__(self, shift: Array | None, offset: Array) -> None:
        self.shift, self.offset = shift, offset
        self.parts: tuple[list[Array], ...] = ([], [], [])

    def found(self) -> _NoiseAndSurfaces:
        empty = jnp.zeros(0)
        joined = (jnp.concatenate([empty, *map(jnp.ravel, part)]) for part in self.parts)
        return _NoiseAndSurfaces(*joined)

    def run(
        self,
        closed: ClosedJaxpr,
        args: Sequence[Array],
        inputs: Sequence[int],
        uniform: bool = False,
    ) -> list[Array]:
        def step(eqn: JaxprEqn, pairs: list[tuple[Array, int]]) -> Iterable[tuple[Array, int]]:
            operands, marks = [x for x, _ in pairs], [mark for _, mark in pairs]
            if (results := self._inside(eqn, operands, marks)) is None:
                own = zip(eqn.invars, operands, strict=True)
                distinct = {var: x for var, x in own if not isinstance(var, Literal)}
                results = jaxpr_as_fun(isolated(closed.jaxpr, eqn))(*distinct.values())
                results = self._moved(eqn, operands, marks, results, uniform)
            return zip(results, marks_after(eqn, marks), strict=True)

        marked, consts = list(zip(args, inputs, strict=True)), [(x, 0) for x in closed.consts]
        return [x for x, _ in walk(closed.jaxpr, marked, step, lambda x: (x.val, 0), consts=consts)]

    def _inside(self, eqn: JaxprEqn, args: list[Array], marks: list[int]) -> list[Array] | None:
        name = eqn.primitive.name
        bodies = [x for x in eqn.params.values() if isinstance(x, Jaxpr | ClosedJaxpr)]
        if not union(marks) & NOISE or is_steering(eqn):
            return None
        if name in CALLS:
            body = bodies[0] if isinstance(bodies[0], ClosedJaxpr) else ClosedJaxpr(bodies[0], ())
            return self.run(body, args, marks, uniform=is_uniform(eqn))
        if name == "cond":
            branches = [self.run(branch, args[1:], marks[1:]) for branch in eqn.params["branches"]]
            return [lax.select_n(args[0], *cases) for cases in zip(*branches, strict=True)]
        return self._scan(eqn, args, marks) if name == "scan" else None

    def _scan(self, eqn: JaxprEqn, args: list[Array], marks: list[int]) -> list[Array]:
        body, (start, size) = eqn.params["jaxpr"], scan_carries(eqn)
        marks = fixed_point_marks(
            marks, start, size, lambda x: propagate(body.jaxpr, x, marks_after)
        )

        def step(carry: Any, rows: list[Array]) -> Any:
            evaluator = _Evaluator(self.shift, carry[0])
            results = evaluator.run(body, [*args[:start], *carry[1], *rows], marks)
            return (evaluator.offset, results[:size]), (results[size:], evaluator.found())

        options = {name: eqn.params[name] for name in ("length", "reverse")}
        first = self.offset, args[start : start + size]
        scanned = args[start + size :]
        (self.offset, carry), (stacked, found) = lax.scan(step, first, scanned, **options)
        for part, x in zip(self.parts, found, strict=True):
            part.append(x[::-1] if options["reverse"] else x)
        return [*carry, *stacked]

    def _moved(
        self,
        eqn: JaxprEqn,
        args: list[Array],
        marks: list[int],
        results: list[Array],
        uniform: bool,
    ) -> list[Array]:
        """Returns the results of a plain operation, shifted if it makes noise.

        Notes its surfaces.
        """
        name, mark = eqn.primitive.name, union(marks)
        if uniform and name == "bitcast_convert_type":  # which gives a number in [1, 2)
            x = results[0] + self._next_shift(results[0])
            self._note((x - 1) * (2 - x), jnp.zeros_like(x))
            return [x]
        if name == "random_gamma" and not mark & (DESIGN | CONTINUOUS):  # it moves in log scale
            shift, in_logs = self._next_shift(results[0]), eqn.params["log_space"]
            x = results[0] + shift if in_logs else results[0] * jnp.exp(shift)
            shape = jnp.broadcast_to(args[1], x.shape)
            self._note(0.5 * lax.rsqrt(shape), shape - (jnp.exp(x) if in_logs else x))
            return [x]
        makes_noise = not mark & CONTINUOUS and union(marks_after(eqn, marks)) & CONTINUOUS
        hides = mark & NOISE and (name in {"while", *CALLBACKS} or (is_sampler(name) and args[1:]))
        if makes_noise or (hides and mark & (DESIGN | CONTINUOUS)):
            raise Unsupported
        if mark & CONTINUOUS and not uniform:
            sides = _sides(eqn, list(map(jnp.asarray, args)))
            self.parts[2].extend(jnp.where(jnp.isfinite(x), x, 1) for x in sides)
        return results

    def _next_shift(self, like: Array) -> Array:
        if self.shift is None:
            return jnp.zeros_like(like)
        piece = lax.dynamic_slice_in_dim(self.shift, self.offset, like.size)
        self.offset = self.offset + like.size
        return piece.reshape(like.shape).astype(like.dtype)

    def _note(self, scale: Array, density_score: Array) -> None:
        self.parts[0].append(scale)
        self.parts[1].append(density_score)


def _sides(eqn: JaxprEqn, x: list[Array]) -> list[Array]:
    """Returns functions that vanish wherever the operation is not smooth."""
    name = eqn.primitive.name
    if name in ("lt", "le", "gt", "ge", "max", "min", "clamp"):
        return [a - b for a, b in itertools.pairwise(x)]
    if name in ("abs", "sign"):
        return x
    if name in ("reduce_max", "argmax", "reduce_min", "argmin"):
        extreme = jnp.max if name.endswith("max") else jnp.min
        return [x[0] - extreme(x[0], eqn.params["axes"], keepdims=True)]
    if name == "sort" and eqn.params["num_keys"] == 1:
        axis = eqn.params["dimension"]
        return [jnp.diff(jnp.sort(x[0], axis), axis=axis)]
    if name in ("floor", "ceil", "round", "convert_element_type") and is_step(eqn):
        return [(jnp.cos if name == "round" else jnp.sin)(np.float32(math.pi) * x[0])]
    nested = name != "custom_linear_solve" and next(inner_jaxprs(list(eqn.params.values())), None)
    if is_step(eqn) or name in ("cummax", "cummin", "sort") or (nested and "scatter" not in name):
        raise Unsupported
    return []
