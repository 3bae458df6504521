"""Reads NumPy, JAX and pandas tables into float64, on the host.

Net benefits are often near 10^6 and differ by 100, so they are only handed to float32 once a
reference option has been subtracted.
"""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxnest._checks import check_choice
from jaxnest._reasons import Code, Reason, log_warnings, with_figures
from jaxnest._trees import is_concrete
from jaxnest.voi import _counters as counters

_COUNTS = Reason(
    Code.row_numbers,
    "{} column {!r} looks like row numbers.",
    "Drop it. If it really is data, add 0.5 to it, and to any other option.",
)


class Table(NamedTuple):
    """Finite numbers, with the rows on axis -2 and the columns on axis -1."""

    name: str
    values: np.ndarray
    columns: list[Hashable]
    index: Any  # pandas' row labels, or None
    numbers: np.ndarray | None = None  # a column of row numbers, which is not among the values
    suspect: tuple[Reason, ...] | None = None  # the reasons of the values as they were given

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.values.shape[-2]

    @property
    def reasons(self) -> tuple[Reason, ...]:
        """A reason for each column that may be row numbers, but has no name that says so."""
        if self.suspect is not None:
            return self.suspect
        first = self.values[(0,) * (self.values.ndim - 2)]
        found = itertools.compress(self.columns, map(counters.counts, first.T))
        return tuple(with_figures(_COUNTS, self.name, column) for column in found)

    def picked(self, names: list[Hashable]) -> "Table":
        """Returns the table with these columns only."""
        if _is_mask(names, self.columns):
            raise ValueError(
                f"A group must list columns of {self.name}, but {names} looks like a mask. Name "
                "each column once, or for an array pass np.flatnonzero(mask)."
            )
        for name in names or [None]:
            if self.columns.count(name) > 1:
                raise ValueError(
                    f"{self.name} has repeated column names, as {name!r}. Rename them."
                )
            if name not in self.columns:
                raise ValueError(f"{self.name} has no column {name!r}. It has {self.columns[:50]}.")
        places = list(map(self.columns.index, names))
        return self._replace(values=self.values[..., places], columns=names)


def _is_mask(names: list[Hashable], columns: list[Hashable]) -> bool:
    """Returns whether these are booleans, or a 0 or a 1 for each of more than two columns."""
    are_flags = [all(isinstance(x, bool | np.bool_) for x in each) for each in (names, columns)]
    if names and are_flags[0]:
        return not are_flags[1]
    return len(names) == len(columns) > 2 and all(x in (0, 1) for x in names)


def read(name: str, data: Any, *, stacked: bool = False) -> Table:
    """Reads and checks a table. A vector is one column. If `stacked`, a leading axis is allowed."""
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

    is_named = labelled and getattr(data, "ndim", 2) == 1 and data.name
    default = [data.name] if is_named else range(raw.shape[-1])
    columns = list(data if isinstance(data, dict) else getattr(data, "columns", default))
    index = _index(name, list(data.values()) if isinstance(data, dict) else [data])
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
    numbers = getattr(data, "numbers", None) if isinstance(data, np.ndarray) else None
    return _without_counters(Table(name, values, columns, index, numbers))


def _index(name: str, parts: list[Any]) -> Any:
    found = [x.index for x in parts if hasattr(getattr(x, "index", None), "equals")]
    if not all(found[0].equals(other) for other in found[1:]):
        raise ValueError(
            f"The columns of {name} have different row indexes. Join them in one pandas table."
        )
    return found[0] if found else None


def _without_counters(table: Table) -> Table:
    if table.values.ndim > 2:
        return table
    found = np.array(list(map(counters.is_counter, table.columns, table.values.T)))
    if not found.any() or found.all():  # one that is alone was asked for, and is only flagged
        return table
    for column in itertools.compress(table.columns, found):
        log_warnings(f"{table.name} column {column!r} holds row numbers, and is left out.")
    columns = list(itertools.compress(table.columns, ~found))
    return table._replace(
        values=table.values[:, ~found], columns=columns, numbers=table.values[:, found.argmax()]
    )


def _numbers(name: str, raw: np.ndarray, columns: list[Hashable]) -> np.ndarray:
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
        ranks = [np.argsort(x.numbers) for x in (first, other) if x.numbers is not None]
        if (len(ranks) == 2 and (ranks[0] != ranks[1]).any()) or not (
            first.index is None or other.index is None or first.index.equals(other.index)
        ):
            raise ValueError(
                f"{first.name} and {other.name} have different row indexes or row numbers, so "
                "their rows may not correspond. Align them, as with .sort_index(), or pass "
                ".to_numpy() to match rows by position."
            )
    if first.rows < least:
        raise ValueError(
            f"{first.name} has too few rows: {first.rows}, where at least {least} are needed."
        )


def read_net_benefit(data: Any, losses: bool) -> Table:
    """Returns net benefits, less those of the option that is best on average."""
    check_choice("losses", losses, (False, True))
    table = read("net_benefit", data, stacked=True)
    if len(table.columns) > 2 and table.reasons:  # of two, it may be an option, and is only flagged
        raise ValueError(table.reasons[0])
    if table.values.shape[-1] < 2:
        raise ValueError(
            "net_benefit has a single option, so there is no decision to inform. It needs a column "
            "for each option. For incremental net benefits, add a column of zeros."
        )
    if table.rows == 0:
        return table
    values = -table.values if losses else table.values
    best = values.mean(-2, keepdims=True).argmax(-1)[..., None]
    relative = values - np.take_along_axis(values, best, -1)
    return table._replace(values=relative, suspect=table.reasons)
