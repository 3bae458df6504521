"""The mass that a Gaussian mixture has inside the constraints on theta."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxnest._inference.amortised.conditionals import Conditional
from jaxnest._inference.batching import each
from jaxnest._inference.mixtures.gaussian import GaussianMixture
from jaxnest._tracing.compiled import Compiled

Constraint = Callable[[Array], Array]  # whether a flat theta is possible

LEAST_MASS = 0.25  # a mixture with less inside fits badly, and is slow to draw from
MAX_TRIES = 128  # of a rejection sampler; at that mass, all of them fail once in 10^16 draws
# For the mass inside the support, whose error would shift every log density.
_POINTS, _SCRAMBLINGS = 2**14, 16


@dataclasses.dataclass(frozen=True, eq=False)
class Truncation:
    """Constraints, as the coordinates of a mixture meet them."""

    conditional: Conditional
    labels: np.ndarray  # the discrete coordinates of each group
    constraints: tuple[Constraint, ...]

    def allows(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Returns which points `(n, c)` are inside, for an `n` that is a multiple of `_POINTS`."""
        if not self.constraints:
            return np.ones(len(x), bool)
        z = np.concatenate([x, self.labels[group]], 1).astype(
            self.conditional.bijector.spread.dtype
        )
        return np.concatenate([self._allows(part) for part in np.split(z, len(z) // _POINTS)])

    def drawn(
        self, mixture: GaussianMixture, groups: np.ndarray, rng: np.random.Generator, batches: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns shuffled draws `(n, c)` of a mixture, their groups, and which are inside."""
        counts, drawn = rng.multinomial(batches * _POINTS, mixture.weight), []
        for count, mean, covariance in zip(counts, *mixture[1:], strict=True):
            drawn.append(rng.multivariate_normal(mean, covariance, count, method="cholesky"))
        order = rng.permutation(batches * _POINTS)
        x, group = np.concatenate(drawn)[order], np.repeat(groups, counts)[order]
        return x, group, self.allows(x, group)

    def masses(
        self, mixtures: Sequence[GaussianMixture], groups: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Returns each mixture's mass inside, and the standard error of the first one's log.

        The others are close to the first. So they share its points, and need fewer of them.
        """
        if not self.constraints:
            return np.ones(len(mixtures)), 0.0
        from scipy.stats import qmc  # slow to import

        def points(seed: int) -> tuple[np.ndarray, np.ndarray]:
            sobol = qmc.Sobol(1 + mixtures[0].mean.shape[1], rng=np.random.default_rng(seed))
            uniform = sobol.random(_POINTS) + 2.0**-31
            return uniform[:, 0], special.ndtri(uniform[:, 1:])

        def mass(mixture: GaussianMixture, uniform: np.ndarray, noise: np.ndarray) -> float:
            pick = np.searchsorted(np.cumsum(mixture.weight)[:-1], uniform)
            x = mixture.mean[pick]
            for index, root in enumerate(np.linalg.cholesky(mixture.covariance)):
                x[pick == index] += noise[pick == index] @ root.T
            return float(self.allows(x, groups[pick]).mean())

        shared = points(0)
        rough = np.array([mass(x, *shared) for x in mixtures])
        fine = np.array(
            [rough[0], *(mass(mixtures[0], *points(i)) for i in range(1, _SCRAMBLINGS))]
        )
        error = fine.std(ddof=1) / np.sqrt(len(fine)) / max(fine.mean(), LEAST_MASS)
        return rough + fine.mean() - rough[0], float(error)

    @functools.cached_property
    def _allows(self) -> Compiled:
        conditional, dtype = self.conditional, self.conditional.bijector.spread.dtype
        like = jax.ShapeDtypeStruct(conditional.drawn.shape, dtype)

        def one(z: Array) -> Array:
            flat = conditional.decode(z, jnp.zeros(like.shape, dtype), like)[0]
            return jnp.stack([constraint(flat) for constraint in self.constraints]).all()

        rows = np.zeros((_POINTS, len(conditional.free)), dtype)
        return Compiled.of(lambda z: each(one, z), rows, runs_for="a moment")
