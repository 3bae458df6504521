"""`eig` and its gradient: `utility` for the information gain, which also offers its bounds."""

from jax import Array

from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Estimate, Goal, Method, as_draws
from jaxnest._trees import PyTree
from jaxnest.design._estimators.multilevel import Multilevel
from jaxnest.design._estimators.selection import estimator_for
from jaxnest.design._gain.plans import Bound, ProposalChoice
from jaxnest.design._gain.preparation import fitting_for, prepared
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._objectives.objective import utility_of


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
            calls `fit_proposal` once for a model and design. `"shared"` weighs all outcomes
            against one pool of thetas, for costly solves.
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
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    model = prepared(experiment, design, proposal, fitting=fitting_for(bound, method))
    gain = utility_of(None, model).bounded(bound, method)
    return estimator_for(gain, proposal, method).value(key, design, gain.default_goal(goal))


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
    model = prepared(experiment, design, proposal, fitting=fitting_for(bound, method))
    gain = utility_of(None, model).bounded(bound, method)
    return Multilevel(gain, proposal, method).gradient(key, design, goal)
