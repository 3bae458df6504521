"""The value of information from a table of samples, by regression (Strong et al. 2014)."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxnest._checks import check_choice
from jaxnest._reasons import Code, Reason
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Estimate, assembled
from jaxnest.voi import _grid as grid
from jaxnest.voi import _tables as tables

Estimator = Literal["regression", "sparse_grid", "single_level"]

_MIN_ROWS = 10  # with fewer, the standard error is itself mostly noise
_MIN_ROWS_WITH_INPUTS = 50  # with fewer, even one input's spline has only a few rows for each term
_MAX_INPUTS = 200  # the regression's time grows as the cube of their number
_ROWS_PER_INPUT = 20  # with fewer, the regression may miss weak effects, so the result is flagged


class _Value(NamedTuple):
    mean: float
    stderr: float
    reasons: tuple[Reason, ...] = ()


@ordinary_settings
def evpi(net_benefit: Any, *, losses: bool = False) -> Estimate:
    """Estimates the expected value of perfect information (EVPI) from a table.

    It is `E[max net benefit] - max E[net benefit]`, where the largest is over the options.

    Args:
        net_benefit: `(rows, options)`, as NumPy, JAX or pandas. A leading axis, as `net_benefit`
            gives for several willingness-to-pay values, is kept in the result.
        losses: True if the table holds losses or net costs, so that the least is the best.

    Returns:
        An `Estimate`, with an entry for each willingness to pay if there are several.

    Raises:
        ValueError: If a table has a missing value or too few rows, or the tables' rows do not
            correspond.
        TypeError: If a table holds text, or is being traced.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> gain = np.random.default_rng(0).normal(1, 5**0.5, 100_000)
        >>> print(f"{jn.voi.evpi(np.column_stack([gain, 0 * gain])).mean:.2f}")
        0.48
    """
    return perfect(tables.read_net_benefit(net_benefit, losses))


@ordinary_settings
def evppi(
    net_benefit: Any, inputs: Any, *, method: Estimator = "regression", losses: bool = False
) -> Estimate:
    """Estimates the expected value of partial perfect information (EVPPI) from a table.

    That is the value of learning some parameters exactly. The estimator is consistent, not
    unbiased. Rows may come in any order and number. Columns may be discrete, tied, constant or
    repeated.

    Args:
        net_benefit: A table `(rows, options)`, as NumPy, JAX or pandas, with a row for each draw of
            the parameters. A leading axis over willingness-to-pay values is kept in the result.
        inputs: The parameters, `(rows,)` or `(rows, k)`, with `k` up to 200.
        method: `"regression"` has the least error at 1,000 to 10,000 rows. It fits splines with
            pairwise interactions, and understates a value that rests on higher ones.
            `"sparse_grid"` assumes no form, but needs many rows for each input. `"single_level"` is
            the baseline of its paper.
        losses: True if the values are losses or net costs, so that the least is the best.

    Returns:
        An `Estimate`, with an entry for each willingness to pay if there are several.

    Raises:
        ValueError: If a table has a missing value or too few rows, or the tables' rows do not
            correspond.
        TypeError: If a table holds text, or is being traced.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
        >>> benefit = np.column_stack([2 * a + b, 0 * a])
        >>> print(f"{jn.voi.evppi(benefit, a).mean:.1f}")
        0.8
    """
    table = tables.read_net_benefit(net_benefit, losses)
    return informed(table, tables.read("inputs", inputs), method)


@ordinary_settings
def evsi(
    net_benefit: Any, summaries: Any, *, method: Estimator = "regression", losses: bool = False
) -> Estimate:
    """Estimates the expected value of sample information (EVSI) from a table.

    That is the value of seeing a study's result. The estimator is consistent, not unbiased.

    Args:
        net_benefit: A table `(rows, options)`, as NumPy, JAX or pandas, with a row for each draw of
            the parameters. A leading axis over willingness-to-pay values is kept in the result.
        summaries: For each row, the summary statistics of a study simulated from its parameters.
        method: `"regression"` fits splines with pairwise interactions, `"sparse_grid"` assumes no
            form but needs many rows, and `"single_level"` is a baseline.
        losses: True if the values are losses or net costs, so that the least is the best.

    Returns:
        An `Estimate`, with an entry for each willingness to pay if there are several.

    Raises:
        ValueError: If a table has a missing value or too few rows, or the tables' rows do not
            correspond.
        TypeError: If a table holds text, or is being traced.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
        >>> benefit = np.column_stack([2 * a + b, 0 * a])
        >>> print(f"{jn.voi.evsi(benefit, a + noise).mean:.1f}")
        0.6
    """
    table = tables.read_net_benefit(net_benefit, losses)
    return informed(table, tables.read("summaries", summaries), method)


@ordinary_settings
def evsi_curve(
    net_benefit: Any,
    studies: Mapping[float, Any],
    *,
    method: Estimator = "regression",
    losses: bool = False,
) -> dict[float, Estimate]:
    """Estimates the expected value of sample information for several sizes of a study.

    Args:
        net_benefit: A table `(rows, options)`, as NumPy, JAX or pandas, with a row for each draw of
            the parameters. A leading axis over willingness-to-pay values is kept in the result.
        studies: `{study size: summaries}`. Each table of summaries has, for each row, the
            statistics of a study simulated from that row's parameters.
        method: `"regression"` fits splines with pairwise interactions, `"sparse_grid"` assumes no
            form but needs many rows, and `"single_level"` is a baseline.
        losses: True if the values are losses or net costs, so that the least is the best.

    Returns:
        An `Estimate` for each size, in order of size.

    Raises:
        ValueError: If a table has a missing value or too few rows, or the tables' rows do not
            correspond.
        TypeError: If a table holds text, or is being traced.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
        >>> benefit = np.column_stack([2 * a + b, 0 * a])
        >>> curve = jn.voi.evsi_curve(benefit, {n: a + noise / n**0.5 for n in (1, 100)})
        >>> print({n: f"{value.mean:.1f}" for n, value in curve.items()})
        {1: '0.6', 100: '0.8'}
    """
    if not isinstance(studies, Mapping) or not studies:
        raise TypeError("studies must be a dictionary from each study size to its summaries.")
    table = tables.read_net_benefit(net_benefit, losses)
    return {
        size: informed(table, tables.read(f"studies[{size}]", studies[size]), method)
        for size in sorted(studies)
    }


@ordinary_settings
def rank(
    net_benefit: Any, inputs: Any, *, method: Estimator = "regression", losses: bool = False
) -> dict[Any, Estimate]:
    """Ranks the parameters by the expected value of learning each one alone (EVPPI).

    Args:
        net_benefit: A table `(rows, options)`, as NumPy, JAX or pandas, with a row for each draw of
            the parameters. A leading axis over willingness-to-pay values is kept in the result.
        inputs: The parameters, as a table `(rows, k)`.
        method: `"regression"` fits splines with pairwise interactions, `"sparse_grid"` assumes no
            form but needs many rows, and `"single_level"` is a baseline.
        losses: True if the values are losses or net costs, so that the least is the best.

    Returns:
        An `Estimate` for each column, by name or position, the largest first.

    Raises:
        ValueError: If a table has a missing value or too few rows, or the tables' rows do not
            correspond.
        TypeError: If a table holds text, or is being traced.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
        >>> benefit = np.column_stack([2 * a + b, 0 * a])
        >>> list(jn.voi.rank(benefit, {"b": b, "a": a}))
        ['a', 'b']
    """
    table, parameters = tables.read_net_benefit(net_benefit, losses), tables.read("inputs", inputs)
    values = {x: informed(table, parameters.picked([x]), method) for x in parameters.columns}
    return dict(sorted(values.items(), key=lambda item: -np.mean(item[1].mean)))


def perfect(table: tables.Table) -> Estimate:
    """Computes `evpi` for a table that has been read."""
    tables.check_rows(_MIN_ROWS, table)
    return _for_each_price(table, lambda gains: _mean_of(gains.max(1)))


def informed(table: tables.Table, inputs: tables.Table, method: Estimator) -> Estimate:
    """Computes `evppi` for tables that have been read."""
    check_choice("method", method, ("regression", "sparse_grid", "single_level"))
    tables.check_rows(_MIN_ROWS_WITH_INPUTS, table, inputs)
    if inputs.values.shape[1] > _MAX_INPUTS:
        raise ValueError(
            f"{inputs.name} has more than {_MAX_INPUTS} columns. Pick a group, perhaps with rank."
        )
    distinct = {column.tobytes(): column for column in inputs.values.T if np.ptp(column) > 0}
    if not distinct:  # so it is known to be worth nothing
        nothing = table._replace(values=np.zeros_like(table.values))
        return _for_each_price(nothing, lambda _: _Value(0.0, 0.0))
    columns = np.column_stack(list(distinct.values()))
    if method == "regression":
        return _for_each_price(table, lambda x: _by_regression(x, columns), inputs.reasons)
    estimator = getattr(grid, method)
    return _for_each_price(table, lambda x: _by_grid(x, columns, estimator), inputs.reasons)


def _for_each_price(
    table: tables.Table, compute: Callable[[np.ndarray], _Value], reasons: tuple[Reason, ...] = ()
) -> Estimate:
    stack = table.values.reshape(-1, *table.values.shape[-2:])
    means, errors, own = zip(*map(compute, stack), strict=True)
    # Information never has a negative value, though noise can give its estimate one.
    figures = np.maximum(means, 0), np.maximum(errors, list(map(_one_row, stack)))
    mean, stderr = (np.reshape(x, table.values.shape[:-2])[()] for x in figures)
    reasons = sum(own, table.reasons + reasons)
    return assembled(
        mean, stderr, table.rows, table.rows, bias=grid.CONSISTENT, diagnostics=reasons
    )


def _one_row(gains: np.ndarray) -> float:
    """Returns what a single row could be worth, where none favours the nearest rival.

    No error is less.
    """
    varied = gains[:, np.ptp(gains, axis=0) > 0]
    spreads = varied.std(0)
    return float(spreads[np.argmax(varied.mean(0) / spreads)]) / len(gains) if spreads.size else 0


def _mean_of(gains: np.ndarray) -> _Value:
    return _Value(gains.mean(), gains.std(ddof=1) / len(gains) ** 0.5)


def _by_regression(gains: np.ndarray, inputs: np.ndarray) -> _Value:
    """Estimates the value by regression.

    The fit only picks each row's option, so its errors matter only to second order.

    Scored on the rows that it was fitted to, that choice looks too good. Scored on rows left out,
    it is too poor by about as much. The estimate is the midpoint.
    """
    from jaxnest.voi._splines import fit_splines  # SciPy's splines are slow to import
    from jaxnest.voi._weak import missed

    n, k = inputs.shape
    varied = np.ptp(gains, axis=0) > 0
    if not varied.any():
        return _Value(0.0, 0.0)

    expected = np.stack([gains, gains])
    expected[:, :, varied] = fit_splines(inputs, gains[:, varied])
    within, held_out = (gains[np.arange(n), x.argmax(1)] for x in expected)
    mean, stderr, _ = _mean_of((within + held_out) / 2)
    optimism = max(within.mean() - held_out.mean(), 0) / 2
    reasons: tuple[Reason, ...] = ()
    if k > 1 and optimism > max(2 * stderr, 0.1 * abs(mean)):
        reasons = (
            Reason(
                Code.too_many_inputs,
                f"There are too many inputs for {n:,} rows: with {k}, the value lies anywhere from "
                f"{max(held_out.mean(), 0):.3g} to {within.mean():.3g}.",
                "Use fewer inputs or more rows.",
            ),
        )
    elif n < _ROWS_PER_INPUT * k:
        reasons = (
            Reason(
                Code.too_many_inputs,
                f"There are too many inputs for {n:,} rows: a regression on {k} may miss the "
                "weaker effects.",
                f"Use at most {n // _ROWS_PER_INPUT} inputs, or {_ROWS_PER_INPUT * k:,} rows.",
            ),
        )
    return _Value(mean, math.hypot(stderr, optimism, missed(inputs, gains, expected[0])), reasons)


def _by_grid(gains: np.ndarray, inputs: np.ndarray, estimator: Callable[..., Estimate]) -> _Value:
    # Ranks survive float32, where an input far from zero might not.
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in inputs.T])
    result = estimator(lambda mean: mean.max(), gains, ranks)
    return _Value(float(result.mean), float(result.stderr), tuple(result.reasons))
