"""Reads the draws of a user's fit, in the forms that samplers give them.

pandas, xarray and ArviZ show a variable as an attribute. So an object is recognised by what its
class has, and a variable may have any name.
"""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest._trees import PyTree
from jaxnest.design._model.bookkeeping import CHAINS, DRAWS, LOG_WEIGHT, labels_of, own_columns

_NAMED = 12  # columns, in a note
# Dimensions that count draws where there are no chains, the likeliest first. A step is then time.
_UNCHAINED = "draw", "run", "simulation", "sim", "particle", "sample", "iteration", "iter"


class Reading(NamedTuple):
    """A fit's draws as arrays, with the draws along axis 0."""

    tree: PyTree  # of the parameters
    whole: PyTree  # with the sampler's own columns
    order: np.ndarray | None  # of the rows, that puts one chain after another
    log_weights: np.ndarray | None
    notes: list[str]  # for the user, on what was left out or assumed


def read(draws: Any) -> Reading:
    """Reads anything that `Experiment.from_draws` takes."""
    _refuse_paths(draws)
    tree, index = _as_tree(draws)
    labelled = [x for x in jax.tree.leaves(tree) if is_labelled(x)]
    notes = []
    if axes := _draw_axes(labelled):
        index = (stacked := _stacked_labels(labelled, axes)) or index
        if not stacked and set(axes) - {"chain", "draw"}:
            notes.append(f"The draws are taken to lie along {_listed(axes)}.")
    elif any(x.ndim > 1 for x in labelled):
        first = _listed(list(dict.fromkeys(x.dims[0] for x in labelled if x.ndim)))
        notes.append(f"No dimension is called draw, so the draws are taken to lie along {first}.")
    tree = _with_arrays(tree, axes)
    if not isinstance(tree, dict):
        return Reading(tree, tree, _order(*labels_of(index)), None, notes)
    columns = {name: x for name, x in tree.items() if isinstance(x, np.ndarray)}
    own = {name: columns[name] for name in own_columns(columns)}
    kept = tree.copy()
    for name in own:
        del kept[name]
    if own:
        if not kept:
            raise ValueError(f"draws holds no parameters, only a sampler's {_listed(list(own))}.")
        notes.append(
            f"The sampler's own columns are left out: {_listed(list(own))}. To keep one, rename it."
        )
    if _is_frame(draws):
        kept, tree = ({str(name): x for name, x in part.items()} for part in (kept, tree))
    return Reading(kept, tree, _order(*labels_of(index | own)), own.get(LOG_WEIGHT), notes)


def is_labelled(x: object) -> bool:
    """Returns whether it is an array with named dimensions, as those of xarray are."""
    return _has(x, "dims") and not _has(x, "data_vars")


def read_weights(weights: Any) -> np.ndarray:
    """Returns the weights as a vector, in the order in which `read` gives the rows."""
    if is_labelled(weights) and (axes := _draw_axes([weights])):
        weights = weights.transpose(*axes, ...)
    return np.asarray(weights, np.float64).ravel()


def _has(x: object, name: str) -> bool:
    return hasattr(type(x), name)


def _is_frame(x: object) -> bool:
    return _has(x, "columns") and jax.tree_util.all_leaves([x])


def _refuse_paths(draws: object) -> None:
    first = draws[0] if isinstance(draws, list | tuple) and draws else draws
    if not isinstance(first, str | os.PathLike):
        return
    path = str(os.fspath(first))
    loaders = {
        ".nc": "arviz.from_netcdf({!r})",
        ".zarr": "arviz.from_zarr({!r})",
        ".npy": "numpy.load({!r})",
        ".npz": "numpy.load({!r})",
        ".parquet": "pandas.read_parquet({!r})",
        ".xlsx": "pandas.read_excel({!r})",
    }
    loader = loaders.get(os.path.splitext(path)[1].lower(), 'pandas.read_csv({!r}, comment="#")')
    raise TypeError(
        f"draws must be the draws themselves, not a path. Load the file first, as with "
        f"{loader.format(path)}. Join the tables of several chains with pandas.concat."
    )


def _as_tree(draws: Any) -> tuple[PyTree, dict[Any, Any]]:
    """Returns a pytree of the variables, and the named levels of a frame's index."""
    if not (jax.tree_util.all_leaves([draws]) or _has(draws, "data_vars")):
        return draws, {}
    if _is_frame(draws):
        return _columns(draws), _index(draws)
    if _has(draws, "data_vars"):  # a Dataset, or a DataTree
        if _has(draws, "children") and "posterior" in draws.children:
            draws = draws.children["posterior"]
        if draws.data_vars:
            variables = {str(name): draws[name] for name in draws.data_vars}
            _check_draw_axes(variables)
            return variables, {}
    elif is_labelled(draws):
        _check_draw_axes({"its array": draws})
        return draws, {}
    elif hasattr(draws, "get_samples"):  # NumPyro's MCMC
        return draws.get_samples(), {}
    elif hasattr(draws, "posterior"):  # ArviZ's InferenceData
        return _as_tree(draws.posterior)
    if hasattr(draws, "groups"):
        raise ValueError("draws has no posterior group. Pass the group that you mean.")
    return dict(draws) if isinstance(draws, Mapping) else draws, {}


