"""`utility`, its gradient and its problem."""

import dataclasses
import functools

from jax import Array

from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Estimate, Goal, Method, Nested, as_draws
from jaxnest._trees import PyTree
from jaxnest.design._estimators.multilevel import Multilevel
from jaxnest.design._estimators.selection import estimator_for
from jaxnest.design._evaluating.former import former_problem
from jaxnest.design._gain.plans import Bound, ProposalChoice
from jaxnest.design._gain.preparation import fitting_for, prepared
from jaxnest.design._model.experiment import Composite, Experiment
from jaxnest.design._model.freezing import frozen_if_possible
from jaxnest.design._objectives.objective import Objective, is_linearised, utility_of
from jaxnest.design._objectives.utility import Utility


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
        objective: `Variance`, `Prediction`, `Decision`, `Information`, or an `Objective` of your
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
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    model = _prepared(experiment, design, proposal, objective, None, method)
    found = utility_of(objective, model).bounded(None, method)
    return estimator_for(found, proposal, method).value(key, design, found.default_goal(goal))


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
        objective: `Variance`, `Prediction`, `Decision`, `Information`, or an `Objective` of your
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
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    model = _prepared(experiment, design, proposal, objective, None, method)
    found = utility_of(objective, model).bounded(None, method)
    return Multilevel(found, proposal, method).gradient(key, design, goal)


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

    def set_up(model: Experiment) -> Utility:
        frozen = Composite.restating(frozen_if_possible(model, design), model)
        return utility_of(objective, frozen).bounded(bound, method)

    found = set_up(_prepared(experiment, design, proposal, objective, bound, method))
    former = functools.partial(former_problem, found, experiment, set_up, design, proposal, method)
    nested = found.problem_builder(design, proposal, method, "value")(design)
    return dataclasses.replace(nested, _former=former)


def _prepared(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    objective: Objective | None,
    bound: Bound,
    method: Method | None,
) -> Experiment:
    fitting = fitting_for(bound, method)
    return prepared(
        experiment, design, proposal, linearised=is_linearised(objective), fitting=fitting
    )
