"""A mixture density network (Bishop 1994), which gives a law of coordinates from a context."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnest._inference.mixtures.heavy_tailed import DiscreteCells, HeavyTailedMixture
from jaxnest._inference.transforms.whitening import Whitening

# Units in a hidden layer, and hidden layers. Fewer underfit the posterior; more slow every step.
_WIDTH, _DEPTH = 128, 3

Weights = list[tuple[Array, Array]]  # of each layer: a matrix, and a bias


class Network(NamedTuple):
    """A mixture density network. Its last bias has the shape of the mixture's parameters."""

    weights: Weights
    whitening: Whitening

    @staticmethod
    def start(rng: np.random.Generator, whitening: Whitening, discrete: int) -> "Network":
        """Gives an untrained network, whose components are spread around the regression's mean."""
        (c, inputs), dtype = whitening.slopes.shape, whitening.slopes.dtype
        k = 32 if c <= 2 else int(np.clip(2048 // c**2, 1, 16))
        rows = HeavyTailedMixture.rows(c, discrete)
        spreads = np.repeat([0, 0, 1, 0, 1, 0, 0], rows)
        bias = spreads[:, None] * rng.standard_normal((sum(rows), k)) * (np.arange(k) > 0)
        sizes = [inputs, *[_WIDTH] * _DEPTH] if inputs else [0]
        shapes = itertools.pairwise(sizes)
        weights = [(rng.standard_normal((a, b)) / np.sqrt(a), np.zeros(b)) for a, b in shapes]
        weights.append((np.zeros((sizes[-1], bias.size)), bias))
        return Network(jax.tree.map(lambda x: x.astype(dtype), weights), whitening)

    def components(self, features: Array, discrete: int) -> HeavyTailedMixture:
        """Returns the law of the whitened coordinates, and of the discrete ones."""
        *layers, (matrix, bias) = self.weights
        x = features
        for layer, offset in layers:
            x = jax.nn.silu(x @ layer + offset)
        raw = (x @ matrix).reshape(bias.shape) + bias
        return HeavyTailedMixture.of(raw, len(self.whitening.intercept), discrete)

    def log_prob(self, context: Array, z: Array, rounded: Array, cells: DiscreteCells) -> Array:
        """Gives the log density of continuous coordinates `z` and discrete ones in a context."""
        features = self.whitening.features(context)
        x = self.whitening.whitened(z, self.whitening.shift(features))
        log_q = self.components(features, rounded.size).log_prob(x, rounded, cells)
        return log_q + self.whitening.log_determinant
