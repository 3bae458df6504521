"""A problem together with its known value."""

import dataclasses
from typing import Any

import jax

from jaxnest import Nested
from jaxnest._trees import PyTree


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Reference(Nested):
    """A `Nested` whose value is known. Passed through `jit`, it becomes a plain `Nested`.

    Attributes:
        truth: The value, found without this library. None where no source gives one.
    """

    truth: PyTree = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Nested:
        return Nested.tree_unflatten(static, children)


def known(problem: Nested, truth: PyTree) -> Reference:
    """`problem`, with its value."""
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Nested)}
    return Reference(**fields, truth=truth)
