"""`eig` and its gradient: unbiased multilevel estimators (Goda et al. 2022)."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._checks import check_choice
from jaxnest._inference.model import as_design, joint, log_likelihood, resamples_of
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import (
    READ,
    Default,
    DefaultNestedMC,
    Estimate,
    Goal,
    Method,
    Nested,
    NestedMC,
    Stage,
    as_draws,
    estimate,
    estimate_to,
    gradient,
    input_error,
    with_diagnostics,
    with_input_error,
)
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._estimators.shared import ATOL, RTOL, compare_gains
from jaxnest.design._gain.advice import better_proposal, support_advice, support_diagnostics
from jaxnest.design._gain.checks import GainChecks
from jaxnest.design._gain.plans import Bound, Plan, ProposalChoice, check_proposal, plan_for
from jaxnest.design._gain.preparation import restated
from jaxnest.design._gain.stages import Gain
from jaxnest.design._gain.variational import NEEDS_LIKELIHOOD
from jaxnest.design._model.derived import of_free_part
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._proposals.fitting import learned_for

_ADVICE = "For a gain, NaN comes from log_likelihood, and other faults from a poor proposal."


@ordinary_settings
def eig(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int | None = None,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the expected information gain (EIG) of a design, in nats, without bias.

    With `n` alone it works under `jit` and `vmap`, and `jax.grad` of `.mean` is unbiased. Otherwise
    it runs on the host until its tolerance is met. With no `n`, tolerance or time limit, the
    tolerance is 1% or 0.001 nats.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment.
        design: A pytree, such as measurement times or the weights of a policy.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
        atol: The absolute tolerance: the half-width that the 95% interval may have.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The most time to spend on drawing, which leaves out compilation.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is the Laplace approximation if the experiment has a
            `log_prior`, and otherwise the prior. The Laplace approximation holds one mode, and the
            prior serves up to about 4 nats; beyond those the result is unreliable. `"learned"`
            calls `fit_proposal` once for a model and design. `"shared"` calls `compare`, for costly
            solves.
        bound: For gains too large to estimate without bias: `"lower"` is the contrastive bound, and
            `"upper"` is nested Monte Carlo.
        method: A `READ`, perhaps from `tune`. For a bound, `NestedMC(inner draws)`, by default
            1,024. `NestedMC` alone gives the upper bound.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Estimate`. If time ran out or Ctrl-C was pressed, it holds the draws so far, and
        `converged` is false.

    Raises:
        ValueError: If the experiment has no likelihood, the proposal does not suit it, or the
            likelihood calls a simulated outcome impossible.
        TypeError: If a tolerance or a time limit is needed under `jit`, `vmap` or `grad`. Give `n`
            alone there.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> gain = jn.design.eig(key, model, 1.048, atol=0.02)
        >>> print(f"{gain.mean:.1f}", gain.converged)
        0.5 True
    """
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n)).or_default(atol=ATOL, rtol=RTOL)
    if proposal == "shared" and bound is None and method is None:
        numbers, restore = array_parts(design)
        one = restore(jax.tree.map(lambda x: x[None], numbers))
        gain = compare_gains(key, experiment, one, goal).gain
        gain = dataclasses.replace(gain, mean=gain.mean[0], stderr=gain.stderr[0])
        return with_error_of_draws([gain], experiment, design, goal)[0]
    experiment = restated(experiment, design, proposal)
    nested = problems(experiment, design, proposal, bound, method)(design)
    return checked(estimate_to(key, nested, goal), key, experiment, design)


