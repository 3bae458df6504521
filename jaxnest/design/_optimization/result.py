"""What `optimize` returns."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._toolkit import Estimate
from jaxnest._trees import PyTree, is_concrete
from jaxnest.design._optimization.loop import History
from jaxnest.design._optimization.search import Optima


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What `optimize` found. It is a pytree.

    Attributes:
        design: The final design, of the best start if there were several.
        estimate: Its gain, or its value under the objective, from fresh draws that played no part
            in choosing it.
        history: `history.design` and `history.gain` at each step that led to it. If the search
            found a better optimum, the last steps are those that settled on it.
        failed_step: The step, counted from 0, whose gain or gradient was not finite, or -1.
            `design` is then the last at which both were.
        candidates: The final design of every start, stacked. That of the best one is `design`.
        cost: What the design costs, if `optimize` was given a cost. `estimate` leaves it out, and
            `history.gain` has it subtracted.
        optima: The distinct local optima that the search met, with the best first: `optima.design`
            stacks them, and `optima.behind` says how far each is below the best, to within
            `optima.stderr`. It is None after a local ascent alone. After a linearised search, these
            and all but the last steps of `history.gain` are of the linearised objective.
    """

    design: PyTree
    estimate: Estimate
    history: History
    failed_step: Array
    candidates: PyTree
    cost: Array | None = None
    optima: Optima | None = None

    def __repr__(self) -> str:
        text = f"Optimum(design={self.design},\n  estimate={self.estimate})"
        if self.cost is not None:
            text = f"{text[:-1]},\n  cost={self.cost})"
        if is_concrete(self) and np.any(self.failed_step >= 0):
            text += f"\n  - {failure_message(self.failed_step)}"
        return text


def failure_message(step: ArrayLike) -> str:
    """Returns the message for a step that was not finite."""
    return (
        f"The gain or its gradient was not finite at step {step}, so the last good design was "
        "kept. Use bounds that keep the model defined, or smaller steps."
    )
