"""The value of information from a table of samples, as a probabilistic analysis produces."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxnest._checks import check_choice
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Estimate, assembled
from jaxnest.voi import _grid as grid
from jaxnest.voi import _tables as tables

Estimator = Literal["regression", "sparse_grid", "single_level"]

_MIN_ROWS = 10
_MIN_ROWS_WITH_INPUTS = 50
_MAX_INPUTS = 200
_ROWS_PER_INPUT = 20


class _Value(NamedTuple):
    mean: float
    stderr: float
    doubts: tuple[str, ...] = ()


@ordinary_settings
def evpi(net_benefit: Any) -> Estimate:
    """The expected value of perfect information: `E[max net benefit] - max E[net benefit]`.

    Args:
        net_benefit: `(rows, options)`, as NumPy, JAX or pandas. A leading axis, as `net_benefit`
            gives for several willingness-to-pay values, is kept in the result.

    Example:
        >>> import numpy as np, jaxnest as jn
        >>> gain = np.random.default_rng(0).normal(1, 5**0.5, 100_000)
        >>> print(f"{jn.voi.evpi(np.column_stack([gain, 0 * gain])).mean:.2f}")
        0.48
    """
    table = tables.read_net_benefit(net_benefit)
    tables.check_rows(_MIN_ROWS, table)
    return _for_each_price(table, lambda gains: _mean_of(gains.max(1)))


@ordinary_settings
def evppi(net_benefit: Any, inputs: Any, *, method: Estimator = "regression") -> Estimate:
    """The expected value of learning some parameters exactly. It is consistent, not unbiased.

    Rows may come in any order and number. Columns may be discrete, tied, constant or repeated.

    Args:
        net_benefit: As for `evpi`.
        inputs: The parameters, `(rows,)` or `(rows, k)`, with `k` up to 200.
        method: `"regression"` has the least error at 1,000 to 10,000 rows. It fits splines with
            pairwise interactions, and understates a value that rests on higher ones.
            `"sparse_grid"` assumes no form, but needs many rows for each input.
            `"single_level"` is the baseline of its paper.
    """
    return _informed(tables.read_net_benefit(net_benefit), tables.read("inputs", inputs), method)


@ordinary_settings
def evsi(net_benefit: Any, summaries: Any, *, method: Estimator = "regression") -> Estimate:
    """The expected value of a study. It is consistent, not unbiased.

    Args:
        net_benefit: As for `evpi`.
        summaries: For each row, the summary statistics of a study simulated from its parameters.
        method: As for `evppi`.
    """
    return _informed(
        tables.read_net_benefit(net_benefit), tables.read("summaries", summaries), method
    )


@ordinary_settings
def evsi_curve(
    net_benefit: Any, studies: Mapping[float, Any], *, method: Estimator = "regression"
) -> dict[float, Estimate]:
    """`evsi` for each entry of `{study size: summaries}`, in order of size."""
    if not isinstance(studies, Mapping) or not studies:
        raise TypeError("studies must be a dictionary from each study size to its summaries.")
    table = tables.read_net_benefit(net_benefit)
    return {
        size: _informed(table, tables.read(f"studies[{size}]", studies[size]), method)
        for size in sorted(studies)
    }


@ordinary_settings
def rank(net_benefit: Any, inputs: Any, *, method: Estimator = "regression") -> dict[Any, Estimate]:
    """`evppi` of each column of `inputs` alone, by name or position, largest first."""
    table, parameters = tables.read_net_benefit(net_benefit), tables.read("inputs", inputs)
    if len(set(parameters.columns)) < len(parameters.columns):
        raise ValueError(f"inputs has repeated column names, {parameters.columns}. Rename them.")
    values = {
        name: _informed(table, parameters._replace(values=parameters.values[:, [i]]), method)
        for i, name in enumerate(parameters.columns)
    }
    return dict(sorted(values.items(), key=lambda item: -np.mean(item[1].mean)))


def _informed(table: tables.Table, inputs: tables.Table, method: Estimator) -> Estimate:
    check_choice("method", method, ("regression", "sparse_grid", "single_level"))
    tables.check_rows(_MIN_ROWS_WITH_INPUTS, table, inputs)
    if inputs.values.shape[1] > _MAX_INPUTS:
        raise ValueError(
            f"{inputs.name} has more than {_MAX_INPUTS} columns. Pick a group, perhaps with rank."
        )
    distinct = {column.tobytes(): column for column in inputs.values.T if np.ptp(column) > 0}
    if not distinct:
        return _for_each_price(table, lambda _: _Value(0.0, 0.0))
    columns = np.column_stack(list(distinct.values()))
    if method == "regression":
        return _for_each_price(table, lambda gains: _by_regression(gains, columns))
    return _for_each_price(table, lambda gains: _by_grid(gains, columns, getattr(grid, method)))


def _for_each_price(table: tables.Table, compute: Callable[[np.ndarray], _Value]) -> Estimate:
    values = [compute(gains) for gains in table.values.reshape(-1, *table.values.shape[-2:])]
    means, errors, doubts = zip(*values, strict=True)
    # Information never has a negative value, though noise can give its estimate one.
    mean, stderr = (
        np.reshape(x, table.values.shape[:-2])[()] for x in (np.maximum(means, 0), errors)
    )
    return assembled(
        mean, stderr, table.rows, table.rows, bias=grid.CONSISTENT, doubts=sum(doubts, ())
    )


def _mean_of(gains: np.ndarray) -> _Value:
    return _Value(gains.mean(), gains.std(ddof=1) / len(gains) ** 0.5)


def _by_regression(gains: np.ndarray, inputs: np.ndarray) -> _Value:
    """The fit only picks each row's option, so its errors matter only to second order.

    Scored on the rows that it was fitted to, that choice looks too good. Scored on rows left out,
    it is too poor by about as much. The estimate is the midpoint.
    """
    from jaxnest.voi._splines import fit_splines  # SciPy's splines are slow to import

    n, k = inputs.shape
    varied = np.ptp(gains, axis=0) > 0
    if not varied.any():
        return _Value(0.0, 0.0)

    def realised(fitted: np.ndarray) -> np.ndarray:
        expected = gains.copy()
        expected[:, varied] = fitted
        return gains[np.arange(n), expected.argmax(1)]

    within, held_out = map(realised, fit_splines(inputs, gains[:, varied]))
    mean, stderr, _ = _mean_of((within + held_out) / 2)
    optimism = max(within.mean() - held_out.mean(), 0) / 2
    doubts: tuple[str, ...] = ()
    if n < _ROWS_PER_INPUT * k or (k > 1 and optimism > max(2 * stderr, 0.1 * abs(mean))):
        doubts = (
            f"There are too many inputs for {n:,} rows: with {k}, the value lies anywhere from "
            f"{max(held_out.mean(), 0):.3g} to {within.mean():.3g}. Use fewer inputs or more rows.",
        )
    return _Value(mean, float(np.hypot(stderr, optimism)), doubts)


def _by_grid(gains: np.ndarray, inputs: np.ndarray, estimator: Callable[..., Estimate]) -> _Value:
    # Ranks survive float32, where an input far from zero might not.
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in inputs.T])
    result = estimator(lambda mean: mean.max(), gains, ranks)
    return _Value(float(result.mean), float(result.stderr), tuple(result.reasons))
