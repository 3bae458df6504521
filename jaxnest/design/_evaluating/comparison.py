"""`compare`: several designs on the same draws, so that their differences have small errors."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._checks import as_count, as_key
from jaxnest._reasons import Reason
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import (
    Effort,
    Goal,
    ModelChecks,
    Nested,
    as_draws,
    estimate,
    estimate_to,
    with_diagnostics,
    with_remedies,
    with_shortfall,
)
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._estimators.shared import (
    ATOL,
    RTOL,
    Comparison,
    candidate,
    compare_gains,
    count_of,
)
from jaxnest.design._evaluating.utility import evidence_plan, with_default_tolerance
from jaxnest.design._gain.advice import REMEDIES_WITHOUT_OPTIONS
from jaxnest.design._gain.preparation import restated
from jaxnest.design._gain.problems import planned, problem_of, with_error_of_draws
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.population import cohort_of
from jaxnest.design._objectives.information import is_gain
from jaxnest.design._objectives.objective import Objective, Utility, utility_of

_CHECKED = 8  # candidates whose proposals are checked; each takes about a second
_MAX_CANDIDATES = 1024  # for an objective; each draw holds a proposal for every one


@ordinary_settings
def compare(
    key: Array,
    experiment: Experiment,
    candidates: PyTree,
    n: int | None = None,
    *,
    objective: Objective | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Estimates the gains of several designs, or their values under an objective, on shared draws.

    For the gain, outcomes also share their inner draws, so each needs about three evaluations of a
    costly solve. The candidates share those too, wherever the solve does not depend on the design.
    That suits gains up to about 7 nats, and says so beyond them. `eig(..., proposal="shared")` does
    it for one design. Another objective, or a population, is estimated as by `utility`. It
    runs on the host.

    Args:
        key: A JAX random key.
        experiment: The model. For the gain it may have no nuisance, and with a `log_prior` it needs
            fewer solves.
        candidates: The designs, stacked along axis 0 of each array. An objective takes up to 1,024.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
            Sharing pays from a few thousand on.
        objective: What a design is judged by. The default is `Information()`.
        atol: The half-width that each value's 95% interval may have.
        rtol: The same, relative to the value. With no `n`, tolerance or time limit, the two are
            those of `utility`.
        max_seconds: The most time to spend on drawing, which leaves out compilation. An objective
            takes as long again for the differences.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Comparison`. For the gain, each standard error includes half the gap between the pool's
        two bounds. If time ran out or Ctrl-C was pressed, `converged` is false.

    Raises:
        ValueError: If the candidates are not stacked, the experiment has no likelihood, or the gain
            has a nuisance.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> jn.design.compare(key, model, jax.numpy.array([0.2, 1.0, 2.0]), 4000).best
        1
    """
    check_experiment(experiment)
    key, (numbers, restore) = as_key(key), array_parts(candidates)
    count = count_of(numbers)
    # A population's likelihood is no costly solve plus noise, so its gain has no pool to share.
    is_pooled = is_gain(objective) and cohort_of(experiment) is None
    if not is_pooled:
        experiment = restated(experiment, candidates, None, stacked=True)
    utility = utility_of(objective, experiment)
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    goal = goal if goal.has_budget else with_default_tolerance(goal, utility, ATOL, RTOL)
    if is_pooled:
        found = compare_gains(key, experiment, candidates, goal)
        design = candidate(numbers, restore, found.best)
        gain, behind = with_error_of_draws([found.gain, found.behind], experiment, design, goal)
        behind = dataclasses.replace(behind, stderr=behind.stderr * (found.behind.stderr != 0))
        return Comparison(gain, found.best, behind)
    as_count("The number of candidates", count, most=_MAX_CANDIDATES)
    if not is_concrete((key, numbers)):
        raise TypeError("compare loops on the host, so it cannot be traced. Use vmap of utility.")

    first = candidate(numbers, restore, 0)
    plan = (
        evidence_plan(experiment, first, None)
        if utility
        else planned(experiment, first, None, None)
    )

    def problem(ready: Utility | None) -> Nested:
        if ready is None:
            return _side_by_side(
                lambda x: problem_of(experiment, restore(x), plan, None, None), numbers
            )
        return _side_by_side(lambda x: ready.problem(restore(x), plan, None, "value"), numbers)

    ready = utility and utility.near(first, None, plan)
    while True:
        values = estimate_to(key, problem(ready), goal)
        best = int(np.argmax(np.nan_to_num(values.mean, nan=-np.inf)))
        # A bound that suits the first candidate may be too coarse for the best one.
        if not (utility and ready) or utility.is_settled or not values.converged:
            break
        finer = utility.near(candidate(numbers, restore, best), None, plan)
        if finer.resolution >= ready.resolution:
            break
        ready = finer
    count = min(int(values.n), 256) if goal.clock.is_interrupted else int(values.n)
    behind = estimate(key, _behind(problem(ready), best), count)
    behind = with_diagnostics(behind, dict.fromkeys(values.reasons, True))
    values, behind = (
        with_remedies(x, REMEDIES_WITHOUT_OPTIONS)
        for x in (values, with_shortfall(behind, values.shortfall))
    )
    return Comparison(values, best, behind)


