"""Sensors on the unit interval, for a field with the covariance `exp(-|s - t| / 0.2)`.

Theta is the white noise that drives the field, with one number for each point of a grid.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.models._experiments import ReferenceExperiment, normal_outcome, normal_prior

_LENGTH, _WIDTH = 0.2, 0.02  # of the field's correlation, and of a sensor
_SENSORS = np.linspace(0.1, 0.9, 8)


def _field(noise: Array) -> Array:
    """Returns the field, a first-order autoregression, in a time that is linear in its size."""
    kept = math.exp(-1 / (noise.size - 1) / _LENGTH)
    # With the decay divided out it is a running sum. The factors stay within exp(1 / _LENGTH).
    decay = (kept ** np.arange(noise.size)).astype(noise.dtype)
    scale = np.append(1, np.full(noise.size - 1, math.sqrt(1 - kept**2))).astype(noise.dtype)
    return decay * lax.cumsum(scale / decay * noise)


def _weights(sensors: Array, points: int) -> Array:
    """Returns each sensor's weights on the grid, as a row."""
    grid = np.linspace(0, 1, points, dtype=np.float32)
    return jax.nn.softmax(-(((sensors[:, None] - grid[None]) / _WIDTH) ** 2), 1)


def gaussian_field(points: int = 1000) -> ReferenceExperiment:
    """Sensors that each read a local mean of a Gaussian field, with a noise of 0.1.

    Args:
        points: The size of the grid, and so of theta.

    Returns:
        The experiment. Its design is the sensors' positions, and its `gain` is a closed form.

    Examples:
        >>> import jaxnest as jn
        >>> print(f"{jn.models.gaussian_field().truth:.2f}")
        16.54
    """

    def matrix(sensors: Array) -> Array:
        to_noise = jax.linear_transpose(_field, jnp.zeros(points))
        return jax.vmap(lambda row: to_noise(row)[0])(_weights(sensors, points))

    def gain(sensors: Array) -> Array:
        return jnp.log1p((jnp.linalg.svdvals(matrix(jnp.asarray(sensors))) / 0.1) ** 2).sum() / 2

    return ReferenceExperiment(
        **normal_prior((points,)),
        **normal_outcome(lambda theta, x: (jnp.dot(matrix(x), theta, precision="highest"), 0.01)),
        start=_SENSORS.copy(),
        truth=float(gain(jnp.asarray(_SENSORS))),
        gain=gain,
        bounds=(0, 1),
    )


def diffusion(points: int = 1000) -> ReferenceExperiment:
    """Sensors that read the steady temperature of a heated rod, whose conductivity is unknown.

    The log of the conductivity `k` is half the field of `gaussian_field`. The temperature `u`
    solves `-(k u')' = 8`, and is 0 at both ends. A sensor reads a local mean, with a noise of 0.05.

    Args:
        points: The size of the grid, and so of theta.

    Returns:
        The experiment. Its design is the sensors' positions, which start in the left half.

    Examples:
        >>> import jaxnest as jn
        >>> jn.models.diffusion().start.shape
        (6,)
    """

    def moments(theta: Array, sensors: Array) -> tuple[Array, float]:
        grid, resistance = np.linspace(0, 1, points, dtype=np.float32), jnp.exp(-_field(theta) / 2)
        # The flux is 8 (s - peak), and the peak is where the temperature returns to 0 at the end.
        peak = (grid * resistance).sum() / resistance.sum()
        slope = 8 * (peak - grid) * resistance
        # A local mean of the temperature is a weighted sum of its slopes.
        beyond = lax.cumsum(_weights(sensors, points), 1, reverse=True) / points
        return jnp.dot(beyond, slope, precision="highest"), 0.05**2

    return ReferenceExperiment(
        **normal_prior((points,)),
        **normal_outcome(moments),
        start=np.linspace(0.2, 0.45, 6),
        bounds=(0, 1),
    )
