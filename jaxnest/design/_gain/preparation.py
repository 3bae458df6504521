"""Restates a large model in the form that its estimators need. Every public call begins here."""

import jax

from jaxnest._inference.laplace.proposal import MAX_SIZE
from jaxnest._inference.model import FittedPrior, theta_shapes
from jaxnest._trees import PyTree, array_parts, size_of, taken
from jaxnest.design._gain.plans import MAX_FIELD, ProposalChoice
from jaxnest.design._model.derived import of_free_part
from jaxnest.design._model.experiment import Experiment, check_experiment, single_of
from jaxnest.design._model.field import Whitened
from jaxnest.design._model.population import Marginal, cohort_of
from jaxnest.design._proposals.learned import LearnedProposal, served
from jaxnest.design._proposals.users import Proposal


def restated(
    experiment: Experiment, design: PyTree, proposal: ProposalChoice, *, stacked: bool = False
) -> Experiment:
    """Checks an experiment, and returns one with the same gain and the same objectives.

    Args:
        experiment: The user's model.
        design: A design at which a pilot may run.
        proposal: The `proposal` argument of the call.
        stacked: Whether `design` is several, along axis 0.
    """
    check_experiment(experiment)
    if is_restated(experiment):
        return experiment
    if isinstance(proposal, LearnedProposal):
        experiment = served(proposal.trained, experiment)
    elif not isinstance(proposal, Proposal):  # which draws the whole theta
        experiment = of_free_part(experiment)
    numbers, restore = array_parts(design)
    if (cohort := cohort_of(experiment)) is not None:
        if proposal in ("learned", "shared") or isinstance(proposal, LearnedProposal):
            raise ValueError(
                'For a population, proposal must be "laplace", "prior" or a Proposal of your own.'
            )
        designs = design if stacked else restore(jax.tree.map(lambda x: x[None], numbers))
        return Marginal.of(experiment, cohort, designs)
    if proposal in (None, "laplace") and _is_field(experiment):
        first = restore(taken(numbers, 0)) if stacked else design
        return Whitened.of(experiment, first) or experiment
    return experiment


def is_restated(experiment: Experiment) -> bool:
    """Returns whether an experiment is a restated one, or is built from one."""
    return isinstance(single_of(experiment), Marginal | Whitened)


def _is_field(experiment: Experiment) -> bool:
    is_plain = experiment.nuisance is None and not isinstance(experiment.prior, FittedPrior)
    has_likelihood = experiment.log_likelihood is not None
    return is_plain and has_likelihood and MAX_SIZE < size_of(theta_shapes(experiment)) <= MAX_FIELD
