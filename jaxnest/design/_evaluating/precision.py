"""`precision`: how well each parameter or target will be known after an experiment."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import check_signature
from jaxnest._inference.model import as_design, parameters
from jaxnest._nodes import pytree_node
from jaxnest._reasons import Code, Reason, remarks
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Estimate, Goal, Method, Nested, as_draws, estimate_to
from jaxnest._trees import PyTree, flattened, is_concrete, number_names
from jaxnest.design._gain.plans import ProposalChoice
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._gain.problems import unless_outcomes_are_impossible
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.field import MAX_FIELD
from jaxnest.design._objectives.functions import MAX_NUMBERS, frozen_function, pilot_values
from jaxnest.design._objectives.linearised import (
    Linearisation,
    Linearised,
    LinearisedModel,
    LinearisedUtility,
    check_has_slopes,
)
from jaxnest.design._objectives.moments import MeanAndVariance, MomentStages
from jaxnest.design._objectives.utility import posterior_plan, prior_if_it_serves

_RTOL = 0.02  # the default
_NEGLIGIBLE = 1e-12  # of the prior's variance, so that a number which is learned exactly ends too
_PRIOR_DRAWS = 8  # for each linearisation, which costs more than they do and varies far less
_MAX_ROWS = 40  # that are printed
_SECONDS = 60.0  # the default limit, since one small variance may rest on rare outcomes


@pytree_node("before", "after", "before_stderr", "after_stderr", "estimate")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Precision:
    """How well each number is known before an experiment, and is expected to be known after it.

    It prints as a table, and `jaxnest.plots.precision` draws it. The arrays run over the numbers.

    Attributes:
        names: The name of each number.
        before: Its prior standard deviation.
        after: The root of its expected posterior variance. That is also the root mean square error
            that its posterior mean will have.
        before_stderr: The Monte Carlo error of `before`.
        after_stderr: The Monte Carlo error of `after`.
        estimate: The estimate that these come from, and its verdict. Its rows are the prior and the
            expected posterior variances, each over a rough value of the first.
    """

    names: tuple[str, ...]
    before: np.ndarray
    after: np.ndarray
    before_stderr: np.ndarray
    after_stderr: np.ndarray
    estimate: Estimate

    @property
    def reliable(self) -> bool:
        """False if the figures or their errors should not be believed."""
        return bool(self.estimate.reliable)

    @property
    def reasons(self) -> list[Reason]:
        """Why it is unreliable, and what to change."""
        return self.estimate.reasons

    @property
    def converged(self) -> bool:
        """False if the call ended before its tolerance. `estimate.shortfall` says why."""
        return self.estimate.converged

    @property
    def codes(self) -> tuple[Code, ...]:
        """The `Code` of each reason, and then that of any shortfall."""
        return self.estimate.codes

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [
            "Uncertainty, as a standard deviation",
            f"{'':{width}}  {'now':>9}  {'expected after':>20}  {'reduced by':>10}",
        ]
        for name, before, after, error in zip(
            self.names, self.before, self.after, self.after_stderr, strict=True
        ):
            share = f"{max(1 - after / before, 0):.{int(after < before / 100)}%}" if before else "-"
            figures = f"{after:#.3g} +- {error:.1g}"
            lines.append(f"{name:{width}}  {before:#9.3g}  {figures:>20}  {share:>10}")
        if len(self.names) > _MAX_ROWS:
            lines[2 + _MAX_ROWS // 2 : -_MAX_ROWS // 2] = ["..."]
        notes = self.estimate.shortfall, self.estimate._origin.bias, self.estimate._origin.inputs
        return "\n".join([*lines, *remarks(self.reasons, *notes)])


@dataclasses.dataclass(frozen=True)
class _GoalOfDeviations(Goal):
    """A goal whose tolerances are those of deviations, for an estimate of variances."""

    units: ArrayLike = 1.0  # each variance is over the square of its unit

    def tolerance(self, mean: np.ndarray) -> np.ndarray:
        if not self.has_tolerance:
            return super().tolerance(mean)
        deviation = np.sqrt(np.abs(mean))
        atol = (self.atol or 0) / np.resize(self.units, deviation.shape)
        width = np.maximum(atol, (self.rtol or 0) * deviation)
        return np.maximum(width * np.maximum(2 * deviation, width), _NEGLIGIBLE)

    def may_never_end(self, mean: np.ndarray, stderr: np.ndarray) -> bool:
        return False


@ordinary_settings
def precision(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int | None = None,
    *,
    target: Callable[[PyTree], PyTree] | None = None,
    objective: Linearised | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Precision:
    """Reports the standard deviation of each parameter now, and that expected after an experiment.

    It runs on the host.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment. It needs a `log_likelihood`.
        design: A pytree, such as measurement times.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
        target: `target(theta) -> pytree`, of up to 131,072 numbers to report on. A dictionary's
            keys name them. By default it is theta, or `constrain(theta)` if there is one.
        objective: `Linearised()` gives the approximation from the Fisher matrix, which is far
            quicker. The target may then have up to 1,024 numbers.
        atol: The half-width that each deviation's 95% interval may have, in the target's units.
        rtol: The same, relative to the deviation. Meeting either tolerance is enough. With no `n`,
            tolerance or time limit, it is 2% and the limit is a minute.
        max_seconds: The most time to spend on drawing, which leaves out compilation.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is that of `utility`.
        method: A `READ`, with a larger base if the result asks for one.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Precision`, which prints as a table. If time ran out or Ctrl-C was pressed, it holds the
        draws so far, and `converged` is false.

    Raises:
        ValueError: If the experiment has no likelihood, the proposal does not suit it, or the
            target is not finite.
        TypeError: If it is called under `jit`, `vmap` or `grad`.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
        >>> report = jn.design.precision(key, model, model.start)
        >>> print(report.before.round(1), report.after.round(1))
        [1.] [0.7]
    """
    goal = _GoalOfDeviations(atol, rtol, max_seconds, progress, as_draws(n))
    if not (goal.has_tolerance or goal.has_budget):
        goal = dataclasses.replace(goal, rtol=_RTOL, max_seconds=_SECONDS)
    if target is not None:
        check_signature("target", target, "theta")
    if objective is not None and not (
        isinstance(objective, Linearised) and not objective.objective
    ):
        raise TypeError(
            f"objective must be None or Linearised(), got {objective!r}. Give target to say what "
            "is reported."
        )
    experiment = prepared(experiment, design, proposal, linearised=bool(objective))
    most = MAX_NUMBERS if objective else MAX_FIELD
    function = frozen_function("target", target, experiment, most=most)
    values = pilot_values("target", function, experiment)
    if not is_concrete((key, design, values)):
        raise TypeError("precision runs on the host, so it cannot be traced. Use utility.")
    centre, spread = values.mean(0, np.float64), values.std(0, np.float64)
    centre, unit = (x.astype(values.dtype) for x in (centre, np.where(spread > 0, spread, 1)))

    def standard(theta: PyTree) -> Array:
        return (flattened(function(theta)) - centre) / unit  # type: ignore[no-any-return]

    if objective:
        check_has_slopes(function)
    problem = (_linearised if objective else _exact)(
        experiment, as_design(design), standard, proposal, method
    )
    result = estimate_to(key, problem, dataclasses.replace(goal, units=unit))
    result = unless_outcomes_are_impossible(result, key, experiment, design)
    mean, stderr = (np.asarray(x, np.float64) for x in (result.mean, result.stderr))
    roots = np.sqrt(np.maximum(mean, 0))
    errors = np.sqrt(roots**2 + stderr) - roots  # which stays finite at a variance of 0
    names = number_names(function.traced.result, "target" if target else "theta")
    before, after, before_stderr, after_stderr = np.concatenate([roots, errors]) * unit[None]
    return Precision(tuple(names), before, after, before_stderr, after_stderr, result)


def _exact(
    experiment: Experiment,
    design: PyTree,
    standard: Callable[[PyTree], Array],
    proposal: ProposalChoice,
    method: Method | None,
) -> Nested:
    """Returns the problem of the prior and the expected posterior variances of a vector."""

    def variances(
        _: object, posterior: MeanAndVariance, prior: MeanAndVariance, __: Array
    ) -> Array:
        return jnp.stack([prior.variance, posterior.variance])  # type: ignore[list-item]

    plan = posterior_plan(experiment, design, proposal or prior_if_it_serves(experiment, design))
    stages = MomentStages(experiment, design, plan, standard, True, lambda x: standard(x) ** 2)
    return stages.problem(variances, method)


def _linearised(
    experiment: Experiment,
    design: PyTree,
    standard: Callable[[PyTree], Array],
    proposal: ProposalChoice,
    method: Method | None,
) -> Nested:
    """Does as `_exact`, with the posterior variances of the linearised model."""
    model = LinearisedModel.of(experiment)

    def variances(key: Array, theta: PyTree, found: Linearisation) -> Array:
        keys = jax.random.split(key, _PRIOR_DRAWS)
        before = jax.vmap(lambda key: standard(parameters(experiment, key)))(keys).var(0, ddof=1)
        return jnp.stack([before, found.variances(model.slopes(standard, theta))])

    utility = LinearisedUtility(experiment, model, variances, 1.0)
    return utility.problem_builder(design, proposal, method, "value")(design)
