"""Adds up tiles of replicates on the device, accurately in float32 by Kahan's (1965) summation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxnest._engine.cpu.fences import fold, lane_sum, opaque_true, written
from jaxnest._estimators.scheme import SCRAMBLINGS
from jaxnest._results.summary import GROUPS, RANKS, Summary, both_signs, standardised
from jaxnest._trees import Numbers, PyTree, size_of, zeros


class Accumulator(NamedTuple):
    """Compensated sums of powers of `(value - shift) / scale`, which keep float32 accurate.

    The sums are packed into two arrays, since every separate one costs kernels to compile.
    """

    shift: Array  # near the mean of the first tile
    scale: Array  # a power of two near the largest deviation so far; 0 before there is any
    scaled: Array  # (2, components, GROUPS + 3): the sums by group, then of powers 2 to 4
    plain: Array  # (2, ...): the Jacobian and the reports. Row 1 is what rounding took from row 0.
    extremes: Array  # as in `Summary`, but scaled, and in float32, for which `top_k` needs no sort

    @staticmethod
    def empty(values: Numbers, others: PyTree) -> "Accumulator":
        """Returns an accumulator for tiles of these shapes."""
        size = size_of(others)
        components = values.shape[0]
        shapes = (components,), (components,), (2, components, GROUPS + 3), (2, size)
        extremes = jnp.full((components, 2, SCRAMBLINGS, RANKS), -np.inf, np.float32)
        shift, scale, scaled, plain = (jnp.zeros(shape, values.dtype) for shape in shapes)
        return Accumulator(shift, scale, scaled, plain, extremes)

    def add(
        self, first: Array, fresh: Array, live: Array, values: Array, others: PyTree
    ) -> "Accumulator":
        """Adds a tile. `values` is `(components, lanes)`, from replicate `first` on."""
        true = opaque_true(live)
        centre = values[:, 0] + (values[:, :32] - values[:, :1]).mean(-1)
        shift = jnp.where(fresh, jnp.where(jnp.isfinite(centre), centre, 0), self.shift)
        deviation = written(true, jnp.where(live[None], values - shift[:, None], 0))

        largest = lax.stop_gradient(_by_round(jnp.maximum, jnp.abs(deviation)).max(-1))
        rounded = jnp.ldexp(jnp.ones_like(largest), jnp.clip(jnp.frexp(largest)[1], -120, None) - 1)
        is_usable = jnp.isfinite(largest) & (largest > 0)
        scale = jnp.maximum(self.scale, jnp.where(is_usable, rounded, 0))
        divisor = jnp.where(scale > 0, scale, 1)
        exponents = np.array([1] * GROUPS + [2, 3, 4], np.float32)
        rescaled = self.scaled * ((self.scale / divisor)[:, None] ** exponents[None])[None]

        x = deviation / divisor[:, None]
        powers = jnp.stack([lane_sum(x**k) for k in (2, 3, 4)], -1)
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(others)], dtype=x.dtype)
        scaled = _kahan(rescaled, jnp.concatenate([_by_group(x, first), powers], -1))
        ratio = jnp.maximum(lax.stop_gradient(self.scale / divisor).astype(np.float32), 1e-30)
        extremes = _with_extremes(self.extremes * ratio[:, None, None, None], x, first, live)
        return Accumulator(shift, scale, scaled, _kahan(self.plain, flat), extremes)

    def result(self, first: Array, n: Array, others: PyTree) -> tuple[Summary, Array]:
        """Returns the summary and the mean Jacobian of the `n` replicates from `first` on."""
        jacobian, reports = ravel_pytree(zeros(others, self.plain.dtype))[1](self.plain[0])
        count = n.astype(self.shift.dtype)
        groups = self.scaled[0, :, :GROUPS]
        m1, m2, m3, m4 = (x / count for x in (groups.sum(-1), *self.scaled[0, :, GROUPS:].T))
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        central = (m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3, fourth)
        scale = jnp.where(self.scale > 0, self.scale, 1)
        place = (lax.iota(np.uint32, GROUPS) - first) % GROUPS
        sizes = (n // GROUPS + (place < n % GROUPS)).astype(count.dtype)
        groups = scale[:, None] * (groups - m1[:, None] * sizes[None])
        spread, skewness, kurtosis = standardised(jnp, scale, *central)
        mean = self.shift + scale * m1
        extremes = scale[:, None, None, None] * (self.extremes - both_signs(m1)[..., None, None])
        moments = mean, spread, skewness, kurtosis
        summary = Summary(n.astype(np.int32), *moments, sizes, groups, reports, extremes)
        return summary, jacobian / count


def _kahan(sums: Array, term: Array) -> Array:
    term = term + sums[1]
    total = sums[0] + term
    # Once a sum is infinite, its error must not turn it into NaN.
    return jnp.stack([total, jnp.where(jnp.isfinite(total), term - (total - sums[0]), 0)])


def _with_extremes(extremes: Array, x: Array, first: Array, live: Array) -> Array:
    """Returns the largest among some extremes and the deviations of a tile."""
    signed = jnp.where(
        live[None, None], both_signs(lax.stop_gradient(x)).astype(np.float32), -np.inf
    )
    ends = (0, 0), (0, 0), (0, -x.shape[1] % SCRAMBLINGS)
    rounds = jnp.pad(signed, ends, constant_values=-np.inf).reshape(len(x), 2, -1, SCRAMBLINGS)
    turn = (first % SCRAMBLINGS).astype(np.int32)
    both = jnp.concatenate([jnp.roll(extremes, -turn, 2), rounds.swapaxes(-1, -2)], -1)
    largest = lax.top_k(both.reshape(-1, both.shape[-1]), RANKS)[0]
    return jnp.roll(largest.reshape(extremes.shape), turn, 2)


def _by_group(x: Array, first: Array) -> Array:
    return jnp.roll(_by_round(jnp.add, x), (first % GROUPS).astype(np.int32), axis=1)


def _by_round(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Combines the lanes that are a multiple of `GROUPS` apart."""
    padded = jnp.pad(x, ((0, 0), (0, -x.shape[1] % GROUPS)))
    rounds = padded.reshape(len(x), padded.shape[1] // GROUPS, GROUPS)
    return fold(combine, jnp.moveaxis(rounds, 1, 0), opaque_true(x))
