"""How earlier releases drew the problem of a design. Only an old checkpoint reaches this.

`run` tries these in turn when a checkpoint is not of today's problem, and goes on with its own.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import cast

import jax
from jax import Array

from jaxnest._inference.laplace.newton import matvec
from jaxnest._inference.laplace.proposal import Fitted, laplace, standardised
from jaxnest._inference.model import as_design, theta_shapes
from jaxnest._toolkit import Method, Nested
from jaxnest._trees import PyTree, flattened, unflattened
from jaxnest.design._gain.plans import ByNewton, Plan, ProposalChoice, prior_density
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._model.derived import as_released
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._model.population import cohort_of
from jaxnest.design._objectives.gain import InformationGain
from jaxnest.design._objectives.utility import Utility

_WIDENING = 1.1  # as released, so that a checkpoint goes on with the same draws


def former_problem(
    utility: Utility,
    stated: Experiment,
    set_up: Callable[[Experiment], Utility],
    design: PyTree,
    proposal: ProposalChoice,
    method: Method | None,
) -> Nested:
    """Returns the latest problem before today's. Each has the one before it as its `_former`.

    Args:
        utility: The objective, set up for the prepared model.
        stated: The user's model.
        set_up: Sets the objective up for another statement of that model.
        design: The design.
        proposal: The `proposal` argument of the call.
        method: Its `method` argument.
    """

    def unlinearised(utility: Utility) -> Nested:
        choice = proposal or utility.default_proposal(design)
        if choice in (None, "laplace") and utility.plan(design, choice, quiet=True).mixtures:
            choice = cast("ProposalChoice", ByNewton("laplace"))
        return utility.problem_builder(design, choice, method, "value", quiet=True)(design)

    if cohort_of(stated) and not kind_of(utility.experiment).has_exact_likelihood:
        utility = set_up(prepared(stated, design, proposal, fitting="released"))
    problems = [unlinearised(utility)]
    # A field had the prior as its proposal, and a population under jit had the quadrature.
    if kind_of(utility.experiment).is_restated:
        problems.append(unlinearised(utility := set_up(prepared(stated, design, "shared"))))
    elif released := as_released(stated):  # draws had another density
        problems.append(unlinearised(utility := set_up(released())))
    if isinstance(utility, InformationGain):
        plans = _former_plans(utility, utility.plan(design, proposal, quiet=True), proposal)
        problems += [utility.problem(as_design(design), x, method, "value") for x in plans]
    return _chained(problems)


def _chained(problems: list[Nested]) -> Nested:
    first, *rest = problems
    return dataclasses.replace(first, _former=lambda: _chained(rest)) if rest else first


def _former_plans(gain: InformationGain, plan: Plan, proposal: ProposalChoice) -> Iterator[Plan]:
    experiment = gain.experiment
    if plan.mixtures and plan.mixtures[0].is_users:  # a nuisance had no proposal
        yield Plan.of(experiment, plan.mixtures[0])
    elif plan.mixtures and proposal in (None, "laplace"):
        yield _normal_laplace(experiment, blind=gain.bound == "lower")
        yield Plan.of(experiment)


def _normal_laplace(experiment: Experiment, blind: bool) -> Plan:
    """Returns the plan of a Laplace proposal without heavy tails."""
    (prior_check, density), like = prior_density(experiment), theta_shapes(experiment)
    assert prior_check is not None

    def sample(key: Array, found: Fitted, _: PyTree) -> tuple[PyTree, bool]:
        normal = found[0]
        noise = jax.random.normal(key, normal.mean.shape, normal.mean.dtype)
        drawn = normal.mean + _WIDENING * matvec(normal.inverse_root.T, noise)
        return unflattened(drawn, like), True

    def log_prob(theta: PyTree, found: Fitted, _: PyTree) -> Array:
        z, log_scale = standardised(flattened(theta), found[0], _WIDENING)
        return (log_scale - z**2 / 2 - math.log(2 * math.pi) / 2).sum()

    mixture = laplace(experiment, prior_check, density, blind=blind, favours_prior=False)
    law = density._replace(floor=None)
    return Plan.of(experiment, mixture._replace(sample=sample, log_prob=log_prob, density=law))