def _side_by_side(problem_at: Callable[[PyTree], Nested], designs: PyTree) -> Nested:
    """Returns the problem of a vector: the values of stacked designs, each with the same keys."""

    def mapped(depth: int, name: str, axes: tuple[int | None, ...]) -> Callable[..., PyTree]:
        def one(design: PyTree, *args: PyTree) -> PyTree:
            return getattr(problem_at(design).stages[depth], name)(*args)

        return lambda *args: jax.vmap(one, (0, *axes))(designs, *args)

    def alone(index: int) -> Nested:
        return problem_at(jax.tree.map(lambda x: x[index], designs))

    first = alone(0)
    outer, inner = first.stages
    stages = [
        dataclasses.replace(
            outer, sample=mapped(0, "sample", (None, None)), value=mapped(0, "value", (0, 0, None))
        ),
        dataclasses.replace(inner, sample=mapped(1, "sample", (None, 0))),
    ]
    return dataclasses.replace(first, stages=stages, _checks=_ChecksOfSeveral(alone))


def _behind(problem: Nested, best: int) -> Nested:
    """Returns the problem of how far each value lies below one of them."""
    outer, inner = problem.stages
    index = np.array([best])  # an array, since a number would be compiled in

    def value(*args: PyTree) -> Array:
        values = outer.value(*args)
        return jnp.take(values, index) - values

    checks = problem._checks and dataclasses.replace(problem._checks, is_silent=True)  # type: ignore[type-var]
    stages = [dataclasses.replace(outer, value=value), inner]
    return dataclasses.replace(problem, stages=stages, _checks=checks)


@dataclasses.dataclass(frozen=True, eq=False)
class _ChecksOfSeveral(ModelChecks):
    """The checks of the best design, and of others that are spread evenly over the ranking."""

    problem_at: Callable[[int], Nested]
    is_silent: bool = False  # for the differences, which are given the values' verdict

    def diagnostics(self, mean: PyTree, stderr: PyTree, effort: Effort) -> Mapping[Reason, Any]:
        if self.is_silent:
            return {}
        mean, stderr, found = np.asarray(mean), np.asarray(stderr), dict[Reason, Any]()
        order = np.argsort(-mean)
        for index in order[:: math.ceil(len(order) / _CHECKED)].tolist():
            for why, flag in (
                self._of(index).diagnostics(mean[index], stderr[index], effort).items()
            ):
                found[why] = found.get(why, False) | flag
        return found

    @property
    def resamples(self) -> Any:
        return self._of(0).resamples

    def _of(self, index: int) -> ModelChecks:
        checks = self.problem_at(index)._checks
        assert checks is not None
        return checks
