"""The rounds that have been seen, in arrays whose shapes seldom change, so that code is reused."""

import dataclasses
import reprlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._settings import on_cpu
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import PyTree, is_float, taken

_ROOM = 128  # rounds; it grows fourfold when they are used
BLOCK = 8  # rounds


class RoundTable(NamedTuple):
    """Rounds that share a likelihood. Spare rows repeat the first, and are skipped."""

    number: np.ndarray  # of each round among all, or -1
    constants: list[np.ndarray]  # that the likelihood closed over in that round
    outcome: list[np.ndarray]
    design: list[np.ndarray]

    @property
    def used(self) -> "RoundTable":
        """The table without its spare rows."""
        return taken(self, self.number >= 0)

    def padded(self) -> "RoundTable":
        """Returns a table that has no spare rows with as many as fill its room."""
        room = _ROOM
        while room < len(self.number):
            room *= 4
        spare = room - len(self.number)
        grown = jax.tree.map(lambda x: np.concatenate([x, np.repeat(x[:1], spare, 0)]), self)
        return grown._replace(number=np.pad(self.number, (0, spare), constant_values=-1))


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """A table for each likelihood and shape of design."""

    rounds: int = 0
    likelihoods: tuple[Frozen, ...] = ()  # of a row's constants, outcome, theta and design
    tables: tuple[RoundTable, ...] = ()

    def extended(self, log_likelihood: Frozen, designs: PyTree, ys: PyTree) -> "Data":
        """Returns the data with more rounds, which are stacked. `designs` holds only numbers."""
        likelihood, constants = log_likelihood.parametrised()
        count = len(jax.tree.leaves(ys)[0])
        rows = RoundTable(
            np.arange(self.rounds, self.rounds + count, dtype=np.int32),
            [np.repeat(x[None], count, 0) for x in constants],
            *map(jax.tree.leaves, (ys, designs)),
        )
        likelihoods, tables = list(self.likelihoods), list(self.tables)
        if likelihood in likelihoods:
            index = likelihoods.index(likelihood)
            rows = jax.tree.map(lambda *x: np.concatenate(x), tables[index].used, rows)
            tables[index] = rows.padded()
        else:
            likelihoods.append(likelihood)
            tables.append(rows.padded())
        return Data(self.rounds + count, tuple(likelihoods), tuple(tables))

    @property
    def layout(self) -> Hashable:
        """A key that is equal for data that the same compiled code can read."""
        return self.likelihoods, tuple(len(table.number) for table in self.tables)

    def log_likelihoods(
        self, theta: PyTree, first: Array | int = 0, tables: tuple[RoundTable, ...] | None = None
    ) -> Array:
        """Returns the log-likelihood of the rounds before `first`, and that of the rest."""

        def add(likelihood: Callable[..., Array], sums: Array, rows: RoundTable) -> Array:
            """Adds one round, or those along the leading axes."""
            if rows.number.ndim:

                def unless_spare(sums: Array, part: RoundTable) -> tuple[Array, None]:
                    is_used = part.number.max() >= 0
                    return lax.cond(
                        is_used, lambda: add(likelihood, sums, part), lambda: sums
                    ), None

                return lax.scan(unless_spare, sums, rows)[0]
            value = likelihood(rows.constants, rows.outcome, theta, rows.design).astype(sums.dtype)
            return sums + jnp.where((rows.number >= first) == np.array([False, True]), value, 0)

        def in_blocks(x: Array) -> Array:
            return x.reshape(len(x) // BLOCK, BLOCK, *x.shape[1:])

        sums = jnp.zeros(2)
        for likelihood, table in zip(self.likelihoods, tables or self.tables, strict=True):
            # Each conditional waits for the host on an accelerator, so it skips whole blocks.
            sums = add(likelihood, sums, table if on_cpu() else jax.tree.map(in_blocks, table))
        return sums


def as_simulated_types(y: PyTree, like: PyTree) -> PyTree:
    """Returns `y` with the types of a simulated outcome, or of several that are stacked."""

    def convert(like: jax.ShapeDtypeStruct, given: PyTree) -> np.ndarray:
        given = np.asarray(given)
        if given.shape != like.shape or given.dtype.kind not in "biufc":
            raise TypeError
        with np.errstate(invalid="ignore", over="ignore"):
            converted = given.astype(like.dtype)
        if not (is_float(like) or np.array_equal(converted, given)):
            raise _WrongType(
                f"y holds {given}, which simulate cannot give: its type is {like.dtype}."
            )
        return converted

    try:
        return jax.tree.map(convert, like, y)
    except _WrongType as error:
        raise ValueError(str(error)) from None
    except (TypeError, ValueError):
        wanted = jax.tree.map(lambda x: x.shape, like)
        raise ValueError(
            f"y must be numbers shaped like simulate's result at this design, {wanted}, got "
            f"{reprlib.repr(y)}."
        ) from None


class _WrongType(Exception):
    pass
