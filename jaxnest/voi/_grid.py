"""Nested expectations from joint samples alone (Hironaka and Goda 2023).

The rows are halved again and again at the median of one coordinate of Y after another, so a cell
at depth `d` holds rows with similar Y. With `P_d` the mean over those cells of `f(cell mean)`, and
`Q_d` the same for the cells of depth `d - 1` halved by row index instead, Algorithm 1 is
`P_0 + sum of (P_d - Q_d)`. Here a cell of odd size has halves that differ by a row, and each cell
is weighted by its size, so any number of rows works.

Each coordinate is sorted once. A split then only partitions those orders stably, in linear time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._checks import as_count, check_signature
from jaxnest._reasons import Code, Reason, with_figures
from jaxnest._settings import on_cpu, ordinary_settings
from jaxnest._toolkit import Estimate, add_segments, assembled, lane_sum, opaque_true, take, written
from jaxnest._tracing.bounded import bounded_jit
from jaxnest._tracing.traced import Traced, trace
from jaxnest._trees import PyTree, as_float, is_concrete
from jaxnest.voi import _tables as tables
from jaxnest.voi._ordering import argsort, count_flags, placed

CONSISTENT = "This estimator is consistent, not unbiased. Its bias falls as the rows grow."
MAX_ROWS = 2**30
_MIN_GROUP = 8  # rows; a smaller group has too few levels to resemble the whole estimate
_NONFINITE = Reason(
    Code.nonfinite,
    "The table or fn gave NaN or infinity.",
    "Define fn at the mean of a single row.",
)
_NO_ERROR = Reason(
    Code.too_few_draws,
    "There is no standard error.",
    f"It needs groups of at least 2, and {2 * _MIN_GROUP} rows.",
)
_COARSE = Reason(
    Code.too_many_inputs,
    "There are too many inputs for {:,} rows: each of the {} is split only {:.1f} times, so the "
    "bias may far exceed the standard error.",
    "Use fewer inputs or more rows.",
)
_RUN = 10  # float32 sums are taken over runs of 2^10 rows first


@ordinary_settings
def sparse_grid(
    fn: Callable[[Array], PyTree], x: Any, y: Any, *, shuffle: bool = True, groups: int = 16
) -> Estimate:
    """Estimates `E[fn(E[X | Y])]` from joint samples, by Hironaka and Goda's Algorithm 1.

    It is consistent, not unbiased, and works under `jit`.

    Args:
        fn: Maps one row of `x` to a number or a pytree of them.
        x: A table `(rows,)` or `(rows, j)`. In float32, subtract any large offset first.
        y: A table `(rows,)` or `(rows, k)`, drawn together with `x`. Ties are split at random.
        shuffle: The algorithm assumes that the rows are in random order, so they get a fixed
            shuffle. False gives the paper's algorithm to the letter.
        groups: The standard error comes from repeating the estimate on this many disjoint groups of
            rows. With 0 that work is skipped, and the standard error is infinite.

    Returns:
        An `Estimate`, whose standard error leaves out the bias.

    Raises:
        ValueError: If the tables differ in length, or have a missing value.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> y, noise = np.random.default_rng(0).normal(size=(2, 50_000))
        >>> print(f"{jn.voi.sparse_grid(lambda mean: mean**2, y + noise, y).mean:.1f}")
        1.0
    """
    return _estimate(fn, x, y, shuffle, groups, sparse=True)


@ordinary_settings
def single_level(
    fn: Callable[[Array], PyTree], x: Any, y: Any, *, shuffle: bool = True, groups: int = 16
) -> Estimate:
    """Estimates `E[fn(E[X | Y])]` from joint samples, in about `sqrt(rows)` cells of `y`.

    This is Hironaka and Goda's earlier estimator. Its error falls more slowly than that of
    `sparse_grid`.

    Args:
        fn: Maps one row of `x` to a number or a pytree of them.
        x: A table `(rows,)` or `(rows, j)`. In float32, subtract any large offset first.
        y: A table `(rows,)` or `(rows, k)`, drawn together with `x`. Ties are split at random.
        shuffle: The algorithm assumes that the rows are in random order, so they get a fixed
            shuffle. False gives the paper's algorithm to the letter.
        groups: The standard error comes from repeating the estimate on this many disjoint groups of
            rows. With 0 that work is skipped, and the standard error is infinite.

    Returns:
        An `Estimate`, whose standard error leaves out the bias.

    Raises:
        ValueError: If the tables differ in length, or have a missing value.

    Examples:
        >>> import numpy as np, jaxnest as jn
        >>> y, noise = np.random.default_rng(0).normal(size=(2, 50_000))
        >>> print(f"{jn.voi.single_level(lambda mean: mean**2, y + noise, y).mean:.1f}")
        1.0
    """
    return _estimate(fn, x, y, shuffle, groups, sparse=False)


def _estimate(
    fn: Callable[[Array], PyTree], x: Any, y: Any, shuffle: bool, groups: int, sparse: bool
) -> Estimate:
    check_signature("fn", fn, "inner_mean")
    vector = np.ndim(x) == 1
    x, y = _checked(x, y)
    n, columns = y.shape
    groups = min(as_count("groups", groups, least=0), n // _MIN_GROUP)
    groups *= groups > 1
    traced, constants = trace(
        lambda row: jax.tree.map(as_float, fn(row[0] if vector else row)), x[0]
    )
    order = np.random.default_rng(0x5EED).permutation(n).astype(np.int32) if shuffle else None
    mean, stderr, finite = _with_error(traced, sparse, groups, constants, x, y, order)

    splits = (math.log2(n) / (1 if sparse else 2)) / columns
    diagnostics = {
        _NONFINITE: ~finite,
        _NO_ERROR: not groups,
        with_figures(_COARSE, n, columns, splits): splits < 3,
    }
    return assembled(mean, stderr, n, n, bias=CONSISTENT, diagnostics=diagnostics)


def _checked(x: Any, y: Any) -> tuple[Array, Array]:
    def as_table(name: str, data: Any) -> tables.Table:
        if is_concrete(data):
            return tables.read(name, data)
        if data.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape (rows, columns), got {data.shape}.")
        return tables.Table(name, data.reshape(len(data), -1), [], None)

    x, y = as_table("x", x), as_table("y", y)
    tables.check_rows(2, x, y)
    as_count("The number of rows", x.rows, most=MAX_ROWS)
    inputs = y.values
    if isinstance(inputs, np.ndarray):  # only their order matters; keep it through float32
        inputs = inputs - inputs[np.abs(inputs).argmin(0), np.arange(inputs.shape[1])]
    return as_float(x.values), jnp.asarray(inputs)


@bounded_jit(3)
def _with_error(
    traced: Traced,
    sparse: bool,
    groups: int,
    constants: list[Array],
    x: Array,
    y: Array,
    order: Array | None,
) -> tuple[PyTree, PyTree, Array]:
    def compute(table: tuple[Array, Array]) -> PyTree:
        return _grid(functools.partial(traced, constants), *table, sparse)

    table = (x, y) if order is None else (x[order], y[order])
    mean = compute(table)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((mean, x, y))]).all()
    if not groups:
        return mean, jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), mean), finite
    size = len(x) // groups
    grouped = jax.tree.map(lambda a: a[: groups * size].reshape(groups, size, -1), table)
    parts = lax.map(compute, grouped)
    stderr = jax.tree.map(lambda part: part.std(0, ddof=1) * math.sqrt(size / len(x)), parts)
    return (mean, stderr, finite)


class _Partition(NamedTuple):
    """The rows, cell by cell. Every array runs over those positions."""

    start: Array  # of the position's cell
    end: Array
    x: tuple[Array, ...]  # by column, with each cell in index order
    orders: tuple[Array, ...]  # a cell's positions in `x`, sorted by each coordinate, next first


def _grid(fn: Callable[[Array], PyTree], x: Array, y: Array, sparse: bool) -> PyTree:
    n = len(x)
    position = jnp.arange(n, dtype=np.int32)
    depth = math.ceil(math.log2(n)) if sparse else round(math.log2(n) / 2)
    centre = x.mean(0)
    orders = tuple(lax.map(argsort, y.T[: max(depth, 1)]))
    centred = tuple((x - centre[None]).T)
    cells = _Partition(jnp.zeros_like(position), jnp.full_like(position, n), centred, orders)

    def weighted(sums: Array, sizes: Array) -> PyTree:
        """Returns each cell's share of the estimate.

        An empty cell is given a real row, and no weight.
        """
        averages = sums / jnp.maximum(sizes, 1)[None] + centre[:, None]
        means = jnp.where(sizes[None] > 0, averages, x[:1].T)
        values = jax.vmap(fn, 1, -1)(means)
        return jax.tree.map(lambda v: v * lax.broadcast_to_rank(sizes / n, v.ndim), values)

    def difference(count: int, cells: _Partition, number: Array) -> PyTree:
        """Returns `P_d - Q_(d + 1)`, if there are at most `count` halves."""
        sums, sizes = _cell_sums(cells, number, count)
        left, right = ((sums[:, side::2], sizes[side::2]) for side in (0, 1))
        both = left[0] + right[0], left[1] + right[1]
        parts = (weighted(*x) for x in (both, left, right))
        terms = jax.tree.map(lambda w, a, b: w - a - b, *parts)
        return jax.tree.map(lane_sum, written(opaque_true(number), terms))

    def level(carry: tuple[_Partition, Array], d: Array) -> tuple[tuple[_Partition, Array], PyTree]:
        cells, number = carry
        number = 2 * number + (position >= _middle(cells))
        if not sparse:
            return (_split(cells), number), None
        # Only the last levels have many cells.
        few, many = (functools.partial(difference, 2**k) for k in (shallow, depth))
        return (_split(cells), number), lax.cond(d < shallow, few, many, cells, number)

    shallow = max(depth - 3, 1)
    start = cells, jnp.zeros_like(position)
    (cells, number), differences = lax.scan(level, start, jnp.arange(depth))
    if not sparse:
        return jax.tree.map(lambda v: v.sum(-1), weighted(*_cell_sums(cells, number, 2**depth)))
    return jax.tree.map(lambda d, v: d.sum(0) + v.mean(0), differences, jax.vmap(fn)(x))


def _middle(cells: _Partition) -> Array:
    return (cells.start + cells.end + 1) >> 1


def _cell_sums(cells: _Partition, number: Array, count: int) -> tuple[Array, Array]:
    if not on_cpu():  # where the rows of a cell would collide
        slot = number + count * (lax.iota(np.int32, number.size) & 1)
        columns = [*cells.x, jnp.ones_like(cells.x[0])]
        zeros = [jnp.zeros(2 * count, x.dtype) for x in columns]
        halves = add_segments(zeros, columns, slot, slot >= 0)
        *totals, sizes = (x[:count] + x[count:] for x in halves)
        return jnp.stack(totals), sizes
    runs = (number.size >> _RUN) + 1
    run = lax.iota(np.int32, number.size) >> _RUN
    # A run's last cell may go on into the next run. Those pieces are added up separately.
    last = number[jnp.minimum(((jnp.arange(runs) + 1) << _RUN) - 1, number.size - 1)]
    last = written(opaque_true(number), last)
    slot = jnp.where(number == take(last, run), count + run, number)

    def total(column: Array) -> Array:
        sums = jnp.zeros(count + runs, column.dtype)
        sums = sums.at[slot].add(column, mode="promise_in_bounds", wrap_negative_indices=False)
        return sums[:count].at[last].add(sums[count:])

    return jnp.stack([total(column) for column in cells.x]), total(jnp.ones_like(cells.x[0]))


def _split(cells: _Partition) -> _Partition:
    """Halves every cell at the median of the next coordinate."""
    position, middle = lax.iota(np.int32, cells.start.size), _middle(cells)
    upper = position >= middle

    true = opaque_true(cells.start)
    first, *others = cells.orders
    goes_up = placed(upper, first)
    counts = count_flags(goes_up)
    # Every order has the same number of upper rows before the start of a cell.
    earlier = written(true, take(written(true, counts - goes_up), cells.start))

    def destination(goes_up: Array, counts: Array) -> Array:
        before = counts - goes_up - earlier
        return written(true, jnp.where(goes_up, middle + before, position - before))

    def partitioned(order: Array) -> Array:
        return placed(order, destination(order >= middle, count_flags(order >= middle)))

    moved = destination(goes_up, counts)
    *others, first = written(true, [take(moved, order) for order in (*others, first)])
    return _Partition(
        jnp.where(upper, middle, cells.start),
        jnp.where(upper, cells.end, middle),
        tuple(placed(column, moved) for column in cells.x),
        (*map(partitioned, others), first),
    )
