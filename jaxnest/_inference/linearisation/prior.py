"""A prior as a normal law, in the unconstrained coordinates in which it is closest to one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.newton import matvec
from jaxnest._inference.linearisation.jacobian import mode_of
from jaxnest._inference.model import FittedPrior, Prior, log_prior, parameters, theta_shapes
from jaxnest._inference.transforms.bijector import Bijector, Kind
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, flattened, is_concrete, unflattened

_DRAWS = 2**14  # which give a deviation to 0.6%, if there is no log_prior to give it exactly


@dataclasses.dataclass(frozen=True, eq=False)
class NormalPrior:
    """The bijector's free coordinates are taken to be `root` times white noise."""

    like: PyTree
    bijector: Bijector
    root: np.ndarray  # (numbers, free ones)

    @staticmethod
    def of(model: Prior) -> "NormalPrior":
        """Fits a prior whose numbers are continuous. Those that the others fix are left out."""
        if not is_concrete(found := _draws(model)):
            raise TypeError("Linearised needs a prior that reads no traced value. Leave it out.")
        if not np.isfinite(draws := np.asarray(found)).all():
            raise ValueError("prior gave NaN or infinity. Make its draws finite.")
        bijector = Bijector.of(draws, np.arange(draws.shape[1]))
        is_free = ~bijector.has(Kind.TIED)
        if bijector.discrete.any() or not is_free.any():
            raise ValueError(
                "Linearised needs theta to be continuous, and a part of it is discrete or all of "
                "it is fixed. Use the objective itself."
            )
        like, has_score = theta_shapes(model), is_free.all() and is_smooth(model)

        def log_density(z: Array) -> Array:
            flat = bijector.decode(z)[0]
            return log_prior(model, unflattened(flat, like)) - bijector.encode(flat)[1].sum()

        def row(flat: Array) -> Array:
            z = bijector.encode(flat)[0]
            return jnp.stack([z, jax.grad(log_density)(z) if has_score else 0 * z])

        rows = np.asarray(compiled(jax.vmap(row), draws, runs_for="a moment"), np.float64)
        rows = rows[np.isfinite(rows).all((1, 2))][..., is_free]
        root = np.zeros((len(is_free), is_free.sum()), draws.dtype)
        root[is_free] = _root(*np.moveaxis(rows - rows.mean(0), 1, 0))
        return NormalPrior(like, bijector, root)

    def theta_near(self, theta: PyTree, x: Array) -> PyTree:
        """Returns theta after a step of `x` in the white noise, to first order."""
        flat = flattened(theta)
        log_slopes = self.bijector.encode(flat)[1]
        slopes = jnp.where(log_slopes > -np.inf, jnp.exp(-log_slopes), 0)
        return unflattened(self.bijector.unranked(flat + slopes * matvec(self.root, x)), self.like)

    def theta(self, noise: Array) -> PyTree:
        """Returns the theta of some white noise."""
        flat = self.bijector.decode(matvec(self.root, noise))[0]
        return unflattened(self.bijector.unranked(flat), self.like)

    def noise(self, theta: PyTree) -> Array:
        """Inverts `theta`."""
        return matvec(np.linalg.pinv(self.root), self.bijector.encode(flattened(theta))[0])


def is_smooth(model: Prior) -> bool:
    """Returns whether there is a `log_prior`, with second derivatives."""
    like = theta_shapes(model)

    def solve(x: Array) -> tuple[Array, None]:
        return log_prior(model, unflattened(x, like))[None], None

    return bool(model.log_prior) and mode_of(solve, jax.eval_shape(flattened, like)) == "forward"


def _draws(model: Prior) -> Array:
    if isinstance(model.prior, FittedPrior):
        return compiled(jax.vmap(flattened), model.prior.draws, runs_for="a moment")  # type: ignore[no-any-return]

    def draw() -> Array:
        keys = jax.random.split(fixed_key(0x299F31D0), _DRAWS)
        return each(lambda key: flattened(parameters(model, key)), keys)  # type: ignore[no-any-return]

    return compiled(draw, runs_for="a moment")  # type: ignore[no-any-return]


def _root(z: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Returns a root of the covariance of centred draws.

    By Stein's identity the precision is the slope of the negated scores on the draws. For a normal
    law that has no sampling error. It fails if the density has an edge, and then differs clearly.
    """
    count, size = z.shape
    root = np.linalg.cholesky(z.T @ z / count)
    slope = -np.linalg.solve(root, z.T) @ scores @ root / count
    precisions, axes = np.linalg.eigh((slope + slope.T) / 2)
    is_close = np.abs(precisions - 1).max() < min(4 * (size**0.5 + 2) / count**0.5, 0.9)
    return root @ axes / np.sqrt(precisions) if is_close else root  # type: ignore[no-any-return]
