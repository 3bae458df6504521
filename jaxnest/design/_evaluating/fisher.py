"""`fisher`: the information matrix, on which the classical criteria of design rest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._checks import as_count, as_key, check_like
from jaxnest._inference.batching import each
from jaxnest._inference.laplace.proposal import MAX_SIZE
from jaxnest._inference.model import as_design, parameters, theta_shapes
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._tracing.compiled import Compiled
from jaxnest._tracing.traced import traced_once
from jaxnest._trees import (
    PyTree,
    as_arrays,
    flattened,
    is_concrete,
    is_float,
    size_of,
    unflattened,
    zeros,
)
from jaxnest.design._gradients.fisher import Fisher
from jaxnest.design._model.experiment import Experiment, check_experiment

_MAX_SIZE = 16 * MAX_SIZE  # parameters, whose matrix takes 64 MB
_DRAWS = 32  # of the prior, which only set the steps of differences
_SHARES = 4.0 ** -np.arange(5)  # of those steps, since a vague prior makes them too long
_STABLE, _UNSTABLE = 0.002, 0.1  # relative changes between two steps


@ordinary_settings
def fisher(
    key: Array, experiment: Experiment, design: PyTree, theta: PyTree, *, n: int = 4096
) -> Array:
    """Gives the expected Fisher information `E[s s']` at theta, where `s` is the outcome's score.

    It works under `jit`, `vmap` and `grad`. It is exact for independent normal or log-normal noise,
    and for logistic and Poisson regressions. For any other noise it is the mean over `n` simulated
    outcomes, with a relative error of about `sqrt(2 / n)`, or more if the information rests on rare
    ones. A solve that has a callback, as Diffrax's has, is differentiated by central differences.
    Five sizes of step are tried, and the result is NaN if no two agree to 10%. It is the
    information of what `simulate` returns, which `log_likelihood` must describe.

    For a population whose effects and noise are normal or log-normal, it is the block-diagonal
    first-order approximation that PopED and PFIM use.

    Args:
        key: A JAX random key, for any simulated outcomes.
        experiment: The model of the experiment.
        design: A pytree, such as measurement times.
        theta: The parameters, shaped like a draw of the prior. They may have up to 4,096 numbers.
        n: The number of simulated outcomes, where they are needed.

    Returns:
        A matrix with a row and a column for each number of theta, in the order of `ravel_pytree`.

    Raises:
        ValueError: If theta is not like a draw of the prior, has a discrete part or is too large,
            or the model cannot be differentiated in it.
        TypeError: If `experiment` is no `Experiment`.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(2, noise=0.5)
        >>> print(jn.design.fisher(key, model, model.start, model.prior(key)))
        [[4. 0.]
         [0. 4.]]
    """
    check_experiment(experiment)
    key, n, like = as_key(key), as_count("n", n), theta_shapes(experiment)
    check_like("theta", theta := as_arrays("theta", theta), zeros(like), "a draw of the prior")
    as_count("The size of theta", size_of(like), most=_MAX_SIZE)
    if not all(map(is_float, jax.tree.leaves(like))):
        raise ValueError("fisher needs theta to be floats. Close over a discrete part of it.")
    design = as_design(design)
    information = Fisher.of(experiment, design)

    def matrix(key: Array, theta: PyTree) -> Array:
        flat = flattened(theta).astype(jax.eval_shape(flattened, like).dtype)
        scale = jax.lax.stop_gradient(_local_scale(experiment, flat))

        def with_steps(share: Array | float) -> Array:
            def theta_at(x: Array) -> PyTree:
                return unflattened(flat + share * scale * x, like)

            return information(key, theta_at, 0 * scale, design, n) / share**2

        if information.may_take_differences:
            found = _most_stable(jax.vmap(with_steps)(jnp.asarray(_SHARES, flat.dtype)))
        else:
            found = with_steps(1.0)
        return found / scale[None] / scale[:, None]

    call = Compiled.of(matrix, key, theta)
    if call.is_concrete and is_concrete((key, theta)):
        return call(key, theta)  # type: ignore[no-any-return]
    return traced_once(matrix)(key, theta)  # type: ignore[no-any-return]


def _most_stable(matrices: Array) -> Array:
    """Returns the matrix that is closest to that of the next step, or NaN if none is close."""
    size = jnp.sqrt(jnp.diagonal(matrices, axis1=1, axis2=2)[:-1])
    size = jnp.maximum(size[:, None] * size[..., None], jnp.finfo(size.dtype).tiny)
    changes = jax.lax.stop_gradient((jnp.abs(jnp.diff(matrices, axis=0)) / size).max((1, 2)))
    changes = jnp.nan_to_num(changes, nan=np.inf)
    # Among steps that are equally good, a longer one has less of a solver's error.
    best = jnp.maximum(changes, _STABLE).argmin()
    return jnp.where(changes[best] < _UNSTABLE, matrices[best], np.nan)


def _local_scale(experiment: Experiment, flat: Array) -> Array:
    """Returns the prior's spread, or the size of a number if it is less and keeps its sign."""
    keys = jax.random.split(fixed_key(), _DRAWS)
    draws = each(lambda key: flattened(parameters(experiment, key)), keys)
    spread, size = jnp.abs(draws - draws[:1]).mean(0), jnp.abs(flat)
    keeps_sign = (draws * jnp.sign(flat)[None] > 0).all(0)
    scale = jnp.where(
        spread > 0, jnp.where(keeps_sign, jnp.minimum(spread, size), spread), size / 4
    )
    return jnp.where(scale > 0, scale, 1)
