"""The multilevel convergence test of Giles (2015), for every depth."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest._checks import as_count
from jaxnest._estimators.layers import Report
from jaxnest._estimators.levels import Law
from jaxnest._estimators.method import Method
from jaxnest._nodes import pytree_node
from jaxnest._problem.nested import Nested
from jaxnest._results import reliability
from jaxnest._results.estimate import Estimate
from jaxnest._results.summary import on_host
from jaxnest._sampling import dispatch
from jaxnest._sampling.calls import MAX_N, result_of
from jaxnest._sampling.job import prepare
from jaxnest._settings import ordinary_settings


class Levels(NamedTuple):
    """One depth's statistics, with a row for each level that was drawn.

    Level 0 describes the base term, and the others the antithetic difference. The moments have a
    column for each component of the stage's value. Beyond 16, neighbouring components are added.

    Attributes:
        level: The levels.
        nodes: How many nodes drew each.
        mean: The mean of the term.
        variance: Its variance.
        kurtosis: Its kurtosis. A large one means that the variance rests on few nodes.
        cost: The expected number of last-stage draws under one node.
        mean_decay: Giles' alpha, for each column: the means fall like `2^(-alpha level)`.
        variance_decay: Giles' beta, fitted to second moments. It is 2 for a smooth stage, 1.5 for
            a kink and 0.5 for a step, and must exceed `needed_decay`. NaN if too few levels were
            drawn, or their differences are negligible.
        needed_decay: `-log2(1 - rate)`.
    """

    level: np.ndarray
    nodes: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    cost: np.ndarray
    mean_decay: np.ndarray
    variance_decay: np.ndarray
    needed_decay: float

    @property
    def worst_column(self) -> int:
        """The column whose variance falls most slowly."""
        return int(np.nan_to_num(self.variance_decay, nan=np.inf).argmin())


@pytree_node("estimate", "depths", "effective_draws")
@dataclasses.dataclass(frozen=True, repr=False)
class Diagnostics:
    """The result of `diagnose`. It prints as a table for each depth.

    Attributes:
        estimate: The estimate from the same draws.
        depths: The `Levels` of each inner expectation, outermost first.
        effective_draws: The tail check: `n / kurtosis`, about how many replicates carry the
            variance. It grows in proportion to `n` if the fourth moment is finite.
    """

    estimate: Estimate
    depths: tuple[Levels, ...]
    effective_draws: float

    def __repr__(self) -> str:
        lines = [
            repr(self.estimate),
            f"Tail check: about {self.effective_draws:,.0f} draws carry the variance.",
        ]
        for depth, table in enumerate(self.depths):
            column = table.worst_column
            which = f", component {column} (the slowest)" if table.mean.shape[1] > 1 else ""
            lines += [
                f"\nStage {depth}{which}: alpha {format_decay(table.mean_decay[column])}, "
                f"beta {format_decay(table.variance_decay[column])} "
                f"(needs more than {table.needed_decay:.2f})",
                f"{'level':>5}{'nodes':>13}{'mean':>12}{'variance':>12}{'kurtosis':>11}{'cost':>11}",
            ]
            moments = (x[:, column] for x in (table.mean, table.variance, table.kurtosis))
            for row in zip(table.level, table.nodes, *moments, table.cost, strict=True):
                lines.append("{:5d}{:13,d}{:12.3e}{:12.3e}{:11.1f}{:11.3g}".format(*row))
        return "\n".join(lines)


def format_decay(rate: float) -> str:
    """Formats a fitted rate, which is NaN if too few levels stood out from the noise."""
    return f"{rate:.2f}" if np.isfinite(rate) else "not measurable"


@ordinary_settings
def diagnose(key: Array, problem: Nested, n: int, *, method: Method | None = None) -> Diagnostics:
    """Estimates a problem, with the mean, variance, kurtosis and cost of each level.

    It runs on the host. To diagnose a gradient, pass `gradient(make_problem, parameters)`.

    Args:
        key: A JAX random key.
        problem: The nested expectation.
        n: The number of replicates.
        method: A `READ` or a `NestedMC`. By default the problem's own, or else `READ` with
            Sobol points.

    Returns:
        `Diagnostics`, which print as a table for each depth.

    Raises:
        TypeError: If `key`, `problem` or `method` has the wrong type.
        ValueError: If `n` is out of range.

    Examples:
        >>> import jax, jaxnest as jn
        >>> report = jn.diagnose(jax.random.key(0), jn.models.sine(), 2**17)
        >>> print(len(report.depths), report.depths[0].variance_decay > 1)
        2 [ True]
    """
    n = as_count("n", n, most=MAX_N)
    job, key, arguments = prepare(key, problem, method)
    job = dataclasses.replace(job, scheme=dataclasses.replace(job.scheme, detailed=True))
    summary = on_host(dispatch.summarise(job, key, arguments, n)[0])
    precision = float(np.finfo(job.program.layout.dtype).eps)
    with np.errstate(all="ignore"):
        depths = tuple(
            _levels(
                summary.reports[depth],
                law,
                math.prod(job.scheme.mean_children[depth + 1 :]),
                precision,
            )
            for depth, law in enumerate(job.scheme.laws)
        )
    effective = n / max(float(summary.kurtosis.max()), 1)
    return Diagnostics(result_of(job, problem, arguments, summary, n), depths, effective)


def _levels(report: Report, law: Law, child_cost: float, precision: float) -> Levels:
    count, (_, square, total, cube, fourth, _) = reliability.level_columns(report.levels, True)
    m1, m2, m3, m4 = (x / np.maximum(count, 1) for x in (total, square, cube, fourth))
    variance = np.maximum(m2 - m1**2, 0)
    central = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    kurtosis = central / np.where(variance > 0, variance**2, np.nan)

    level = np.arange(law.top + 1)
    signal = count * m1**2 / np.where(variance > 0, variance, np.inf)
    clear = (level[:, None] >= 1) & (signal >= 9) & (count >= 10)
    weight = np.where(clear, np.minimum(signal, 100), 0)
    log_means = np.log2(np.where(clear, np.abs(m1), 1))
    slope, _ = reliability.fit_slope(level[:, None], log_means, weight)
    decay = reliability.fit_decay(report.levels, law, True, precision)

    drawn = count[:, 0] > 0
    return Levels(
        level[drawn],
        count[drawn, 0].astype(np.int64),
        m1[drawn],
        variance[drawn],
        kurtosis[drawn],
        law.base * 2.0 ** level[drawn] * child_cost,
        np.where(clear.sum(0) >= 2, -slope, np.nan),
        np.where(decay.fitted, decay.rate, np.nan),
        float(-np.log2(1 - law.rate)),
    )
