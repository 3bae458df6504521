"""The inner means of a gain, by importance sampling.

Without a nuisance there is one, the evidence `p(y)`. With one there is also `p(y | target)`, and
if the nuisance's density is known only up to a function of the target, that function. A
likelihood that is itself estimated, as a population's is, has the second mean with no nuisance.
"""

import dataclasses
import math
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._checks import check_like
from jaxnest._inference.batching import each
from jaxnest._inference.importance.defensive import CONTROLLED, DefensiveMixture
from jaxnest._inference.model import Model, log_likelihood, redrawn, without_gradient
from jaxnest._tracing.tangents import tangent_only
from jaxnest._tracing.thresholds import unexamined_at_least
from jaxnest._trees import PyTree, as_constant, flattened, tree_where, unflattened

Role = Literal["evidence", "given target", "constant"]
_SCALES = np.geomspace(0.3, 1e-6, 16, dtype=np.float32)  # of the prior's spread
_FULLY_CONTROLLED = 0.4  # the fitted part's share from which on its control weight is not shrunk


class FittedProposal(NamedTuple):
    """A proposal for one outcome."""

    share: Array  # of the prior
    fitted: PyTree
    shift: Array | None = None  # a zero, whose derivative moves the fitted law

    def shifted(self, theta: PyTree, sign: int) -> PyTree:
        """Returns a theta plus or minus the shift."""
        if self.shift is None:
            return theta
        return unflattened(flattened(theta) + sign * self.shift, theta)


