"""float32 functions in forms that vectorise on the CPU, accurate to a few roundings.

XLA's CPU backend calls libm once for each sine, and its `erf_inv`, which every normal draw
needs, stops vectorising once it is fused with its neighbours. Both cost more than the rest of
a cheap simulator. These keep the originals' ranges, symmetries and special values.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine.cpu.fences import lane_sum
from jaxnest._tracing.bounded import helper_jit

_LIMIT = 1024.0  # beyond it the reduction below loses bits, and the tile goes to libm


def _pieces_of_half_pi() -> list[np.float32]:
    """Returns pi / 2 as a sum whose first terms have 11 bits, so that their multiples are exact."""
    rest, pieces = math.pi / 2, []
    for _ in range(3):
        mantissa, exponent = math.frexp(rest)
        pieces.append(math.ldexp(round(mantissa * 2**11), exponent - 11))
        rest -= pieces[-1]
    return [np.float32(piece) for piece in (*pieces, rest)]


_HALF_PI = _pieces_of_half_pi()
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 5)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 6)]
_SIGN = np.int32(-(2**31))

# Chebyshev interpolants, lowest power first: log(1 + m) / m for 1 + m in [2^(-1/2), 2^(1/2)],
# and erfinv(x) / x in sqrt(4 - log(1 - x^2)) - 3, a variant of Giles' (2010) variable.
_LOG = [
    0.999999974, -0.499999964, 0.333341933, -0.250013522, 0.199559334, -0.165779929, 0.149774013,
    -0.142692582, 0.0853331305,
]  # fmt: skip
_ERF_INV = [
    2.07981307, 1.28221481, -0.047846405, -0.0589606654, 0.0754071321, -0.0334978889,
    -0.0115570168, 0.0223555907, -0.00651741662, -0.00595828453, 0.00437618451, 0.000183740195,
    -0.000898448372, 0.000212913621,
]  # fmt: skip
_ROOT_HALF_BITS = np.float32(2**-0.5).view(np.int32)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluates a polynomial by Estrin's scheme, whose short chains keep the pipelines full."""
    terms: list[Any] = [np.float32(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [pair[0] + pair[1] * x if len(pair) == 2 else pair[0] for pair in pairs]
        x = x * x
    return terms[0]


def _log(x: Array) -> Array:
    """Returns the logarithm of positive normal floats."""
    bits = lax.bitcast_convert_type(x, np.int32) - _ROOT_HALF_BITS
    m = lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF_BITS, np.float32) - 1
    return m * _polynomial(_LOG, m) + (bits >> 23).astype(np.float32) * np.float32(math.log(2))


@jax.custom_jvp
@helper_jit()
def erf_inv(x: Array) -> Array:
    """Returns the inverse error function of a tile."""
    gap = (1 - x) * (1 + x)
    ratio = _polynomial(_ERF_INV, jnp.sqrt(4 - _log(gap)) - 3)
    return x * jnp.where(gap > 0, ratio, jnp.where(gap == 0, np.float32("inf"), np.float32("nan")))


def _shifted_sine(x: Array, quarters: int) -> Array:
    """Returns sin(x + quarters pi / 2), by Cody and Waite's reduction of |x| to [-pi/4, pi/4].

    Near a peak the result is 1 less a square, so it cannot exceed 1.
    """
    rest = jnp.abs(x)
    turns = jnp.floor(rest * np.float32(2 / math.pi) + np.float32(0.5))
    for piece in _HALF_PI:
        rest = rest - turns * piece
    square = rest * rest
    quadrant = turns.astype(np.int32) + np.int32(quarters)
    cosine = 1 + square * _polynomial(_COSINE, square)
    sine = rest + rest * square * _polynomial(_SINE, square)
    value = jnp.where(quadrant & 1 == 1, cosine, sine)
    sign = quadrant << 30 if quarters else (quadrant << 30) ^ lax.bitcast_convert_type(x, np.int32)
    bits = lax.bitcast_convert_type(value, np.int32) ^ (sign & _SIGN)
    return lax.bitcast_convert_type(bits, np.float32)


def _guarded(x: Array, quarters: int, exact: Callable[[Array], Array]) -> Array:
    large = lane_sum((jnp.abs(x) > _LIMIT).astype(np.int32)).sum()
    return lax.cond(large > 0, exact, lambda x: _shifted_sine(x, quarters), x)


@jax.custom_jvp
@helper_jit()
def sin(x: Array) -> Array:
    """Returns the sine of a tile."""
    return _guarded(x, 0, jnp.sin)


@jax.custom_jvp
@helper_jit()
def cos(x: Array) -> Array:
    """Returns the cosine of a tile."""
    return _guarded(x, 1, jnp.cos)


erf_inv.defjvps(lambda tangent, y, _: tangent * np.float32(math.sqrt(math.pi) / 2) * jnp.exp(y * y))
sin.defjvps(lambda tangent, _, x: tangent * cos(x))
cos.defjvps(lambda tangent, _, x: -tangent * sin(x))
