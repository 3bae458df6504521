"""Reads the draws of a user's fit, in the forms that samplers give them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxnest._inference.draws.density import Sample
from jaxnest._inference.draws.priors import DrawsPrior
from jaxnest._inference.transforms.bijector import MAX_WHOLE
from jaxnest._inference.transforms.support import check_resolved
from jaxnest._settings import ordinary_settings
from jaxnest._trees import PyTree, is_concrete

_LEAST_DRAWS, _MAX_NUMBERS = 64, 2**26


@ordinary_settings
def prior_of(draws: Any, weights: ArrayLike | None) -> DrawsPrior:
    """Checks the arguments of `Experiment.from_draws`, and returns their prior."""
    if not is_concrete((draws, weights)):
        raise TypeError("from_draws fits a density on the host, so draws cannot be traced.")
    tree = _with_arrays(_as_tree(draws))
    leaves = {
        f"draws{jax.tree_util.keystr(path)}": x for path, x in jax.tree.leaves_with_path(tree)
    }
    count = _count(leaves)
    for name, x in leaves.items():
        _check_numbers(name, x)
    weights = _as_weights(weights, count)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], _dtype(x)), tree)
    rows = np.concatenate([x.reshape(count, -1) for x in leaves.values()], 1, dtype=np.float64)
    rows, weights, dtype = rows[weights > 0], weights[weights > 0], jnp.result_type(float)
    check_resolved(rows, dtype)
    with jax.core.eval_context():
        return DrawsPrior.of(Sample(rows.astype(dtype), weights / weights.mean()), like)


def _as_tree(draws: Any) -> PyTree:
    """Returns a pytree with the draws along axis 0, and one chain after another."""
    if hasattr(draws, "get_samples"):  # NumPyro's MCMC
        return draws.get_samples()
    if hasattr(draws, "posterior"):  # ArviZ's InferenceData, or an xarray DataTree
        draws = draws.posterior
    elif hasattr(draws, "groups") and not hasattr(draws, "data_vars"):
        raise ValueError("draws has no posterior group. Pass the group that you mean.")
    if hasattr(draws, "data_vars"):
        return {str(name): _along_draws(str(name), draws[name]) for name in draws.data_vars}
    if hasattr(draws, "dims"):
        return _along_draws("its array", draws)
    if hasattr(draws, "columns"):  # a data frame
        return {str(name): np.asarray(draws[name]) for name in draws.columns}
    return draws


def _along_draws(name: str, array: Any) -> np.ndarray:
    """Returns an xarray's numbers with its chains and draws in the first axis."""
    axes = [x for x in ("chain", "draw", "sample") if x in array.dims]
    if not axes:
        raise ValueError(f"In draws, {name} has no dimension called draw. It has {array.dims}.")
    values = np.asarray(array.transpose(*axes, ...))
    return values.reshape(-1, *values.shape[len(axes) :])


def _with_arrays(tree: PyTree) -> PyTree:
    """Turns each list of plain numbers, or of such lists, into an array."""

    def is_table(x: Any) -> bool:
        return (
            isinstance(x, list)
            and all(map(np.isscalar, jax.tree.leaves(x)))
            and not any(isinstance(row, Mapping) for row in x)
        )

    try:
        return jax.tree.map(np.asarray, tree, is_leaf=is_table)
    except ValueError:
        raise ValueError("draws holds a list whose rows differ in length. Stack them.") from None


def _count(leaves: dict[str, np.ndarray]) -> int:
    lengths = {name: len(x) if x.ndim else 0 for name, x in leaves.items()}
    if len(set(lengths.values())) != 1 or not any(lengths.values()):
        raise ValueError(
            f"Every array of draws needs one row for each draw, but their lengths are {lengths}."
        )
    if (count := max(lengths.values())) < _LEAST_DRAWS:
        raise ValueError(
            f"draws must hold at least {_LEAST_DRAWS} draws along axis 0, got {count}. If that "
            "axis is the chains, join it to the next with x.reshape(-1, *x.shape[2:])."
        )
    if (size := sum(x.size for x in leaves.values())) > _MAX_NUMBERS:
        raise ValueError(
            f"draws may hold up to {_MAX_NUMBERS:,} numbers, got {size:,}. Thin them, or leave out "
            "what simulate does not read."
        )
    return count


def _check_numbers(name: str, x: np.ndarray) -> None:
    if not (x.dtype.kind in "biu" or jnp.issubdtype(x.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, got {x.dtype}. Leave it out, or code it.")
    with np.errstate(over="ignore"):
        is_finite = np.isfinite(x.astype(jnp.result_type(float))).reshape(len(x), -1).all(1)
    if not is_finite.all():
        raise ValueError(
            f"{name} is NaN or infinite in {(~is_finite).sum():,} of its {len(x):,} draws, first "
            f"at index {is_finite.argmin()}. Mend the fit, or leave those draws out of every array."
        )
    if x.dtype.kind in "iu" and np.abs(x).max(initial=0) > MAX_WHOLE:
        raise ValueError(f"{name} holds integers beyond {MAX_WHOLE:,}. Pass them as floats.")


def _dtype(x: np.ndarray) -> np.dtype:
    return jnp.result_type({"b": bool, "i": int, "u": int}.get(x.dtype.kind, float))


def _as_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    given = np.ones(count) if weights is None else np.asarray(weights, np.float64).ravel()
    if len(given) != count:
        raise ValueError(f"weights has {len(given):,} numbers, but there are {count:,} draws.")
    if not (np.isfinite(given) & (given >= 0)).all():
        raise ValueError(
            "weights must be finite and not negative. For log weights, pass exp(w - w.max())."
        )
    if (given > 0).sum() < _LEAST_DRAWS:
        raise ValueError(
            f"weights must be positive for at least {_LEAST_DRAWS} draws, got {(given > 0).sum()}."
        )
    return given / given.max()
