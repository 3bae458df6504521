"""Rewrites a jaxpr: to bring its draws into sight, to give their bits, or to hoist a part."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxnest._tracing.jaxprs import Atom, assemble, live_eqns, scan_carries, walk
from jaxnest._tracing.traced import Traced
from jaxnest._trees import is_key

Place = tuple[int, ...]  # among the equations of `inlined`, and then in each scan's body


class _Writer:
    """Collects the equations and the constants of a new jaxpr."""

    def __init__(self) -> None:
        self._eqns: list[JaxprEqn] = []
        self._constants: dict[Var, ArrayLike] = {}

    def copy(self, eqn: JaxprEqn, atoms: list[Atom]) -> list[Atom]:
        """Adds an equation with other operands. A body may be called twice, so results are new."""
        self._eqns.append(eqn.replace(invars=atoms, outvars=[Var(x.aval) for x in eqn.outvars]))
        return list(self._eqns[-1].outvars)

    def call(self, closed: ClosedJaxpr, atoms: Sequence[Atom], step: Any) -> list[Atom]:
        """Applies `step` to the equations of a function of these operands."""
        own = [Var(var.aval) for var in closed.jaxpr.constvars]
        self._constants.update(zip(own, closed.consts, strict=True))
        return walk(closed.jaxpr, atoms, step, lambda literal: literal, consts=own)

    def finish(
        self, like: Jaxpr, inputs: Sequence[Var], outputs: Any
    ) -> tuple[Jaxpr, list[ArrayLike]]:
        """Returns the jaxpr, and the constants that it takes before `inputs`."""
        inputs = [*self._constants, *inputs]
        live = live_eqns(assemble(like, inputs, outputs, self._eqns).jaxpr)
        return assemble(like, inputs, outputs, live).jaxpr, list(self._constants.values())


def _is_given_a_key(eqn: JaxprEqn) -> bool:
    return not eqn.effects and any(is_key(x.aval) for x in eqn.invars)


def inlined(
    jaxpr: Jaxpr, wanted: Callable[[JaxprEqn], bool] = _is_given_a_key
) -> tuple[Jaxpr, list[ArrayLike]]:
    """Puts the equations of each wanted `jit` in its place: by default, those that get a key.

    Returns:
        The jaxpr, and the constants of those calls, which it takes before its own inputs.
    """
    writer = _Writer()

    def step(eqn: JaxprEqn, atoms: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit" and wanted(eqn):
            return writer.call(eqn.params["jaxpr"], atoms, step)
        return writer.copy(eqn, atoms)

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = walk(jaxpr, jaxpr.invars, step, lambda literal: literal, consts=jaxpr.constvars)
    return writer.finish(jaxpr, inputs, outputs)


def hoisted(traced: Traced, constants: Sequence[Array]) -> tuple[Traced, list[Array]]:
    """Computes at once whatever does not read a function's arguments.

    Returns:
        The rest of the function, and its constants.
    """
    jaxpr, writer, count = traced.jaxpr, _Writer(), len(constants)
    reached = set(jaxpr.invars[count:])

    def is_reached(atoms: Sequence[Atom]) -> bool:
        return any(isinstance(x, Var) and x in reached for x in atoms)

    def step(eqn: JaxprEqn, atoms: list[Any]) -> list[Any]:
        if not is_reached(atoms):
            return writer.copy(eqn, atoms)
        if eqn.primitive.name == "jit":
            return writer.call(eqn.params["jaxpr"], atoms, step)
        reached.update(results := writer.copy(eqn, atoms))  # type: ignore[arg-type]
        return results

    outputs = walk(jaxpr, jaxpr.invars, step, lambda literal: literal)
    flat, more = writer.finish(jaxpr, jaxpr.invars, outputs)
    before = [x for x in flat.eqns if not is_reached(x.invars)]
    after = [x for x in flat.eqns if is_reached(x.invars)]
    read = [*(x for eqn in after for x in eqn.invars), *flat.outvars]
    handed = list(dict.fromkeys(x for x in read if not (isinstance(x, Literal) or x in reached)))
    fixed, arguments = flat.invars[: len(more) + count], flat.invars[len(more) + count :]
    values = jaxpr_as_fun(assemble(flat, fixed, handed, before))(*more, *constants)
    return Traced(assemble(flat, [*handed, *arguments], flat.outvars, after), traced.result), values


def with_bits_given(traced: Traced, places: Sequence[Place]) -> tuple[Traced, list[ArrayLike]]:
    """Makes the bits of the draws at some places the last arguments of a function.

    Returns:
        The function, and the constants that it takes before its own.
    """
    jaxpr, constants = _with_bits_given(traced.jaxpr, places)
    return Traced(ClosedJaxpr(jaxpr, ()), traced.result), constants


def _with_bits_given(jaxpr: Jaxpr, places: Sequence[Place]) -> tuple[Jaxpr, list[ArrayLike]]:
    (flat, constants), writer = inlined(jaxpr), _Writer()
    numbers, bits = {id(eqn): number for number, eqn in enumerate(flat.eqns)}, {}

    def step(eqn: JaxprEqn, atoms: list[Any]) -> list[Any]:
        if not (own := [place for place in places if place[0] == numbers[id(eqn)]]):
            return writer.copy(eqn, atoms)
        if eqn.primitive.name == "random_bits":
            bits[own[0]] = eqn.outvars[0]
            return list(eqn.outvars)
        scan = _scan_over_bits(eqn, [place[1:] for place in own])
        stacked = scan.jaxpr.invars[len(atoms) :]
        bits.update(zip(own, stacked, strict=True))
        return writer.call(scan, [*atoms, *stacked], writer.copy)

    outputs = walk(flat, flat.invars, step, lambda literal: literal)
    jaxpr, more = writer.finish(flat, [*flat.invars, *(bits[x] for x in places)], outputs)
    return jaxpr, [*more, *constants]


def _scan_over_bits(eqn: JaxprEqn, places: Sequence[Place]) -> ClosedJaxpr:
    """Returns a scan that also takes the bits of some draws, with a row for each turn."""
    closed, (start, size) = eqn.params["jaxpr"], scan_carries(eqn)
    body, constants = _with_bits_given(closed.jaxpr, places)
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}

    def scan(*args: Array) -> list[Array]:
        def turn(carry: list[Array], rows: Any) -> tuple[list[Array], list[Array]]:
            inputs = *constants, *closed.consts, *args[:start], *carry, *rows
            outputs = jaxpr_as_fun(ClosedJaxpr(body, ()))(*inputs)
            return outputs[:size], outputs[size:]

        carry, stacked = lax.scan(
            turn, list(args[start : start + size]), args[start + size :], **options
        )
        return [*carry, *stacked]

    stack = jax.make_jaxpr(lambda *rows: [lax.broadcast(x, (options["length"],)) for x in rows])
    bits = stack(*(var.aval for var in body.invars[-len(places) :])).out_avals
    return jax.make_jaxpr(scan)(*(atom.aval for atom in eqn.invars), *bits)
