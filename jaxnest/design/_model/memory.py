"""Remembers what is slow to find out about a model at a design, such as a check or a network."""

import collections
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxnest._settings import fixed_key
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, array_parts, is_concrete, is_key
from jaxnest.design._model.experiment import Experiment, joint, log_likelihood, log_prior, redrawn

_T = TypeVar("_T")


def identity(experiment: Experiment, design: PyTree) -> Hashable | None:
    """Equal for two models only if they compute the same. None if one holds a tracer."""

    def everything() -> PyTree:
        key = fixed_key()
        theta, y = joint(experiment, key, design)
        return (
            (theta, y, array_parts(design)[0]),
            experiment.log_likelihood and log_likelihood(experiment, y, theta, design),
            experiment.log_prior and log_prior(experiment, theta),
            experiment.nuisance and redrawn(experiment, key, theta),
        )

    traced, constants = trace(everything)
    arrays: list[Array] = list(map(snapshot, constants))
    if not is_concrete(arrays):
        return None
    digest = hashlib.blake2b()
    with jax.core.eval_context():
        for x in arrays:
            digest.update(np.asarray(jax.random.key_data(x) if is_key(x) else x).tobytes())
    return traced, digest.digest()


class Memory:
    """The latest results, by name."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def recall(self, name: Hashable | None, find: Callable[[], _T]) -> _T:
        """What `find` gave for this name. Without a name, or if it is traced, it is not kept."""
        if (found := self._kept.pop(name, None)) is None:
            found = find()
        if name is not None and is_concrete(found):
            self._kept[name] = found
            if len(self._kept) > self._size:
                self._kept.popitem(last=False)
        return found
