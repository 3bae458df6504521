"""Decides the kind of a model, and restates it for the estimators. Every estimate begins here."""

from jaxnest._toolkit import Method, NestedMC
from jaxnest._trees import PyTree, array_parts
from jaxnest.design._gain.plans import Bound, ProposalChoice
from jaxnest.design._model.derived import of_free_part
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.field import as_field
from jaxnest.design._model.freezing import with_solver_traced_once
from jaxnest.design._model.kinds import with_kind
from jaxnest.design._model.population import (
    Quadrature,
    StatedPopulation,
    as_population,
    calls_quadrature,
    cohort_of,
)
from jaxnest.design._model.stacks import candidate, stack_of_one
from jaxnest.design._model.subjects import Fitting
from jaxnest.design._proposals.learned import LearnedProposal, model_as_trained
from jaxnest.design._proposals.users import Proposal


def prepared(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    *,
    stacked: bool = False,
    linearised: bool = False,
    fitting: Fitting = "fixed",
) -> Experiment:
    """Checks an experiment, and returns one with the same gain and the same objectives.

    Args:
        experiment: The user's model.
        design: A design at which a pilot may run.
        proposal: The `proposal` argument of the call.
        stacked: Whether `design` is several, along axis 0.
        linearised: Whether it is for a linearised objective, which needs no subject's likelihood.
        fitting: Where a subject's points may lie. Only the default proposal fixes them.
    """
    check_experiment(experiment)
    if isinstance(proposal, LearnedProposal):
        experiment = model_as_trained(proposal.trained, experiment)
    elif not isinstance(proposal, Proposal):  # which draws the whole theta
        experiment = of_free_part(experiment)
    if linearised and (cohort := cohort_of(experiment)):
        return with_kind(experiment, StatedPopulation(cohort))
    # A pool and a network each need a likelihood that is one function, so they get the quadrature.
    needs_quadrature = proposal in ("shared", "learned") or isinstance(proposal, LearnedProposal)
    if not needs_quadrature and (cohort := cohort_of(experiment)) is not None:
        fitting = "moving" if fitting == "fixed" and proposal is not None else fitting
        return as_population(
            experiment, cohort, design if stacked else stack_of_one(design), fitting
        )
    first = candidate(*array_parts(design), 0) if stacked else design
    traced_once = with_solver_traced_once(experiment, first)
    if calls_quadrature(traced_once, first):
        return with_kind(experiment, Quadrature())
    return (proposal in (None, "laplace") and as_field(experiment, first)) or traced_once


def fitting_for(bound: Bound, method: Method | None) -> Fitting:
    """Returns the `fitting` of a call. Fixed points favour the outer theta, and spoil a bound."""
    return "moving" if bound or isinstance(method, NestedMC) else "fixed"
