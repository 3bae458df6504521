"""A step's value and gradient as one compiled call, for a loop on the host."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxnest._settings import key_of
from jaxnest._toolkit import Nested, Words, mean_without_error_bar
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree


@dataclasses.dataclass(frozen=True)
class TiledGradients:
    """Does as `HostGradients`, by the tiled loop, for one number of replicates. It never waits."""

    compiled: Compiled

    @staticmethod
    def of(
        make_problem: Callable[[PyTree], Nested], design: PyTree, n: int
    ) -> "TiledGradients | None":
        """Traces the gradient, or returns None if the model reads a tracer."""

        def mean(design: PyTree, words: Array) -> Array:
            return mean_without_error_bar(key_of(words), make_problem(design), n)

        words = np.zeros(2, np.uint32)
        found = Compiled.of(jax.value_and_grad(mean), design, words, runs_for="minutes")
        return TiledGradients(found) if found.is_concrete else None

    @property
    def dtype(self) -> np.dtype:
        """The type of the value."""
        return self.compiled.traced.result[0].dtype  # type: ignore[no-any-return]

    def __call__(self, key: Words, design: PyTree, _: int) -> tuple[Array, PyTree]:
        return self.compiled(design, np.ravel(key))  # type: ignore[no-any-return]
