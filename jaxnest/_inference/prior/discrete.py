"""Whether a part of theta is discrete, as a class or a count is, whatever type it is stored in."""

import jax
import numpy as np

from jaxnest._inference.batching import each
from jaxnest._inference.model import FittedPrior, Prior, parameters, theta_shapes
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import flattened, is_concrete, is_float, taken

_DRAWS = 128  # enough for a discrete number to repeat a value
_LEAST_GAP = 64  # floats between two values; closer ones may be a continuous law, rounded
_MAX_COUNT = 2**17  # beyond which float32 has fewer floats than that between whole numbers


def has_discrete_part(model: Prior) -> bool:
    """Returns whether some number of theta is always whole, or often repeats its values."""
    if not all(map(is_float, jax.tree.leaves(theta_shapes(model)))):
        return True

    def draw() -> jax.Array:
        if isinstance(model.prior, FittedPrior):  # whose new draws may be slow to compile
            return jax.vmap(flattened)(taken(model.prior.draws, slice(_DRAWS)))
        keys = jax.random.split(fixed_key(), _DRAWS)
        return each(lambda key: flattened(parameters(model, key)), keys)

    if not is_concrete(draws := compiled(draw, runs_for="a moment")):
        return False
    draws = np.sort(np.asarray(draws), 0)
    with np.errstate(invalid="ignore"):
        gaps, size = np.diff(draws, axis=0), np.abs(draws).max(0)
        are_apart = ((gaps == 0) | (gaps > _LEAST_GAP * np.spacing(size))).all(0) & gaps.any(0)
    is_whole = (draws == np.round(draws)).all(0) & (size < _MAX_COUNT)
    return bool((are_apart & (is_whole | ((gaps == 0).mean(0) > 0.25))).any())
