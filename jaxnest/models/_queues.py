"""Queues whose mean waits are known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest import means, truncation
from jaxnest._checks import as_count
from jaxnest.models._reference import Reference, known

_LONGEST = 200  # the Lindley queue is longer with a chance below 1e-30


def mm1_wait(load: float = 0.5) -> Reference:
    """The steady-state mean wait in an M/M/1 queue with unit service rate: `load / (1 - load)`."""
    if not 0 < load < 1:
        raise ValueError(
            f"load must lie strictly between 0 and 1 for a stable queue, got {load!r}."
        )

    def step(key: Array, wait: Array) -> Array:
        service, gap = jax.random.exponential(key, (2,))
        return jnp.maximum(wait + service - gap / load, 0)

    problem = means.steady_state(step, lambda wait: wait, 0.0, lambda wait: wait == 0)
    return known(problem, load / (1 - load))


def _chance_to_grow(t: Any) -> ArrayLike:
    """Returns the chance that the queue grows at step `t`. It peaks every 50 steps."""
    return 0.2 + 0.2 * abs(t % 50 - 25) / 25


def lindley_step(key: Array, length: Array, t: Array) -> Array:
    """`max(length + 1 or - 1, 0)`, where the chance of growing swings between 0.2 and 0.4."""
    return jnp.maximum(length + jnp.where(jax.random.uniform(key) < _chance_to_grow(t), 1, -1), 0)


def lindley_queue(steps: int) -> Reference:
    """The mean of that recursion after `steps` steps from 0. The truth is from its exact law."""
    law = np.zeros(_LONGEST)
    law[0] = 1
    for t in range(1, as_count("steps", steps) + 1):
        up, down = law * _chance_to_grow(t), law * (1 - _chance_to_grow(t))
        law = np.append(down[0], up[:-1]) + np.append(down[1:], 0)
    problem = truncation.chain(lindley_step, lambda length: length, 0.0, steps)
    return known(problem, float(law @ np.arange(_LONGEST)))
