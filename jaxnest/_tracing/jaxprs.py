"""Small operations on jaxprs that work alike on every supported JAX version."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

_T = TypeVar("_T")
Atom = Var | Literal  # an operand of an equation

UNREPEATABLE = frozenset(("io_callback", "rng_uniform"))
CUSTOM_RULES = frozenset(("custom_jvp_call", "custom_vjp_call"))
CALLBACKS = frozenset(("pure_callback", "io_callback", "ffi_call"))
CALLS = CUSTOM_RULES | {"jit", "closed_call", "remat2", "checkpoint"}


def is_sampler(name: str) -> bool:
    """Returns whether an operation draws from a key.

    Newer versions of JAX have more such primitives.
    """
    keeps_keys = ("seed", "wrap", "unwrap", "clone", "split", "fold_in")
    return name.startswith("random_") and name.removeprefix("random_") not in keeps_keys


def is_ref(aval: object) -> bool:
    """Returns whether a type is that of a mutable array reference."""
    return isinstance(aval, jax.ref.AbstractRef)


def assemble(
    like: Jaxpr, inputs: Sequence[Var], outputs: Sequence[Atom], eqns: Sequence[JaxprEqn]
) -> ClosedJaxpr:
    """Returns a jaxpr without constants, made from parts of `like`."""
    effects = frozenset(effect for eqn in eqns for effect in eqn.effects)
    return ClosedJaxpr(Jaxpr((), inputs, outputs, eqns, effects, like.debug_info), ())


def live_eqns(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Returns the equations that a result or a side effect needs."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def isolated(jaxpr: Jaxpr, eqn: JaxprEqn) -> ClosedJaxpr:
    """Returns one equation of `jaxpr`, as a function of its distinct operands."""
    operands = dict.fromkeys(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return assemble(jaxpr, list(operands), eqn.outvars, [eqn])


def applied(jaxpr: Jaxpr, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Evaluates one equation of `jaxpr`, with a value for each operand."""
    pairs = zip(eqn.invars, operands, strict=True)
    distinct = {var: x for var, x in pairs if not isinstance(var, Literal)}
    return jaxpr_as_fun(isolated(jaxpr, eqn))(*distinct.values())  # type: ignore[no-any-return]


def inner_jaxprs(value: object) -> Iterator[Jaxpr]:
    """Returns the jaxprs in an equation's parameter."""
    if isinstance(value, ClosedJaxpr):
        yield value.jaxpr
    elif isinstance(value, Jaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from inner_jaxprs(item)


def scan_carries(eqn: JaxprEqn) -> tuple[int, int]:
    """Returns the position of a scan's first carry among its inputs, and the number of carries."""

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        # The parameters that hold these counts differ by version; the ranks do not.
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = eqn.params["jaxpr"].jaxpr
    size = unstacked(eqn.outvars, body.outvars)
    return unstacked(eqn.invars, body.invars) - size, size


def marks_inside(eqn: JaxprEqn, body: Jaxpr, marked: Sequence[bool]) -> list[bool]:
    """Returns which inputs of an equation's body may depend on its marked inputs."""
    name = eqn.primitive.name
    if name in CALLS:
        return list(marked)
    if name != "scan":
        return [True] * len(body.invars)
    start, size = scan_carries(eqn)
    return [mark or start <= index < start + size for index, mark in enumerate(marked)]


def walk(
    jaxpr: Jaxpr,
    inputs: Sequence[_T],
    step: Callable[[JaxprEqn, list[_T]], Iterable[_T]],
    default: Callable[[Any], _T],
    *,
    consts: Sequence[_T] = (),
    join: Callable[[list[_T]], _T] | None = None,
) -> list[_T]:
    """Carries values of any kind through a jaxpr's equations, and returns those of its outputs.

    Every interpreter and every analysis of the library is a `step` for this function.

    Args:
        jaxpr: What to walk. The jaxprs inside its equations are left to `step`.
        inputs: A value for each input.
        step: Gives the values of an equation's results from those of its operands.
        default: Gives the value of a literal, and of a constant that `consts` lacks.
        consts: A value for each constant.
        join: Gives the new value of a mutable reference, from all the operands and results of an
            equation that uses it.
    """
    values: dict[Atom, _T] = dict(zip(jaxpr.constvars, consts, strict=False))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_T]:
        return [
            default(x) if isinstance(x, Literal) or x not in values else values[x] for x in atoms
        ]

    for eqn in jaxpr.eqns:
        before = read(eqn.invars)
        after = list(step(eqn, before))
        values.update(zip(eqn.outvars, after, strict=True))
        if join:
            values.update({var: join(before + after) for var in eqn.invars if is_ref(var.aval)})
    return read(jaxpr.outvars)


def all_eqns(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Returns the equations of a jaxpr, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(list(eqn.params.values())):
            yield from all_eqns(inner)


def always_calls_back(jaxpr: Jaxpr, keeps_branches: bool = False) -> bool:
    """Returns whether a function calls Python for every draw of a tile.

    `vmap` takes both sides of a branch, unless the condition is one for all lanes. Equinox's checks
    for errors make it so, by `unvmap_any`.
    """
    keeps_branches |= any(eqn.primitive.name == "unvmap_any" for eqn in jaxpr.eqns)
    return any(
        eqn.primitive.name in ("pure_callback", "io_callback", "debug_callback")
        or any(always_calls_back(x, keeps_branches) for x in inner_jaxprs([*eqn.params.values()]))
        for eqn in jaxpr.eqns
        if not (keeps_branches and eqn.primitive.name == "cond")
    )


def primitive_names(jaxpr: Jaxpr) -> frozenset[str]:
    """Returns the names of the operations in a jaxpr, at any depth."""
    return frozenset(eqn.primitive.name for eqn in all_eqns(jaxpr))
