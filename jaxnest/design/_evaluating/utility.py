"""`utility`, its gradient and its problem."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxnest._inference.importance.weights import weight_histogram
from jaxnest._inference.model import as_design, held, joint
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._toolkit import Estimate, Goal, Method, Nested, as_draws, estimate_to, gradient
from jaxnest._trees import PyTree, is_concrete, is_float
from jaxnest.design._estimators.shared import ATOL, RTOL
from jaxnest.design._gain.plans import BRACKET, Bound, Plan, ProposalChoice
from jaxnest.design._gain.preparation import restated
from jaxnest.design._gain.problems import checked, eig, eig_gradient, planned, problems
from jaxnest.design._model.derived import as_released
from jaxnest.design._model.experiment import Composite, Experiment
from jaxnest.design._model.field import Whitened
from jaxnest.design._model.freezing import frozen_if_possible
from jaxnest.design._objectives.objective import Objective, Use, Utility, utility_of

# These values are empirical. `benchmarks/objectives.py` measures their effect.
_HISTOGRAM_SIZES = 512, 2**17  # outcomes, and inner draws in all
_PRIOR_DRAWS, _PRIOR_GAP = 128, 0.04  # it serves if so many of its draws leave so few nats of bias
_NEEDS_LIKELIHOOD = (
    "This objective needs the Experiment's log_likelihood. Without one, jaxnest.design.bracket "
    "bounds the information about theta, or about a part of it if the rest is a nuisance."
)


@ordinary_settings
def utility(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int | None = None,
    *,
    objective: Objective | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the expected utility of a design: what it is worth under an objective.

    The estimate is unbiased, unless it says that it is a bound. With `n` alone it works under `jit`
    and `vmap`, and `jax.grad` of `.mean` is unbiased. Otherwise it runs on the host until its
    tolerance is met. With no `n`, tolerance or time limit, the tolerance is 1%. It has a floor:
    0.1% of what it would be worth to learn theta exactly, or in nats at most 0.001.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment. It needs a `log_likelihood`.
        design: A pytree, such as measurement times.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
        objective: `Variance`, `Prediction`, `Decision`, `Information`, or a `PosteriorMean` of your
            own. The default is `Information()`, the gain of `eig`.
        atol: The absolute tolerance: the half-width that the 95% interval may have.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The most time to spend on drawing, which leaves out compilation.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is the Laplace approximation, or the prior if the experiment has
            no `log_prior`, or if its outcomes are integers or booleans that say little.
        method: A `READ`, perhaps from `tune`. `NestedMC(inner draws)` gives a biased estimate.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Estimate`, in the objective's units. Larger is better. If time ran out or Ctrl-C was
        pressed, it holds the draws so far, and `converged` is false.

    Raises:
        ValueError: If the experiment has no likelihood, the proposal does not suit it, the
            objective's function is not finite, or the likelihood calls a simulated outcome
            impossible.
        TypeError: If `objective` is no `Objective`, or a tolerance or a time limit is needed under
            `jit`, `vmap` or `grad`. Give `n` alone there.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1, noise=0.5)
        >>> fall = jn.design.utility(key, model, model.start, objective=jn.design.Variance())
        >>> print(f"{fall.mean:.1f}", fall.reliable)
        0.8 True
    """
    experiment = restated(experiment, design, proposal)
    options: dict[str, Any] = {
        "atol": atol,
        "rtol": rtol,
        "max_seconds": max_seconds,
        "progress": progress,
    }
    if (found := utility_of(objective, experiment)) is None:
        return eig(key, experiment, design, n, proposal=proposal, method=method, **options)
    goal = Goal(max_n=as_draws(n), **options)
    nested = problems_of(found, design, proposal, method, "value")(design)
    if not (goal.has_tolerance or goal.has_budget):
        goal = with_default_tolerance(goal, found, ATOL, RTOL)
    return checked(estimate_to(key, nested, goal), key, experiment, design)


