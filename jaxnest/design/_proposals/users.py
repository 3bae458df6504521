"""A proposal that the user writes."""

import dataclasses
import functools
from collections.abc import Callable

from jax import Array

from jaxnest._checks import check_scalar, check_signature
from jaxnest._inference.importance.defensive import DEFENSIVE, DefensiveMixture, Density
from jaxnest._inference.population.cohort import is_fitted
from jaxnest._nodes import pytree_node
from jaxnest._trees import PyTree, as_arrays


@pytree_node("sample", "log_prob", "fit")
@dataclasses.dataclass(frozen=True)
class Proposal:
    """Your own approximation to the posterior, such as an amortised network.

    Attributes:
        sample: `sample(key, y, design) -> theta`.
        log_prob: `log_prob(theta, y, design) -> scalar`, its normalised log density, with respect
            to the same measure as `log_prior`.
        defensive: The share of draws taken from the prior instead, in (0, 1).
        fit: `fit(y, design) -> pytree` of arrays runs once for each outcome, and not for each of
            its inner draws. `sample` and `log_prob` then get its result in place of `y`.
    """

    sample: Callable[[Array, PyTree, PyTree], PyTree]
    log_prob: Callable[[PyTree, PyTree, PyTree], Array]
    _: dataclasses.KW_ONLY
    defensive: float = DEFENSIVE
    fit: Callable[[PyTree, PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        check_signature("Proposal: sample", self.sample, "key", "y", "design")
        check_signature("Proposal: log_prob", self.log_prob, "theta", "y", "design")
        if self.fit is not None:
            check_signature("Proposal: fit", self.fit, "y", "design")
        if not 0 < self.defensive < 1:
            raise ValueError(f"defensive must lie strictly between 0 and 1, got {self.defensive}.")


def fitted_to(proposal: Proposal, y: PyTree, design: PyTree) -> PyTree:
    """Returns what a proposal's `sample` and `log_prob` get for an outcome."""
    y = y.y if is_fitted(y) else y
    return as_arrays("The result of Proposal: fit", proposal.fit(y, design)) if proposal.fit else y


def checked_log_prob(proposal: Proposal, theta: PyTree, fitted: PyTree, design: PyTree) -> Array:
    """Returns a proposal's log density, checked to be a scalar."""
    value = proposal.log_prob(theta, fitted, design)
    check_scalar("Proposal: log_prob", value, "Sum it over the parameters.")
    return value


def mixed_with_prior(proposal: Proposal, density: Density) -> DefensiveMixture:
    """Returns a user's proposal as the estimators take it."""
    return DefensiveMixture(
        lambda y, _, design: (density.share(proposal.defensive), fitted_to(proposal, y, design)),
        lambda *x: (proposal.sample(*x), True),
        functools.partial(checked_log_prob, proposal),
        density._replace(floor=None),
        is_users=True,
    )
