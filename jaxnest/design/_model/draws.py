"""Checks the arguments of `Experiment.from_draws`, and makes their prior."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import check_signature
from jaxnest._inference.batching import each
from jaxnest._inference.draws.density import Sample
from jaxnest._inference.draws.fitting import Derived, FlatFunction, fitted_prior
from jaxnest._inference.draws.priors import DrawsPrior
from jaxnest._inference.draws.relations import CompletedPrior
from jaxnest._inference.transforms.bijector import MAX_WHOLE
from jaxnest._inference.transforms.support import check_resolved
from jaxnest._reasons import log_warnings
from jaxnest._settings import ordinary_settings
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, flattened, is_concrete, unflattened
from jaxnest.design._model.numpyro_bridge import deterministic_sites
from jaxnest.design._model.reading import Reading, read, read_weights

# The first gives each block of the resampling two draws, and the second bounds the memory.
_LEAST_DRAWS, _MAX_NUMBERS = 64, 2**26
_CHECKED = 256  # draws, whose deterministic sites are computed again


@ordinary_settings
def prior_of(
    draws: Any, weights: ArrayLike | None, support: Callable[[PyTree], Array] | None
) -> DrawsPrior | CompletedPrior:
    """Checks the arguments of `Experiment.from_draws`, and returns their prior."""
    if not is_concrete((list(draws.values()) if type(draws) is dict else draws, weights)):
        raise TypeError("from_draws fits a density on the host, so draws cannot be traced.")
    reading = read(draws)
    leaves = {
        f"draws{jax.tree_util.keystr(path)}": x
        for path, x in jax.tree.leaves_with_path(reading.tree)
    }
    count = _count(leaves)
    for name, x in leaves.items():
        _check_numbers(name, x)
    given, notes = weights, reading.notes
    if weights is None and reading.log_weights is not None:
        given = np.exp(reading.log_weights - reading.log_weights.max())
        notes = [*notes, "The weights are those of .log_weight."]
    given = _as_weights(given, count)
    kept = np.arange(count) if reading.order is None else reading.order
    kept = kept[given[kept] > 0]
    exact, like = _table(reading.tree, kept)
    check_resolved(exact, jnp.result_type(float))
    sample = _sample(exact, given[kept])
    with jax.core.eval_context():
        constraint = None if support is None else _as_constraint(support, sample, like, kept)
        log_warnings(" ".join(notes))
        return fitted_prior(
            sample,
            like,
            exact,
            _free_first(reading.tree, like),
            _derived(draws, sample, like),
            constraint,
            notes=" ".join(notes),
            released=None if support else _as_released(reading, weights, sample, like, kept),
        )


def _table(tree: PyTree, kept: np.ndarray) -> tuple[np.ndarray, PyTree]:
    """Returns the flat draws with these indices, and the shapes of one."""
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], _dtype(x)), tree)
    columns = [x.reshape(len(x), -1) for x in jax.tree.leaves(tree)]
    return np.concatenate(columns, 1, dtype=np.float64)[kept], like


def _sample(rows: np.ndarray, weights: np.ndarray) -> Sample:
    return Sample(rows.astype(jnp.result_type(float)), weights / weights.mean())


def _as_released(
    reading: Reading, weights: ArrayLike | None, sample: Sample, like: PyTree, kept: np.ndarray
) -> tuple[Sample, PyTree] | None:
    """Returns every column in the order given, as release 0.3 read them, if it could."""
    leaves = jax.tree.leaves(reading.whole)
    if len(leaves) == len(jax.tree.leaves(like)) and (np.diff(kept) > 0).all():
        return sample, like
    if any(x.dtype.kind not in "biuf" or x.shape[:1] != leaves[0].shape[:1] for x in leaves):
        return None
    given = _as_weights(weights, len(leaves[0]))
    rows, like = _table(reading.whole, np.flatnonzero(given))
    return (_sample(rows, given[given > 0]), like) if np.isfinite(rows).all() else None


def _free_first(tree: PyTree, like: PyTree) -> list[int]:
    """Orders the columns: small arrays first, and then as given, since samplers derive the last."""
    places = unflattened(
        np.arange(sum(x.size for x in jax.tree.leaves(like))),
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.int32), like),
    )
    arrays = jax.tree.leaves([places[name] for name in tree] if type(tree) is dict else places)
    return [int(j) for x in sorted(arrays, key=np.size) for j in x.ravel()]


@dataclasses.dataclass(frozen=True, eq=False)
class _OfFlat:
    """A function of theta, as one of the flat theta."""

    function: Callable[[PyTree], PyTree]
    like: PyTree
    flattens: bool = False  # its result

    def __call__(self, flat: Array) -> Array:
        result = self.function(unflattened(flat, self.like))
        return flattened(result) if self.flattens else result  # type: ignore[no-any-return]


def _as_constraint(
    support: Callable[[PyTree], Array], sample: Sample, like: PyTree, kept: np.ndarray
) -> FlatFunction:
    check_signature("support", support, "theta")
    flat = jax.ShapeDtypeStruct(sample.rows.shape[1:], sample.rows.dtype)
    try:
        constraint = FlatFunction(_OfFlat(support, like), flat)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "support must be written in JAX. Use jax.numpy, and join its conditions with & and |, "
            "as in (a > 0) & (a + b < 1)."
        ) from error
    result = jax.eval_shape(constraint, flat)
    if (getattr(result, "shape", None), getattr(result, "dtype", None)) != ((), bool):
        raise TypeError(
            f"support must return one boolean for a theta, got {result}. Compare numbers, and join "
            "the conditions with & or jnp.all."
        )
    inside = np.asarray(compiled(lambda x: each(constraint, x), sample.rows, runs_for="a moment"))
    if not inside.all():
        raise ValueError(
            f"support is false for {(~inside).sum():,} of the {len(inside):,} draws, first at "
            f"index {kept[~inside].min()}. Correct it, allow for the draws' rounding, or give "
            "those draws a weight of 0."
        )
    return constraint


def _derived(draws: Any, sample: Sample, like: PyTree) -> Derived | None:
    """Returns the deterministic sites of NumPyro's `MCMC` that its model is seen to give again."""
    if (sites := deterministic_sites(draws, like)) is None:
        return None
    rows = sample.rows[:: -(-len(sample.rows) // _CHECKED)]
    flat = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)
    try:
        fill = FlatFunction(_OfFlat(sites, like, flattens=True), flat)
        again = np.asarray(compiled(lambda x: each(fill, x), rows, runs_for="a moment"))
    except Exception:  # whatever the model raises, formulas are then sought from the draws alone
        return None
    # A variable that the model reads may have changed since it was fitted.
    slack = 1e-3 * rows.std(0)[None] + 1e-5 * np.abs(rows)
    if again.shape != rows.shape or not (np.abs(again - rows) <= slack).all():
        return None
    mask = [np.full(like[name].size, name in sites.names) for name in sorted(like)]
    return Derived(np.concatenate(mask), fill)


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
    given = np.ones(count) if weights is None else read_weights(weights)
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
