"""Turns the `proposal` argument into the inner means of a gain."""

import functools
from collections.abc import Hashable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._checks import check_choice
from jaxnest._inference.amortised.conditionals import MAX_PARAMETERS
from jaxnest._inference.draws.priors import DrawsPrior
from jaxnest._inference.draws.relations import CompletedPrior
from jaxnest._inference.importance.defensive import DefensiveMixture, Density
from jaxnest._inference.importance.integrals import Integral, integrals
from jaxnest._inference.laplace.proposal import MAX_SIZE, laplace
from jaxnest._inference.laplace.subspace import WhiteNoise, subspace_laplace
from jaxnest._inference.model import log_prior, theta_shapes
from jaxnest._inference.prior.discrete import has_discrete_part
from jaxnest._inference.prior.normalisation import PriorCheck, check_prior
from jaxnest._inference.prior.nuisance import conditional_density, find_nuisance
from jaxnest._reasons import log_warnings
from jaxnest._trees import PyTree, flattened, is_concrete, is_float, size_of, unflattened
from jaxnest.design._gain.variational import NEEDS_LIKELIHOOD
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.population import marginal_of
from jaxnest.design._proposals import learned
from jaxnest.design._proposals.learned import LearnedProposal
from jaxnest.design._proposals.users import Proposal, users

Bound = Literal["lower", "upper"] | None
ProposalChoice = Proposal | Literal["prior", "laplace", "learned", "shared"] | None

BRACKET = "For bounds that hold with any proposal, call jaxnest.design.bracket."
MAX_FIELD = 2**17  # parameters
_DISCRETE = "The Laplace proposal needs theta to be continuous, and a part of it is discrete."
_TOO_LARGE = (
    f"Beyond {MAX_SIZE} parameters, the Laplace proposal needs there to be at most {MAX_FIELD:,}, "
    "prior must transform normal or uniform draws, each from its own key and outside any loop, "
    "log_likelihood must have second derivatives, and there may be no nuisance."
)


class Plan(NamedTuple):
    """The inner means of a gain, with the evidence first, and the base that suits them."""

    integrals: tuple[Integral, ...]
    base: int = 32
    name: Hashable | None = None  # the same for equal plans of one model
    former: "Plan | None" = None  # what an earlier release drew for the same call
    remedy: str = BRACKET  # if its proposal is too poor

    @staticmethod
    def of(
        experiment: Experiment,
        *mixtures: DefensiveMixture | None,
        base: int = 32,
        former: "Plan | None" = None,
    ) -> "Plan":
        """Returns the plan with these proposals. See `integrals`."""
        if marginal_of(experiment):  # whose likelihood at the outer theta is a mean too
            mixtures = (*mixtures, None, None)[: max(len(mixtures), 2)]
        return Plan(integrals(experiment, *mixtures), base, None, former)

    def of_evidence(self) -> "Plan":
        """Returns the plan without the means over a nuisance."""
        name = self.name and (self.name, "evidence")
        return (
            self
            if len(self.integrals) == 1
            else self._replace(integrals=self.integrals[:1], name=name)
        )

    @property
    def mixtures(self) -> list[DefensiveMixture]:
        """The proposals that are fitted to each outcome."""
        return [x.mixture for x in self.integrals if x.mixture is not None]


def check_proposal(choice: ProposalChoice, experiment: Experiment) -> None:
    """Refuses what is no proposal for this experiment."""
    if not isinstance(choice, Proposal):
        names = (None, "prior", "laplace", "learned", "shared")
        check_choice("proposal, unless it is a Proposal,", choice, names)
    if choice == "shared":
        raise ValueError(
            'proposal="shared" is for eig alone, with no bound or method. Use another.'
        )
    can_learn = choice in (None, "learned") or isinstance(choice, LearnedProposal)
    if experiment.log_likelihood is None and not can_learn:
        raise ValueError(f"{NEEDS_LIKELIHOOD} Its proposal can only be a learned one.")


def prior_check_of(experiment: Experiment) -> PriorCheck | None:
    """Checks the prior, or returns None unless theta is a few floats."""
    theta = jax.tree.leaves(theta_shapes(experiment))
    is_small = all(map(is_float, theta)) and sum(x.size for x in theta) <= MAX_SIZE
    return check_prior(experiment) if is_small else None


