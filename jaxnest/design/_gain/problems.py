"""The gain as a `Nested`, for the unbiased multilevel estimator of Goda et al. (2022)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxnest._inference.model import as_design, joint, log_likelihood, resamples_of
from jaxnest._toolkit import (
    READ,
    Default,
    DefaultNestedMC,
    Estimate,
    Goal,
    Method,
    Nested,
    Stage,
    estimate,
    input_error,
    or_default,
    with_diagnostics,
    with_input_error,
)
from jaxnest._trees import PyTree, is_concrete
from jaxnest.design._gain.advice import better_proposal, support_advice, support_diagnostics
from jaxnest.design._gain.checks import GainChecks
from jaxnest.design._gain.plans import (
    Bound,
    Plan,
    ProposalChoice,
    check_has_likelihood,
    check_proposal,
    plan_for,
)
from jaxnest.design._gain.stages import Gain
from jaxnest.design._model.derived import of_free_part
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.kinds import bias_of
from jaxnest.design._proposals.fitting import learned_for

_ADVICE = "For a gain, NaN comes from log_likelihood, and other faults from a poor proposal."


def unless_outcomes_are_impossible(
    result: Estimate, key: Array, experiment: Experiment, design: PyTree
) -> Estimate:
    """Returns the result, unless its NaN comes from outcomes that the likelihood rules out."""
    if is_concrete(result) and result.nonfinite > 0:
        refuse_impossible_outcomes(key, experiment, design, int(result.n))
    return result


def refuse_impossible_outcomes(key: Array, experiment: Experiment, design: PyTree, n: int) -> None:
    """Replays the outer draws of an estimate, and raises if the likelihood rules one out."""

    design = as_design(design)

    def impossible(key: Array, _: None) -> Array:
        theta, y = joint(experiment, key, design)
        return log_likelihood(experiment, y, theta, design) == -jnp.inf

    problem = Nested([Stage(impossible, lambda flag: flag)])
    # Either kind of points may have made the estimate.
    share = estimate(key, problem, n).mean or estimate(key, problem, n, method=READ()).mean
    if share > 0:
        raise ValueError(
            f"log_likelihood is -inf for {float(share):.2%} of the outcomes at the very theta that "
            "simulated them, so it calls them impossible. simulate and log_likelihood must "
            "describe the same model. If the density only underflows, compute it in log space."
            + support_advice(experiment)
        )


def plan_with_remedy(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    bound: Bound,
    *,
    quiet: bool = False,
) -> Plan:
    """Checks the arguments, and returns their plan with its remedy."""
    check_has_likelihood(experiment)
    check_proposal(proposal, experiment)
    if proposal == "learned":
        proposal = learned_for(experiment, design)
    blind = bound == "lower", bound is not None
    plan = plan_for(experiment, proposal, blind=blind, quiet=quiet, designs=[design])
    return plan._replace(remedy=better_proposal(experiment, as_design(design), proposal, bound))


def with_error_of_draws(
    results: Sequence[Estimate], experiment: Experiment, design: PyTree, goal: Goal | None = None
) -> list[Estimate]:
    """Adds the error of a prior's draws to estimates of a gain that the engine did not make."""
    if (resamples := resamples_of(experiment)) is None:
        return list(results)
    experiment = of_free_part(experiment)
    plan = plan_for(experiment, None, blind=(False, False), quiet=True, designs=[design])
    problem = gain_problem(experiment, as_design(design), plan, None, None)
    seconds = goal.seconds_for_inputs if goal else None
    error = input_error(problem, resamples, int(results[0].n), seconds)
    results = [with_diagnostics(x, support_diagnostics(experiment, x.mean)) for x in results]
    return [with_input_error(x, error, resamples.remark) for x in results]


def gain_problem(
    experiment: Experiment, design: PyTree, plan: Plan, bound: Bound, method: Method | None
) -> Nested:
    """Returns the problem of the gain or of a bound, with its checks."""
    own = DefaultNestedMC(1024) if bound else Default(base=plan.base, head=[[0.2]])
    return Nested(
        Gain(experiment, design, plan).stages(bound),
        method=or_default(method, own),
        advice=f"{_ADVICE} {plan.remedy}",
        bias=bias_of(
            experiment, f"This is the {bound} bound on the gain, not the gain." * bool(bound)
        ),
        _checks=GainChecks(experiment, design, plan, bound, asks_for_controls=bound is None),
    )
