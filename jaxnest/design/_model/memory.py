"""Remembers what is slow to find out about a model at a design, such as a check or a network."""

import collections
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxnest._settings import fixed_key
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, array_parts, is_concrete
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

    frozen = Frozen.of(everything)
    return frozen if frozen.is_concrete else None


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