def plan_for(
    experiment: Experiment, choice: ProposalChoice, *, blind: tuple[bool, bool], quiet: bool = False
) -> Plan:
    """Returns the plan for a `proposal` argument.

    `blind` says which fits must not see the outer theta: that of the evidence, and the others.
    """
    plan = _plan(experiment, choice, blind, quiet)
    # The functions of a user's proposal may read variables that change.
    return plan if any(x.is_users for x in plan.mixtures) else plan._replace(name=(choice, blind))


def _plan(
    experiment: Experiment, choice: ProposalChoice, blind: tuple[bool, bool], quiet: bool
) -> Plan:
    if choice == "prior" or (choice is None and experiment.log_prior is None):
        return Plan.of(experiment)
    if isinstance(experiment.prior, WhiteNoise):
        return Plan.of(experiment, subspace_laplace(experiment, blind=blind[0]), base=8)
    if experiment.log_prior is None:
        raise ValueError(
            "This proposal needs the prior's density. Give the Experiment a log_prior."
        )
    if isinstance(choice, LearnedProposal):
        choice.check(experiment)
        trained = choice.trained
        densities = learned.densities(experiment, trained)
        mixtures = learned.mixtures(experiment, trained, densities, blind)
        return Plan.of(experiment, *mixtures, base=trained.base)
    prior_check = prior_check_of(experiment)
    log_p = functools.partial(log_prior, experiment)
    density = prior_check.density(log_p) if prior_check else Density(log_p, is_checked=False)
    if isinstance(choice, Proposal):
        evidence = users(choice, density)
        others = _nuisance(experiment, prior_check, blind[1])
        return Plan.of(experiment, evidence, *others, former=Plan.of(experiment, evidence))

    if prior_check and (not is_concrete(prior_check.has_density) or prior_check.has_density):
        evidence = laplace(experiment, prior_check, density, blind=blind[0])
        plain = laplace(experiment, prior_check, density, blind=blind[0], plain=True)
        former = Plan.of(experiment, plain, former=Plan.of(experiment))
        others = _nuisance(experiment, prior_check, blind[1])
        base = 16 if experiment.nuisance is None else 32
        base //= 2 if marginal_of(experiment) else 1  # where each child makes two estimates
        return Plan.of(experiment, evidence, *others, base=base, former=former)
    if is_discrete := has_discrete_part(experiment):
        obstacle = _DISCRETE
    elif prior_check is None:
        obstacle = _TOO_LARGE
    else:
        obstacle = prior_check.obstacle(
            "The Laplace proposal also needs theta to be continuous and free."
        )
    if size_of(theta_shapes(experiment)) <= MAX_PARAMETERS:
        obstacle += ' If theta is discrete or on a simplex, use proposal="learned".'
    if choice == "laplace":
        raise ValueError(f'{obstacle} You can use proposal="prior", or a Proposal of your own.')
    # A discrete theta is no mistake, and the log_prior of draws is not the user's.
    if not (quiet or is_discrete or isinstance(experiment.prior, DrawsPrior | CompletedPrior)):
        log_warnings(f"{obstacle} Using the prior as the proposal.")
    return Plan.of(experiment)


def _nuisance(
    experiment: Experiment, prior_check: PriorCheck | None, blind: bool
) -> list[DefensiveMixture]:
    """Returns Laplace proposals for the means over the nuisance, where they can be had."""
    if experiment.nuisance is None or prior_check is None or prior_check.has_density is not True:
        return []
    if (nuisance := find_nuisance(experiment)) is None:
        return []
    places = np.flatnonzero(nuisance.mask)

    def log_prior_at(x: Array, theta: PyTree) -> Array:
        return log_prior(experiment, unflattened(flattened(theta).at[places].set(x), theta))

    density = conditional_density(
        experiment, nuisance, lambda _, theta: jnp.take(flattened(theta), places), log_prior_at
    )
    return [
        laplace(
            experiment, prior_check, density, blind=blind, part=nuisance.mask, informed=informed
        )
        for informed in (True, False)[: 2 - density.is_normalised]
    ]