@dataclasses.dataclass(frozen=True, eq=False)
class Integral:
    """One inner mean. Without a mixture, its draws are the prior's or those of `nuisance`."""

    model: Model
    role: Role
    mixture: DefensiveMixture | None = None

    @property
    def sign(self) -> int:
        """The sign with which the log of this mean enters the gain."""
        return 1 if self.role == "given target" else -1

    @property
    def is_informed(self) -> bool:
        """Whether the likelihood is a factor."""
        return self.role != "constant"

    @property
    def keeps_theta(self) -> bool:
        """Whether this is the mean of an estimated likelihood, at the outer theta itself."""
        return self.role != "evidence" and self.model.nuisance is None

    def fit(self, y: PyTree, theta: PyTree, design: PyTree) -> FittedProposal | None:
        """Fits the proposal to one outcome.

        Any proposal has the same limit, so it needs no derivative.
        """
        if self.mixture is None:
            return None
        y, theta = lax.stop_gradient((y, theta))
        return FittedProposal(
            *lax.stop_gradient(self.mixture.fit(y, theta, without_gradient(design)))
        )

    def following(self, fit: FittedProposal | None, theta: PyTree) -> FittedProposal | None:
        """Returns a fit near the outer theta that moves with it, if the prior is differentiated.

        A precise outcome moves with that theta. Draws that stayed behind would each get a huge
        derivative, of either sign. Draws that cross an edge of the prior would bias it, so there
        they do stay.
        """
        if fit is None or not (self.mixture and self.mixture.search):
            return fit
        if (is_smooth := self.mixture.density.is_smooth) is None:
            return fit
        return fit._replace(shift=tangent_only(flattened(theta)) * is_smooth)

    def unfitted(self, key: Array, theta: PyTree) -> PyTree:
        """Returns a draw that knows nothing of the outcome."""
        if self.role == "evidence":
            return self.model.prior(key)
        return theta if self.keeps_theta else redrawn(self.model, key, theta)

    def companion(self, key: Array, theta: PyTree) -> PyTree:
        """Returns the `unfitted` draw that `draw` makes from this key, if it makes one."""
        return self.unfitted(key if self.mixture is None else jax.random.split(key, 3)[1], theta)

    def draw(self, key: Array, theta: PyTree, fit: FittedProposal | None, design: PyTree) -> PyTree:
        """Returns an inner draw and its log weight.

        For one outside the support, it is `theta` again.
        """
        if self.mixture is None or fit is None:
            return self.unfitted(key, theta), 0
        drawn, counts, is_prior = self._drawn(key, theta, fit, design)
        log_weight = jnp.where(counts, self.log_weight(drawn, fit, design, is_prior), -jnp.inf)
        return tree_where(log_weight == -jnp.inf, theta, drawn), log_weight

    def draw_with_control(
        self, key: Array, theta: PyTree, fit: FittedProposal, design: PyTree
    ) -> tuple[PyTree, Array, Array]:
        """Does as `draw`, and also returns the second of `log_weights`."""
        drawn, counts, _ = self._drawn(key, theta, fit, design)
        log_weight, log_control = self.log_weights(drawn, fit, design)
        log_weight = jnp.where(counts, log_weight, -jnp.inf)
        return tree_where(log_weight == -jnp.inf, theta, drawn), log_weight, log_control

    def log_weight(
        self, theta: PyTree, fit: FittedProposal | None, design: PyTree, is_prior: ArrayLike = True
    ) -> Array:
        """Returns the log of the prior's density over the mixture's, at a draw of either part."""
        if self.mixture is None or fit is None:
            return jnp.zeros(())
        log_p = self.mixture.density.log(theta)
        log_q = self.mixture.log_prob(fit.shifted(theta, -1), fit.fitted, without_gradient(design))
        return self._log_weight(log_p, log_q, fit.share, is_prior)

    def log_weights(
        self, theta: PyTree, fit: FittedProposal, design: PyTree
    ) -> tuple[Array, Array]:
        """Returns `log_weight`, and the log of a control weight, whose mean is exactly 1.

        That is the weight that the draw would have if the posterior were the fitted normal law. It
        is shrunk towards 1 as the prior takes over the mixture, which keeps it bounded.
        """
        assert self.mixture is not None
        assert self.mixture.log_probs is not None
        log_p = self.mixture.density.log(theta)
        log_q, log_normal = self.mixture.log_probs(
            fit.shifted(theta, -1), fit.fitted, without_gradient(design)
        )
        of_prior = jnp.log(fit.share) + jnp.where(log_p > -jnp.inf, log_p, -jnp.inf)
        log_ratio = log_normal - jnp.logaddexp(of_prior, jnp.log1p(-fit.share) + log_q)
        part = CONTROLLED * jnp.minimum((1 - fit.share) / _FULLY_CONTROLLED, 1)
        ratio = jnp.exp(jnp.where(log_ratio < np.inf, log_ratio, -np.inf))
        return self._log_weight(log_p, log_q, fit.share, True), jnp.log1p(part * (ratio - 1))

    def _drawn(
        self, key: Array, theta: PyTree, fit: FittedProposal, design: PyTree
    ) -> tuple[PyTree, Array, Array | bool]:
        """Returns a draw of the mixture, whether it counts, and whether it is the prior's."""
        assert self.mixture is not None
        coin_key, prior_key, proposal_key = jax.random.split(key, 3)
        drawn, counts = self.mixture.sample(proposal_key, fit.fitted, without_gradient(design))
        check_like("The proposal's sample", drawn, theta, "theta")
        drawn = fit.shifted(drawn, 1)
        if (floor := self.mixture.density.floor) is not None:
            counts &= unexamined_at_least(self.mixture.density.log(drawn), as_constant(floor))
        is_prior: Array | bool = False
        if self.mixture.density.is_normalised:
            is_prior = jax.random.uniform(coin_key) < fit.share
            drawn = tree_where(is_prior, self.unfitted(prior_key, theta), drawn)
            counts |= is_prior
        return drawn, counts, is_prior

    def _log_weight(self, log_p: Array, log_q: Array, share: Array, is_prior: ArrayLike) -> Array:
        assert self.mixture is not None
        if (floor := self.mixture.density.floor) is not None and self.mixture.density.is_normalised:
            log_q = jnp.where(unexamined_at_least(log_p, as_constant(floor)), log_q, -jnp.inf)
        inside = log_p > -jnp.inf  # false for NaN, as from the log of a negative number
        if self.mixture.is_users:  # whose draw may be rounded onto a bound, where it has no density
            inside &= is_prior | (log_q != -jnp.inf)
        excess = jnp.where(inside, log_q, 0) - jnp.where(inside, log_p, 0)
        log_weight = -jnp.logaddexp(jnp.log(share), jnp.log1p(-share) + excess)
        return jnp.where(share == 1, 0, jnp.where(inside, log_weight, -jnp.inf))

    def log_nearby(
        self, key: Array, y: PyTree, theta: PyTree, fit: FittedProposal | None, design: PyTree
    ) -> Array | None:
        """Estimates the log of the mean, from steps of all sizes around the outer theta.

        It is rough, but it cannot miss that theta's mode, and its expectation is not too high.
        """
        if fit is None or self.mixture is None or (step := self.mixture.step) is None:
            return None
        density = self.mixture.density

        def log_weight(key: Array, scale: Array) -> Array:
            moved, log_q = step(theta, fit.fitted, key, scale)
            log_p = density.log(moved)
            floor = -np.inf if density.floor is None else as_constant(density.floor)
            usable = (log_p > floor) & (log_q < np.inf)
            log_factor = self.log_factor(y, tree_where(usable, moved, theta), design)
            return jnp.where(usable, log_p - log_q + log_factor, -np.inf)

        log_weights = each(log_weight, jax.random.split(key, len(_SCALES)), jnp.asarray(_SCALES))
        return jax.nn.logsumexp(log_weights) - math.log(len(_SCALES))

    def log_factor(self, y: PyTree, theta: PyTree, design: PyTree) -> Array:
        """Returns the log of what is averaged: the likelihood, or 1 for a normalising constant."""
        if not self.is_informed:
            return jnp.zeros(())
        return log_likelihood(self.model, y, theta, design)


def integrals(model: Model, *mixtures: DefensiveMixture | None) -> tuple[Integral, ...]:
    """Returns the means, with these mixtures in the order of the roles.

    Those left out are not fitted.
    """
    count = max(len(mixtures), 1 + (model.nuisance is not None))
    roles, padded = get_args(Role)[:count], [*mixtures, None, None][:count]
    return tuple(Integral(model, *x) for x in zip(roles, padded, strict=True))
