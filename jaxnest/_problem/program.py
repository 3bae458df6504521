"""A problem, traced into a hashable program and a flat list of arrays."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxnest._engine.sharding import is_varying, true_like, varying
from jaxnest._engine.sobol import Point
from jaxnest._problem.coordinates import Coordinates, Quasi, laid_out, quasi_random_draws
from jaxnest._problem.lowering import Lowered, lower
from jaxnest._problem.nested import Nested
from jaxnest._problem.tiled import Function, TiledStage
from jaxnest._settings import uncommitted
from jaxnest._tracing.jaxprs import UNREPEATABLE, always_calls_back
from jaxnest._tracing.jumps import may_jump
from jaxnest._tracing.randomness import check_callbacks_are_pure, check_draws_from_key, reads_words
from jaxnest._tracing.traced import Traced, snapshot, trace
from jaxnest._trees import Numbers, PyTree, as_arrays, is_concrete, zeros


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a result's pytree is laid out in a vector."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @staticmethod
    def of(tree: PyTree) -> "Layout":
        """Returns the layout of one result."""
        leaves, structure = jax.tree.flatten(tree)
        dtype = np.result_type(*(leaf.dtype for leaf in leaves))
        return Layout(structure, tuple(leaf.shape for leaf in leaves), dtype)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.shapes))

    def unravel(self, vector: Numbers) -> PyTree:
        """Returns the pytree of a vector. Leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            piece = vector[..., start : start + math.prod(shape)]
            leaves.append(piece.reshape((*vector.shape[:-1], *shape))[()])
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True)
class Program:
    """The lowered stages of a problem, with `init` and all closed-over arrays as arguments.

    Two programs are equal if they compute the same function of their arguments.
    """

    samples: tuple[Function, ...]
    values: tuple[Function, ...]
    init: range
    layout: Layout
    # Siblings' keys are consecutive numbers, which `jax.random` hashes. If a stage reads the words
    # of a key for itself, as to seed NumPy, then every child's key is hashed first.
    rehashed: bool
    jumps: tuple[bool, ...]  # whether each stage's value may jump in its inner mean

    def stages(self, coordinates: Sequence[Coordinates] = ()) -> list[TiledStage]:
        """Returns the stages. The first ones draw from these coordinates of a Sobol point."""
        parts = itertools.zip_longest(self.samples, self.values, coordinates)
        return [
            TiledStage(sample, value, self.rehashed and depth > 0, own)
            for depth, (sample, value, own) in enumerate(parts)
        ]

    def root(self, arguments: Sequence[PyTree], points: Point | None = None) -> PyTree:
        """Returns the parent of the first stage."""
        return list(arguments), [arguments[i] for i in self.init], Quasi(points)

    def coordinates(self, has_levels: bool) -> tuple[Coordinates, ...]:
        """Returns what each depth can take from a Sobol point. See `laid_out`."""
        samples, values = (
            tuple((traced, len(places)) for traced, places in functions)
            for functions in (self.samples, self.values)
        )
        return laid_out(quasi_random_draws(samples, values), has_levels)

    @property
    def functions(self) -> list[Traced]:
        """Every traced function."""
        return [function for function, _ in (*self.samples, *self.values)]

    @property
    def has_references(self) -> bool:
        """Whether a stage makes a mutable reference. JAX cannot compile one in `custom_vmap`."""
        return any(name.endswith("_ref") for f in self.functions for name in f.primitives)

    @property
    def calls_back(self) -> bool:
        """Whether every draw calls Python, whose time nothing here can foresee."""
        return any(always_calls_back(function.jaxpr) for function in self.functions)

    @property
    def repeatable(self) -> bool:
        """Whether a key always gives the same draw."""
        return all(UNREPEATABLE.isdisjoint(function.primitives) for function in self.functions)


def stage_out(key: Array, problem: Nested) -> tuple[Program, Array, list[Array]]:
    """Traces a problem. Returns its program, and the key and arguments to call it with."""
    # A concrete `init` stays so under `jit`, since only then can rare events be measured.
    with jax.core.eval_context() if is_concrete(problem.init) else contextlib.nullcontext():
        init = jax.tree.map(_strongly_typed, as_arrays("init", problem.init))
    true = true_like((key, init))
    program, arguments = _trace_stages(lower(problem), *varying((key, init), true))
    # Inside shard_map a trace records which devices each value varies over. Every draw varies
    # over all the axes that anything does, and closures show theirs only once traced.
    wider = true_like((true, arguments))
    if is_varying(wider) and jax.typeof(wider) != jax.typeof(true):
        true = wider
        program, arguments = _trace_stages(lower(problem), *varying((key, init), true))
    return program, varying(key, true), arguments


def _strongly_typed(array: Array) -> Array:
    """Drops a weak type, so that a Python float and an array share their compiled code."""
    return lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array


def _trace_stages(stages: list[Lowered], key: Array, init: PyTree) -> tuple[Program, list[Array]]:
    arguments = jax.tree.leaves(init)
    init_range = range(len(arguments))
    places: dict[int, tuple[int, Any]] = {}  # so that an array in several closures is passed once
    samples: list[Function] = []
    values: list[Function] = []

    def record(into: list[Any], name: str, fn: Any, *args: PyTree) -> PyTree:
        with _blamed_on(name):
            traced, closed_over = trace(fn, *args)
        check_callbacks_are_pure(name, traced)
        for array in closed_over:
            if id(array) not in places:
                places[id(array)] = len(arguments), array
                arguments.append(array if isinstance(array, Array | jax.Ref) else np.asarray(array))
        into.append(Function(traced, tuple(places[id(array)][0] for array in closed_over)))
        return traced(closed_over, *args)

    jumps: list[bool] = []

    def chain(child_key: Array, root_key: Array, init: PyTree) -> PyTree:
        true = true_like(root_key)
        states, inner = [(init, None)], None
        for index, stage in enumerate(stages):
            name, parent = f"stage {index}: sample", states[-1]
            key = child_key if index else root_key
            states.append(record(samples, f"{name}(key, state)", stage.sample, key, parent))
            traced, closed_over = samples[-1]
            if not traced.reads(len(closed_over)):  # which saves most stages a second trace
                check_draws_from_key(name, stage.sample, key, parent)
        for index, stage in reversed(list(enumerate(stages))):
            count = varying(np.float32(1), true)
            label = f"stage {index}: value"
            value = record(values, label, stage.value, states[index + 1], inner, count)
            jumps.insert(0, may_jump(values[-1][0].jaxpr, len(jax.tree.leaves(inner))))
            inner = varying(zeros(value), true)
        return inner

    whole, result = jax.make_jaxpr(chain, return_shape=True)(key, key, init)
    parts = tuple(samples), tuple(reversed(values)), init_range, Layout.of(result)
    program = Program(*parts, reads_words(whole.jaxpr), tuple(jumps[:-1]))
    return program, uncommitted(list(map(snapshot, arguments)))


@contextlib.contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"jaxnest was tracing {name}.")
        raise