@ordinary_settings
def eig_gradient(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int | None = None,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the gradient of the information gain in the design, with standard errors.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment.
        design: The design: any pytree, such as measurement times or the weights of a policy.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
        atol: The absolute tolerance: the half-width that the 95% interval may have.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The most time to spend on drawing, which leaves out compilation.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is the Laplace approximation if the experiment has a
            `log_prior`, and otherwise the prior.
        bound: `"lower"` for the contrastive bound (PCE), or `"upper"` for nested Monte Carlo. They
            suit gains that are too large to estimate without bias.
        method: A `READ`, perhaps from `tune`. For a bound, `NestedMC(inner draws)`, by default
            1,024.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Estimate` shaped like the design. Given a tolerance, it says whether it `converged`, and
        Ctrl-C returns the draws so far.

    Raises:
        ValueError: If neither `n`, a tolerance nor `max_seconds` is given, the experiment has no
            likelihood, the proposal does not suit it, or the likelihood calls a simulated outcome
            impossible.
        TypeError: If a tolerance or a time limit is needed under `jit`, `vmap` or `grad`. Give `n`
            alone there.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> print(f"{jn.design.eig_gradient(key, model, 0.5, 2**14).mean:.1f}")
        0.2
    """
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    experiment = restated(experiment, design, proposal)
    nested = gradient(problems(experiment, design, proposal, bound, method), design)
    return checked(estimate_to(key, nested, goal), key, experiment, design)


def checked(result: Estimate, key: Array, experiment: Experiment, design: PyTree) -> Estimate:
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


def problems(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    bound: Bound,
    method: Method | None,
) -> Callable[[PyTree], Nested]:
    """Returns the function from a design to its problem. A proposal is learned at `design`."""
    bound = bound_for(bound, method)
    plan = planned(experiment, design, proposal, bound)
    return lambda design: problem_of(experiment, as_design(design), plan, bound, method)


def planned(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    bound: Bound,
    *,
    quiet: bool = False,
) -> Plan:
    """Checks the arguments, and returns their plan with its remedy."""
    check_experiment(experiment)
    check_proposal(proposal, experiment)
    if experiment.log_likelihood is None:
        raise ValueError(NEEDS_LIKELIHOOD)
    if proposal == "learned":
        proposal = learned_for(experiment, design)
    plan = plan_for(experiment, proposal, blind=(bound == "lower", bound is not None), quiet=quiet)
    return plan._replace(remedy=better_proposal(experiment, as_design(design), proposal, bound))


def with_error_of_draws(
    results: Sequence[Estimate], experiment: Experiment, design: PyTree, goal: Goal | None = None
) -> list[Estimate]:
    """Adds the error of a prior's draws to estimates of a gain that the engine did not make."""
    if (resamples := resamples_of(experiment)) is None:
        return list(results)
    experiment = of_free_part(experiment)
    plan = plan_for(experiment, None, blind=(False, False), quiet=True)
    problem = problem_of(experiment, as_design(design), plan, None, None)
    seconds = goal.seconds_for_inputs if goal else None
    error = input_error(problem, resamples, int(results[0].n), seconds)
    results = [with_diagnostics(x, support_diagnostics(experiment, x.mean)) for x in results]
    return [with_input_error(x, error, resamples.remark) for x in results]


def bound_for(bound: Bound, method: Method | None) -> Bound:
    """Returns the bound that these arguments ask for."""
    check_choice("bound", bound, (None, "lower", "upper"))
    if isinstance(method, NestedMC):
        return bound or "upper"
    if bound and method is not None:
        raise ValueError("A bound has a fixed number of inner draws. Use method=NestedMC(draws).")
    return bound


def problem_of(
    experiment: Experiment, design: PyTree, plan: Plan, bound: Bound, method: Method | None
) -> Nested:
    """Returns the problem of the gain or of a bound, with its checks."""
    former = plan.former
    return Nested(
        Gain(experiment, design, plan).stages(bound),
        method=method
        or (DefaultNestedMC(1024) if bound else Default(base=plan.base, head=[[0.2]])),
        advice=f"{_ADVICE} {plan.remedy}",
        bias=f"This is the {bound} bound on the gain, not the gain." if bound else "",
        _checks=GainChecks(experiment, design, plan, bound),
        _former=former and (lambda: problem_of(experiment, design, former, bound, method)),
    )
