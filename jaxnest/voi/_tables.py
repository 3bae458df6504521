"""Reads NumPy, JAX and pandas tables into float64, on the host.

Net benefits are often near 10^6 and differ by 100, so they are only handed to float32 once a
reference option has been subtracted.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxnest._trees import is_concrete


class Table(NamedTuple):
    """Finite numbers, with the rows on axis -2 and the columns on axis -1."""

    name: str
    values: np.ndarray
    columns: list[Any]
    index: Any  # pandas' row labels, or None

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.values.shape[-2]


def read(name: str, data: Any, *, stacked: bool = False) -> Table:
    """A checked table. A vector is one column. If `stacked`, a leading axis is allowed."""
    if not is_concrete(data):
        raise TypeError(
            f"{name} is being traced, but tables are read on the host. Under jit, use sparse_grid."
        )
    labelled = hasattr(data, "to_numpy")
    try:
        if isinstance(data, dict):
            raw = np.stack([np.asarray(column, object) for column in data.values()], -1)
        else:
            raw = data.to_numpy() if labelled else np.asanyarray(data)
    except ValueError:
        raise ValueError(f"The columns or rows of {name} differ in length.") from None
    raw = raw[:, None] if raw.ndim == 1 else raw
    if raw.ndim not in (2, 2 + stacked) or raw.shape[-1] == 0:
        raise ValueError(f"{name} must have shape (rows, columns), got {raw.shape}.")

    default = (
        [data.name]
        if labelled and getattr(data, "ndim", 2) == 1 and data.name
        else range(raw.shape[-1])
    )
    columns = list(data if isinstance(data, dict) else getattr(data, "columns", default))
    index = getattr(data, "index", None) if labelled else None
    values = _numbers(name, raw, columns)
    if not np.isfinite(values).all():
        *_, row, column = bad = np.argwhere(~np.isfinite(values))[0]
        kind = "a missing" if np.isnan(values[tuple(bad)]) else "an infinite"
        label = (
            f" (index {index[row]})" if index is not None and str(index[row]) != str(row) else ""
        )
        raise ValueError(
            f"{name} has {kind} value in row {row}{label}, column {columns[column]!r}. Fix it, or "
            "drop that row from every table."
        )
    return Table(name, values, columns, index)


def _numbers(name: str, raw: np.ndarray, columns: list[Any]) -> np.ndarray:
    if raw.dtype.kind in "biuf" or raw.dtype.name == "bfloat16":
        return np.ma.filled(raw.astype(np.float64), np.nan)
    values = np.empty(raw.shape)
    for place, cell in np.ndenumerate(raw):
        if cell is None or type(cell).__name__ == "NAType":
            values[place] = np.nan
        elif (
            isinstance(cell, int | float | np.integer | np.floating | np.bool_)
            and raw.dtype == object
        ):
            values[place] = cell
        else:
            raise TypeError(
                f"{name} column {columns[place[-1]]!r} holds text or other non-numbers, such as "
                f"{str(cell)!r} in row {place[-2]}. Drop it, or code it as numbers."
            )
    return values


def check_rows(least: int, *tables: Table) -> None:
    """Refuses tables whose rows do not correspond, or are too few."""
    first, *others = tables
    for other in others:
        if other.rows != first.rows:
            raise ValueError(
                f"{first.name} has {first.rows:,} rows but "
                f"{other.name} has {other.rows:,}. Row i of "
                "each must come from the same draw."
            )
        if (
            first.index is not None
            and other.index is not None
            and not first.index.equals(other.index)
        ):
            raise ValueError(
                f"{first.name} and {other.name} have different row indexes, so their rows may not "
                "correspond. Align them, or pass .to_numpy() to match rows by position."
            )
    if first.rows < least:
        raise ValueError(
            f"{first.name} has too few rows: {first.rows}, where at least {least} are needed."
        )


def read_net_benefit(data: Any) -> Table:
    """Net benefits, less those of the option that is best on average."""
    table = read("net_benefit", data, stacked=True)
    if table.values.shape[-1] < 2:
        raise ValueError(
            "net_benefit has a single option, so there is no decision to inform. It needs a column "
            "for each option. For incremental net benefits, add a column of zeros."
        )
    if table.rows == 0:
        return table
    best = table.values.mean(-2, keepdims=True).argmax(-1)[..., None]
    return table._replace(values=table.values - np.take_along_axis(table.values, best, -1))


def net_benefit(costs: Any, effects: Any, willingness_to_pay: Any) -> np.ndarray:
    """`willingness_to_pay * effects - costs`, in float64.

    Args:
        costs: `(rows, options)`.
        effects: `(rows, options)`, with the options in the same order.
        willingness_to_pay: A number, or a sequence of them.

    Returns:
        `(rows, options)`, or for a sequence `(values, rows, options)`. The other functions accept
        both, and give an entry for each value.
    """
    cost, effect = read("costs", costs), read("effects", effects)
    check_rows(1, cost, effect)
    if len(cost.columns) != len(effect.columns):
        raise ValueError(
            f"costs has {len(cost.columns)} options but effects has {len(effect.columns)}."
        )
    if set(cost.columns) == set(effect.columns) and cost.columns != effect.columns:
        raise ValueError(
            f"costs has the options {cost.columns} but effects has {effect.columns}. Use one order."
        )
    price = np.asarray(willingness_to_pay, np.float64)
    if price.ndim > 1 or price.size == 0 or not np.isfinite(price).all():
        raise ValueError(
            f"willingness_to_pay must be one or more finite numbers, got {willingness_to_pay!r}."
        )
    return price[..., None, None] * effect.values - cost.values
