"""What every estimator of given designs offers."""

import dataclasses
from typing import Protocol

import numpy as np
from jax import Array

from jaxnest._nodes import pytree_node
from jaxnest._toolkit import Estimate, Goal
from jaxnest._trees import PyTree


@pytree_node("gain", "best", "behind", "efficiency")
@dataclasses.dataclass(frozen=True)
class Comparison:
    """The gains of several designs, or their values under an objective, from the same draws.

    Attributes:
        gain: The gain of each candidate, along axis 0.
        best: The index of the largest estimate. Among near equals, that estimate is a little high.
        behind: How far each gain is below that one. Its errors are those of the differences.
        efficiency: The share of its runs with which the best design would match each one. At 0.5, a
            design needs twice the runs. It converts `behind` by the linearised objective, so it is
            an approximation, and it is None for a model that cannot be linearised.
    """

    gain: Estimate
    best: int
    behind: Estimate
    efficiency: np.ndarray | None = None

    @property
    def converged(self) -> bool:
        """False if the call ended before its tolerance. `gain.shortfall` says why."""
        return self.gain.converged


class Estimator(Protocol):
    """Estimates one utility of one model."""

    def value(self, key: Array, design: PyTree, goal: Goal) -> Estimate:
        """Returns the value of a design."""

    def compared(self, key: Array, candidates: PyTree, goal: Goal) -> Comparison:
        """Returns the values of stacked designs and their differences, on the same draws."""
