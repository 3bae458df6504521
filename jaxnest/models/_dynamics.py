"""Three mechanical systems whose masses and lengths are found by driving them.

They are the tasks of TestBED (Kerrigan, Hedman, Iqbal and Rainforth 2026). Theta holds the logs of
the physical constants, each `N(0, 0.01)`. The design has a control for each of 50 steps. The state
starts at 0 and is observed at every step, with `y_t ~ N(y_{t-1} + 0.05 f, 0.0005 I)`, where `f` is
its time derivative.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats
from jax.typing import ArrayLike

from jaxnest.models._experiments import ReferenceExperiment, normal_prior

_STEPS, _INTERVAL, _NOISE, _GRAVITY = 50, 0.05, math.sqrt(0.0005), 9.81

# Of the constants, the positions, the velocities and the control.
Acceleration = Callable[[Array, Array, Array, Array], Array]


def _driven(
    acceleration: Acceleration, constants: int, positions: int, limit: ArrayLike, best_gain: float
) -> ReferenceExperiment:
    """Returns the experiment of a system whose controls lie within `limit` of 0."""
    rest, limit = np.zeros(2 * positions, np.float32), np.asarray(limit, np.float32)

    def advanced(theta: Array, state: Array, control: Array) -> Array:
        position, velocity = jnp.split(state, 2)
        change = acceleration(jnp.exp(theta), position, velocity, control)
        return state + _INTERVAL * jnp.concatenate([velocity, change])

    def simulate(key: Array, theta: Array, controls: Array) -> Array:
        def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            state = advanced(theta, state, inputs[0]) + inputs[1]
            return state, state

        noise = _NOISE * jax.random.normal(key, (len(controls), rest.size))
        return lax.scan(step, jnp.asarray(rest, noise.dtype), (controls, noise))[1]

    def log_likelihood(y: Array, theta: Array, controls: Array) -> Array:
        before = jnp.concatenate([rest[None], y[:-1]])
        means = jax.vmap(advanced, (None, 0, 0))(theta, before, controls)
        return stats.norm.logpdf(y, means, _NOISE).sum()

    return ReferenceExperiment(
        **normal_prior((constants,), scale=0.1),
        simulate=simulate,
        log_likelihood=log_likelihood,
        start=np.random.default_rng(0).uniform(-limit, limit, (_STEPS, *limit.shape)),
        bounds=(-limit, limit),
        best_gain=best_gain,
    )


def pendulum() -> ReferenceExperiment:
    """A damped pendulum of unknown mass and length. The design is 50 torques in `[-1, 1]`.

    Returns:
        The experiment. Its start is random, and its `best_gain` is TestBED's best lower bound.

    Examples:
        >>> import jaxnest as jn
        >>> jn.models.pendulum().start.shape
        (50,)
    """

    def acceleration(constants: Array, angle: Array, speed: Array, torque: Array) -> Array:
        mass, length = constants
        gravity = -_GRAVITY * jnp.sin(angle) / (2 * length)
        return 3 * (gravity + (torque - 0.1 * speed) / (mass * length**2))

    return _driven(acceleration, 2, 1, 1, best_gain=3.982)


def cart_pole() -> ReferenceExperiment:
    """A pole on a cart, with two unknown masses and a length. The design is 50 forces in `[-5, 5]`.

    Returns:
        The experiment. Its start is random, and its `best_gain` is TestBED's best lower bound.

    Examples:
        >>> import jaxnest as jn
        >>> jn.models.cart_pole().start.shape
        (50,)
    """

    def acceleration(constants: Array, position: Array, velocity: Array, force: Array) -> Array:
        pole, cart, length = constants
        sin, cos, spin = jnp.sin(position[1]), jnp.cos(position[1]), velocity[1]
        cart_drag, pole_drag = 0.01 * (position + velocity)
        push = force + pole * length * spin**2 * sin
        along = push + pole * _GRAVITY * sin * cos - cart_drag - pole_drag * cos / length
        around = (push + cart_drag + pole_drag * cos / length) * cos
        around += (cart + pole) * _GRAVITY * sin
        return jnp.stack([along, -around / length]) / (cart + pole * sin**2)

    return _driven(acceleration, 3, 2, 5, best_gain=7.148)


def double_pendulum() -> ReferenceExperiment:
    """Two links of unknown masses and lengths. The design is 50 pairs of torques, up to 4 and 2.

    Returns:
        The experiment. Its start is random, and its `best_gain` is TestBED's best lower bound.

    Examples:
        >>> import jaxnest as jn
        >>> jn.models.double_pendulum().start.shape
        (50, 2)
    """

    def acceleration(constants: Array, angle: Array, speed: Array, torque: Array) -> Array:
        upper_mass, lower_mass, upper, lower = constants
        mass, coupling = upper_mass + lower_mass, lower_mass * upper * lower
        # The inertia matrix is [[first, cross], [cross, second]].
        second = lower_mass * lower**2
        cross = second + coupling * jnp.cos(angle[1])
        first = mass * upper**2 + 2 * cross - second
        coriolis, spin = -coupling * jnp.sin(angle[1]), 2 * speed[0] + speed[1]
        hanging = _GRAVITY * lower_mass * lower * jnp.sin(angle.sum())
        on_upper = torque[0] - _GRAVITY * mass * upper * jnp.sin(angle[0]) - hanging
        on_upper -= coriolis * spin * speed[1]
        on_lower = torque[1] - hanging - coriolis * speed[0] * (speed[1] - spin) / 2
        solved = second * on_upper - cross * on_lower, first * on_lower - cross * on_upper
        return jnp.stack(solved) / (first * second - cross**2)

    return _driven(acceleration, 4, 2, np.array([4, 2]), best_gain=12.310)
