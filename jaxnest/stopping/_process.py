"""The checked arguments that every stopping function shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import as_count, check_scalar, check_signature
from jaxnest._trees import PyTree, as_arrays, as_float

Step = Callable[[Array, PyTree, Any], PyTree]
Reward = Callable[[PyTree, Any], Any]


class Process(NamedTuple):
    """A stopping problem."""

    step: Step
    reward: Callable[[PyTree, Any], Array]
    init: PyTree
    dates: int

    @staticmethod
    def of(step: Step, reward: Reward, init: PyTree, dates: int) -> "Process":
        """Returns the process, with a reward that is checked to be a scalar."""
        check_signature("step", step, "key", "state", "t")
        check_signature("reward", reward, "state", "t")

        def scalar_reward(state: PyTree, t: ArrayLike) -> Array:
            value = reward(state, t)
            check_scalar("reward", value, "Reduce over the assets, with a mean or a max.")
            return as_float(value)

        return Process(step, scalar_reward, as_arrays("init", init), as_count("dates", dates))

    def after_first_step(self, key: Array) -> PyTree:
        """Returns the state at date 1.

        Loops start here, since `init` may have another structure.
        """
        return as_arrays("The result of step", self.step(key, self.init, jnp.int32(1)))

    def walk(self, key: Array, observe: Callable[[PyTree, Array], PyTree]) -> PyTree:
        """Returns `observe(state, t)` along one path, stacked over the dates."""

        def advance(state: PyTree, t: Array) -> tuple[PyTree, PyTree]:
            state = self.step(jax.random.fold_in(key, t), state, t)
            return state, observe(state, t)

        first = self.after_first_step(jax.random.fold_in(key, 1))
        _, later = jax.lax.scan(advance, first, jnp.arange(2, self.dates + 1, dtype=jnp.int32))
        head = observe(first, jnp.int32(1))
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), head, later)
