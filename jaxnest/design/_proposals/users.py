"""A proposal that the user writes."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnest._checks import check_scalar, check_signature
from jaxnest._inference.importance.defensive import DEFENSIVE, DefensiveMixture, Density
from jaxnest._inference.population.cohort import is_fitted
from jaxnest._trees import PyTree


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Your own approximation to the posterior, such as an amortised network.

    Attributes:
        sample: `sample(key, y, design) -> theta`.
        log_prob: `log_prob(theta, y, design) -> scalar`, its normalised log density, with respect
            to the same measure as `log_prior`.
        defensive: The share of draws taken from the prior instead, in (0, 1).
    """

    sample: Callable[[Array, PyTree, PyTree], PyTree]
    log_prob: Callable[[PyTree, PyTree, PyTree], Array]
    defensive: float = dataclasses.field(default=DEFENSIVE, kw_only=True)

    def __post_init__(self) -> None:
        check_signature("Proposal: sample", self.sample, "key", "y", "design")
        check_signature("Proposal: log_prob", self.log_prob, "theta", "y", "design")
        if not 0 < self.defensive < 1:
            raise ValueError(f"defensive must lie strictly between 0 and 1, got {self.defensive}.")


def users(proposal: Proposal, density: Density) -> DefensiveMixture:
    """Returns a user's proposal, mixed with the prior."""

    def log_prob(theta: PyTree, y: PyTree, design: PyTree) -> Array:
        value = proposal.log_prob(theta, y, design)
        check_scalar("Proposal: log_prob", value, "Sum it over the parameters.")
        return value

    def fit(y: PyTree, *_: PyTree) -> tuple[Array, PyTree]:
        return jnp.float32(proposal.defensive), y.y if is_fitted(y) else y

    return DefensiveMixture(
        fit,
        lambda *x: (proposal.sample(*x), True),
        log_prob,
        density._replace(floor=None),
        is_users=True,
    )