def _columns(frame: Any) -> dict[Hashable, np.ndarray]:
    if len(set(names := list(frame.columns))) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"draws has two columns called {twice!r}. Rename one.")
    return {name: np.asarray(frame[name]) for name in names}


def _index(frame: Any) -> dict[Hashable, np.ndarray]:
    names = getattr(frame.index, "names", []) if _has(frame, "index") else []
    levels = {x: np.asarray(frame.index.get_level_values(x)) for x in names if x is not None}
    others = [x for x in levels if x not in (*CHAINS, "draw") and len(set(levels[x])) > 1]
    if others and "draw" in levels and frame.index.droplevel(others).has_duplicates:
        raise ValueError(
            f"draws has several rows for each draw, one for each {_listed(others)}. Pass the "
            f"dataset that the frame came from, or draws.unstack({others})."
        )
    return levels


def _draw_axes(arrays: Sequence[Any]) -> list[Hashable]:
    """Returns the dimensions that the draws lie along, with the chain first.

    Only one dimension counts the draws. Any other that has such a name is the model's.
    """
    dims = list(dict.fromkeys(name for x in arrays for name in x.dims))
    for x in arrays:
        for name in x.dims:
            if "draw" in _levels(x, name) and name != "draw":
                return [name]
    roles = {str(name).lower().strip("._").removesuffix("s"): name for name in dims}
    chain = [roles[role] for role in CHAINS if role in roles][:1]
    places = [roles[role] for role in (DRAWS if chain else _UNCHAINED) if role in roles]
    shared = [name for name in places if name == "draw" or all(name in x.dims for x in arrays)]
    if not shared and chain:  # then the draws lie along what all the arrays share with the chain
        shared = [x for x in dims if x not in chain and all(x in array.dims for array in arrays)]
        if len(shared) > 1:
            raise ValueError(
                f"In draws, any of the dimensions {_listed(shared)} may count the draws of a "
                "chain. Rename that one to draw."
            )
    return chain + (shared or places * bool(chain))[:1]


def _levels(array: Any, name: Hashable) -> list[Hashable]:
    """Returns the names of the dimensions that were stacked into one."""
    indexes = getattr(array, "indexes", {})
    return list(indexes[name].names) if name in indexes else []


def _stacked_labels(arrays: Sequence[Any], axes: list[Hashable]) -> dict[Hashable, np.ndarray]:
    array = next(x for x in arrays if axes[-1] in x.dims)
    levels = _levels(array, axes[-1]) if len(axes) == 1 else []
    return {name: np.asarray(array[name]) for name in levels if len(levels) > 1}


def _check_draw_axes(variables: Mapping[str, Any]) -> None:
    axes = _draw_axes(list(variables.values()))
    for name, array in variables.items():
        if not set(axes) & set(array.dims):
            raise ValueError(
                f"In draws, {name} has no dimension called {axes[-1] if axes else 'draw'}. It has "
                f"{array.dims}. Rename the one that counts the draws, or leave it out."
            )


def _with_arrays(tree: PyTree, axes: list[Hashable]) -> PyTree:
    """Turns each labelled array, and each list of plain numbers or of such lists, into an array."""

    def is_table(x: object) -> bool:
        return (
            isinstance(x, list)
            and all(map(np.isscalar, jax.tree.leaves(x)))
            and not any(isinstance(row, Mapping) for row in x)
        )

    def as_array(x: Any) -> np.ndarray:
        if is_labelled(x) and (own := [name for name in axes if name in x.dims]):
            values = np.asarray(x.transpose(*own, ...))
            return values.reshape(-1, *values.shape[len(own) :])
        try:
            return np.asarray(x)
        except ValueError:
            raise ValueError(
                "draws holds a list whose rows differ in length. Stack them."
            ) from None

    if type(tree) is dict:  # whose keys keep their order, and need not be comparable
        return {name: jax.tree.map(as_array, x, is_leaf=is_table) for name, x in tree.items()}
    return jax.tree.map(as_array, tree, is_leaf=is_table)


def _order(chain: np.ndarray | None, place: np.ndarray | None) -> np.ndarray | None:
    """Returns the order of the rows that puts one chain after another, if they are in another."""
    if chain is None or (place is not None and len(place) != len(chain)):
        return None
    keys = [np.unique(x, return_inverse=True)[1] for x in (place, chain) if x is not None]
    if place is not None and np.unique(keys, axis=1).shape[1] < len(chain):
        return None  # several fits, each with its own numbers
    return np.lexsort(keys)


def _listed(names: list[Hashable]) -> str:
    more = f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
    return ", ".join(map(str, names[:_NAMED])) + more