@ordinary_settings
def utility_gradient(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int | None = None,
    *,
    objective: Objective | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the gradient of `utility` in the design, with standard errors.

    A `Decision` has a kink where the choice changes. Its gradient is smoothed, and says so.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment. It needs a `log_likelihood`.
        design: A pytree, such as measurement times.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
        objective: `Variance`, `Prediction`, `Decision`, `Information`, or a `PosteriorMean` of your
            own. The default is `Information()`, the gain of `eig`.
        atol: The absolute tolerance: the half-width that the 95% interval may have.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The most time to spend on drawing, which leaves out compilation.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is the Laplace approximation if the experiment has a
            `log_prior`, and otherwise the prior.
        method: A `READ`, perhaps from `tune`. `NestedMC(inner draws)` gives a biased estimate.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Estimate` shaped like the design.

    Raises:
        ValueError: If neither `n`, a tolerance nor `max_seconds` is given, or as `utility` does.
        TypeError: As `utility` does.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
        >>> fall = jn.design.Variance()
        >>> slope = jn.design.utility_gradient(key, model, model.start, 4096, objective=fall)
        >>> print(slope.mean.round(1))
        [[0.5]]
    """
    experiment = restated(experiment, design, proposal)
    options: dict[str, Any] = {
        "atol": atol,
        "rtol": rtol,
        "max_seconds": max_seconds,
        "progress": progress,
    }
    if (found := utility_of(objective, experiment)) is None:
        return eig_gradient(key, experiment, design, n, proposal=proposal, method=method, **options)
    goal = Goal(max_n=as_draws(n), **options)
    nested = gradient(problems_of(found, design, proposal, method, "gradient"), design)
    return checked(estimate_to(key, nested, goal), key, experiment, design)


@ordinary_settings
def problem(
    experiment: Experiment,
    design: PyTree,
    *,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
    objective: Objective | None = None,
) -> Nested:
    """States the expected information gain, or another objective, as a nested expectation.

    The problem keeps the model as it is now, since its proposal is set up for that model.

    Args:
        experiment: The model of the experiment.
        design: The design: any pytree, such as measurement times or the weights of a policy.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is the Laplace approximation if the experiment has a
            `log_prior`, and otherwise the prior.
        bound: `"lower"` for the contrastive bound (PCE), or `"upper"` for nested Monte Carlo. They
            suit gains that are too large to estimate without bias.
        method: A `READ`, perhaps from `tune`. For a bound, `NestedMC(inner draws)`, by default
            1,024.
        objective: What the design is judged by. The default is `Information()`.

    Returns:
        A `Nested`, for `run`, `tune` and `diagnose`.

    Raises:
        ValueError: If the experiment has no likelihood, or the proposal does not suit it.
        TypeError: If `experiment` is no `Experiment`.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> print(f"{jn.run(key, jn.design.problem(model, 1.048), atol=0.02).mean:.1f}")
        0.5
    """

    def stated(model: Experiment) -> Nested:
        frozen = Composite.of(frozen_if_possible(model, design), model)
        if (utility := utility_of(objective, frozen)) is None:
            return problems(frozen, design, proposal, bound, method)(design)
        check_no_bound(bound)
        return problems_of(utility, design, proposal, method, "value")(design)

    nested = stated(model := restated(experiment, design, proposal))
    if isinstance(model, Whitened):  # which earlier releases left to the prior as the proposal
        return dataclasses.replace(nested, _former=lambda: stated(experiment))
    if former := as_released(experiment):
        return dataclasses.replace(nested, _former=lambda: stated(former()))
    return nested


def problems_of(
    utility: Utility, design: PyTree, proposal: ProposalChoice, method: Method | None, use: Use
) -> Callable[[PyTree], Nested]:
    """Returns the function from a design to its problem. Any pilot or training is at `design`."""
    if use == "value":
        proposal = cheapest(utility.experiment, design, proposal)
    plan = evidence_plan(utility.experiment, design, proposal)
    ready = utility.near(design, proposal, plan)
    return lambda design: ready.problem(as_design(design), plan, method, use)


def cheapest(experiment: Experiment, design: PyTree, proposal: ProposalChoice) -> ProposalChoice:
    """Makes the prior the default proposal for discrete outcomes that say little.

    No fit would pay there. A continuous outcome has tails, in which the prior's weights are uneven.
    """
    with jax.core.eval_context() if is_concrete(design) else contextlib.nullcontext():
        design = held(as_design(design))
    can_tell = experiment.log_prior and experiment.log_likelihood and is_concrete(design)
    if proposal is not None or not can_tell:
        return proposal
    y = jax.eval_shape(lambda: joint(experiment, fixed_key(), design))[1]
    if any(map(is_float, jax.tree.leaves(y))):
        return None
    histogram = weight_histogram(Plan.of(experiment).integrals[0], design, *_HISTOGRAM_SIZES)
    if not is_concrete(histogram):
        return None
    return "prior" if jax.device_get(histogram).gap(_PRIOR_DRAWS) < _PRIOR_GAP else None


def evidence_plan(
    experiment: Experiment, design: PyTree, proposal: ProposalChoice, *, quiet: bool = False
) -> Plan:
    """Returns the plan of an objective, which draws all of theta whatever the nuisance is."""
    check_likelihood(experiment)
    plan = planned(experiment, design, proposal, None, quiet=quiet).of_evidence()
    return plan._replace(remedy=plan.remedy.removesuffix(BRACKET).strip())  # which is for the gain


def with_default_tolerance(goal: Goal, utility: Utility | None, nats: float, rtol: float) -> Goal:
    """Gives a goal without a tolerance the gain's, with `nats` turned into the utility's unit."""
    return goal.with_tolerance(atol=nats * (utility.scale if utility else 1) or None, rtol=rtol)


def check_likelihood(experiment: Experiment) -> None:
    """Refuses an experiment that has only a simulator."""
    if experiment.log_likelihood is None:
        raise ValueError(_NEEDS_LIKELIHOOD)


def check_no_bound(bound: Bound) -> None:
    """Refuses a bound on another objective than the gain."""
    if bound is not None:
        raise ValueError("bound is for the information about theta. Leave out bound or objective.")
