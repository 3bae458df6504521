"""What the figures share."""

from typing import Any

import jax
import numpy as np

from jaxnest._checks import optional_import
from jaxnest._toolkit import Estimate
from jaxnest._trees import PyTree

Figure = Any

MAX_LINES = 32


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """Returns a figure, and its axes as a table."""
    pyplot = optional_import("matplotlib.pyplot", extra="plot")
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
    return figure, axes


def as_table(tree: PyTree) -> np.ndarray:
    """Returns a tree with a leading axis, as one table."""
    return np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)])


def band(
    ax: Any, x: Any, mean: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any
) -> None:
    """Draws a line with its interval."""
    (line,) = ax.plot(x, mean, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def flag(figure: Figure, *estimates: Estimate) -> Figure:
    """Returns the figure, with a warning if any of its estimates is unreliable."""
    if not all(np.all(x.reliable) for x in estimates):
        figure.suptitle("UNRELIABLE: see the estimate's reasons", color="firebrick")
    return figure
