"""Steps of a simulator, from all over JAX. Each maps `(key, x, w)` to a new `x` of shape (4,).

`x` differs between draws, and `w`, of the same shape, is a shared parameter.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.custom_batching import custom_vmap
from jax.scipy import special

_LIKE = jax.ShapeDtypeStruct((4,), np.float32)


@jax.custom_jvp
def _odd_jvp(x):
    return jnp.tanh(x)


_odd_jvp.defjvps(lambda tangent, y, x: 2 * tangent * y)
_odd_vjp = jax.custom_vjp(jnp.sin)
_odd_vjp.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * x,))
_own_batching = custom_vmap(lambda x, w: (x * w, 2 * w))
_own_batching.def_vmap(lambda _, batched, x, w: ((x * w[None], 2 * w), (True, False)))


def _matrix(x, w):
    return jnp.outer(x, x) + jnp.diag(1 + w**2)


def _while(key, x, w):
    def turn(carry):
        count, key, x = carry
        key, new = random.split(key)
        return count + 1, key, x + w * random.uniform(new, (4,))

    turns = random.randint(key, (), 0, 4)
    return lax.while_loop(lambda carry: carry[0] < turns, turn, (0, key, x))[2]


def _scan(key, x, w):
    def step(carry, row):
        total, shared = carry
        return (total * row[0] + random.normal(row[1]) * shared, shared * 0.9), total

    return lax.scan(step, (0.0, w[0]), (x, random.split(key, 4)), reverse=True, unroll=2)[1]


def _reference(key, x, w):
    ref = jax.new_ref(jnp.zeros(4))
    ref[1] = x[0] * w[0]
    ref[...] += random.normal(key, (4,))
    return ref[...]


def _callback(key, x, w):
    def draw(words):
        return np.random.default_rng(np.asarray(words)).normal(size=4).astype(np.float32)

    return x + w * jax.pure_callback(draw, _LIKE, random.bits(key, (2,)), vmap_method="sequential")


def _batched_callback(key, x, w):
    noise = random.normal(key, (4,))
    return x * w + jax.pure_callback(np.tanh, _LIKE, noise, vmap_method="expand_dims")


def _keys(key, x, w):
    grid = random.split(key, (2, 2)).T.reshape(4)[::-1]
    grid = jax.vmap(random.fold_in)(jnp.where(x > 0, grid, grid[0]), jnp.arange(4))
    return w * jax.vmap(random.normal)(grid)


def _integers(key, x, w):
    bits = random.bits(key, (4,), np.uint8)
    mixed = ((bits >> 2) ^ (bits & 5) | lax.population_count(bits)).astype(np.int32) // 3 % 5
    return x + w * (mixed - (~(x > 0) & (bits < 99)).astype(np.int32) ** 2)


def _complex(key, x, w):
    z = jnp.exp(1j * x) * (w + 2j) + random.normal(key, (4,), np.complex64)
    return (z * z.conj().sum()).imag / 9 + jnp.abs(z) + jnp.angle(z + 9)


STEPS = {
    "arithmetic": lambda k, x, w: (x * w - x / (2 + w**2)) ** 2 + jnp.abs(x) ** (1.5 + w**2),
    "trigonometry": lambda k, x, w: jnp.sin(9 * x) * jnp.cos(w * x) + jnp.arctan2(x, 2 + w),
    "special": lambda k, x, w: special.erfinv(jnp.tanh(x) / 2) + special.gammaln(2 + (x * w) ** 2),
    "activations": lambda k, x, w: jax.nn.softmax(x * w) + jax.nn.gelu(x) + jax.nn.softplus(x),
    "reductions": lambda k, x, w: x.max() - (x * w).min() + x.prod() + x.var() + jnp.cumsum(x),
    "ties": lambda k, x, w: x + jnp.stack([w[0] - lax.stop_gradient(w[0]), 0, 0 * x[0]]).max(),
    "shapes": lambda k, x, w: jnp.pad(jnp.outer(x, w).T[::2, 1:].ravel(), 1)[::-2],
    "joins": lambda k, x, w: (
        jnp.concatenate([*jnp.split(x, 2)[::-1], w, x[:0]])[1:5] + jnp.roll(x, 1)
    ),
    "gather": lambda k, x, w: x[random.randint(k, (4,), -4, 4)] * w[jnp.argmax(x)],
    "scatter": lambda k, x, w: w.at[random.randint(k, (4,), 0, 6)].add(x).at[0].max(x[1]),
    "slices": lambda k, x, w: lax.dynamic_update_slice(w, x[:2], (random.randint(k, (), 0, 4),)),
    "sorting": lambda k, x, w: (
        jnp.sort(x) * w[jnp.argsort(x)] + lax.top_k(x, 2)[0][1] + jnp.median(x)
    ),
    "search": lambda k, x, w: jnp.interp(x, jnp.linspace(-2, 2, 4), w) + jnp.searchsorted(w, x),
    "products": lambda k, x, w: jnp.einsum("i,j,j->i", x, x, w) + jnp.convolve(x, w, "same"),
    "cholesky": lambda k, x, w: jnp.linalg.cholesky(_matrix(x, w)) @ x,
    "solve": lambda k, x, w: (
        jnp.linalg.solve(_matrix(x, w), w) + jnp.linalg.slogdet(_matrix(x, w))[1]
    ),
    "spectra": lambda k, x, w: (
        jnp.linalg.eigvalsh(_matrix(x, w)) + jnp.linalg.norm(jnp.outer(x, w), 2)
    ),
    "fft": lambda k, x, w: jnp.fft.irfft(jnp.fft.rfft(x) * jnp.fft.rfft(w)),
    "complex": _complex,
    "integers": _integers,
    "half": lambda k, x, w: x * w + random.normal(k, (4,), jnp.bfloat16).astype(x.dtype),
    "keys": _keys,
    "cond": lambda k, x, w: lax.cond(
        x[0] > 0, lambda: jnp.sqrt(x[0]) * w, lambda: random.normal(k, (4,))
    ),
    "shared cond": lambda k, x, w: lax.cond(w[0] > 0, lambda: x * w, lambda: w),
    "switch": lambda k, x, w: lax.switch(
        random.randint(k, (), 0, 3), [jnp.sin, jnp.exp, abs], x * w
    ),
    "scan": _scan,
    "fori": lambda k, x, w: lax.fori_loop(0, 3, lambda i, y: jnp.cos(y * w[i]) + x, w),
    "associative": lambda k, x, w: lax.associative_scan(jnp.add, x * w),
    "while": _while,
    "inner while": lambda k, x, w: jax.vmap(lambda k: _while(k, x, w))(random.split(k, 4))[1],
    "checkpoint": lambda k, x, w: jax.checkpoint(_scan)(k, x, w),
    "jit": lambda k, x, w: jax.jit(lambda y: y * w + np.arange(4, dtype=np.float32))(x),
    "inner grad": lambda k, x, w: jax.grad(lambda y: jnp.sin(y * w).sum() ** 2)(x),
    "inner vmap": lambda k, x, w: jax.vmap(lambda a: a - lax.pmean(a, "i"), axis_name="i")(x * w),
    "custom_jvp": lambda k, x, w: _odd_jvp(x * w),
    "custom_vjp": lambda k, x, w: _odd_vjp(x * w),
    "custom_vmap": lambda k, x, w: w * sum(_own_batching(random.normal(k, (4,)), jnp.ones(4))) + x,
    "reference": _reference,
    "callback": _callback,
    "batched callback": _batched_callback,
}
FORWARD_ONLY, REVERSE_ONLY = {"while", "inner while"}, {"custom_vjp", "reference"}

# The arguments of each sampler after its key, from positive numbers of shape (4,).
_ARGUMENTS = {
    **dict.fromkeys(
        ("cauchy", "exponential", "gumbel", "laplace", "logistic", "maxwell", "normal"),
        lambda a: ((4,),),
    ),
    **dict.fromkeys(("bits", "rademacher", "uniform"), lambda a: ((4,),)),
    **dict.fromkeys(
        ("chisquare", "dirichlet", "gamma", "loggamma", "pareto", "rayleigh", "wald"),
        lambda a: (a,),
    ),
    **dict.fromkeys(("beta", "f"), lambda a: (a, a[::-1])),
    **dict.fromkeys(("bernoulli", "geometric"), lambda a: (lax.stop_gradient(1 / (1 + a)),)),
    "ball": lambda a: (4,),
    "binomial": lambda a: (20, lax.stop_gradient(1 / (1 + a))),
    "categorical": lambda a: (a,),
    "choice": lambda a: (a, (4,)),
    "double_sided_maxwell": lambda a: (a[0], a[1]),
    "generalized_normal": lambda a: (a[0], (4,)),
    "lognormal": lambda a: (a / 4,),
    "multinomial": lambda a: (9, lax.stop_gradient(a / a.sum())),
    "multivariate_normal": lambda a: (a, jnp.diag(a)),
    "orthogonal": lambda a: (2,),
    "permutation": lambda a: (a,),
    # Beside a rate below 10, JAX tests a dummy rate of 10^5, whose rounding changes the draws.
    "poisson": lambda a: (lax.stop_gradient(12 * a),),
    "randint": lambda a: ((4,), 0, 9),
    "t": lambda a: (2 + a, (4,)),
    "triangular": lambda a: (-a, 0 * a, a),
    "truncated_normal": lambda a: (-a, a),
    "weibull_min": lambda a: (a, a, (4,)),
}


def _drawing(name):
    def step(key, x, w):
        drawn = getattr(random, name)(key, *_ARGUMENTS[name](1 + jnp.abs(x * w)))
        return x + jnp.arcsinh(jnp.ravel(drawn).astype(x.dtype)) / 2

    return step


SAMPLERS = {name: _drawing(name) for name in _ARGUMENTS}
