"""The engine's unbiased estimates of any utility: of one design, its gradient, or several."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import as_count
from jaxnest._reasons import Reason
from jaxnest._toolkit import (
    Effort,
    Estimate,
    Goal,
    Method,
    ModelChecks,
    Nested,
    Resamples,
    estimate,
    estimate_to,
    gradient,
    with_diagnostics,
    with_remedies,
    with_shortfall,
)
from jaxnest._trees import PyTree, array_parts
from jaxnest.design._estimators.estimator import Comparison
from jaxnest.design._gain.advice import REMEDIES_OF_A_RANKING
from jaxnest.design._gain.plans import ProposalChoice
from jaxnest.design._gain.problems import unless_outcomes_are_impossible
from jaxnest.design._model.stacks import candidate, count_of
from jaxnest.design._objectives.utility import Utility

_CHECKED = 8  # candidates whose proposals are checked; each takes about a second
_MAX_CANDIDATES = 1024  # each draw holds a proposal for every one


@dataclasses.dataclass(frozen=True, eq=False)
class Multilevel:
    """The `Estimator` that states a `Nested`. It serves every utility that has a likelihood."""

    utility: Utility
    proposal: ProposalChoice
    method: Method | None

    def value(self, key: Array, design: PyTree, goal: Goal) -> Estimate:
        """Returns the value of a design."""
        problem = self.utility.problem_builder(design, self.proposal, self.method, "value")(design)
        return unless_outcomes_are_impossible(
            estimate_to(key, problem, goal), key, self.utility.experiment, design
        )

    def gradient(self, key: Array, design: PyTree, goal: Goal) -> Estimate:
        """Returns the gradient of the value in the design."""
        problem_at = self.utility.problem_builder(design, self.proposal, self.method, "gradient")
        found = estimate_to(key, gradient(problem_at, design), goal)
        return unless_outcomes_are_impossible(found, key, self.utility.experiment, design)

    def has_fitted_proposal(self, candidates: PyTree) -> bool:
        """Returns whether it can compare these designs with a better proposal than the prior."""
        numbers, restore = array_parts(candidates)
        plan = self.utility.plan(candidate(numbers, restore, 0), self.proposal, quiet=True)
        return bool(plan.mixtures) and count_of(numbers) <= _MAX_CANDIDATES

    def compared(self, key: Array, candidates: PyTree, goal: Goal) -> Comparison:
        """Returns the values of stacked designs, and then their differences from the same keys."""
        utility, (numbers, restore) = self.utility, array_parts(candidates)
        as_count("The number of candidates", count_of(numbers), most=_MAX_CANDIDATES)
        plan = utility.plan(first := candidate(numbers, restore, 0), self.proposal)

        def problem(settled: Utility) -> Nested:
            return _side_by_side(
                lambda x: settled.problem(restore(x), plan, self.method, "value"), numbers
            )

        settled = utility.settled_at(first, self.proposal)
        while True:
            values = estimate_to(key, problem(settled), goal)
            best = int(np.argmax(np.nan_to_num(values.mean, nan=-np.inf)))
            # A bound that suits the first candidate may be too coarse for the best one.
            if utility.is_settled or not values.converged:
                break
            finer = utility.settled_at(candidate(numbers, restore, best), self.proposal)
            if finer.resolution >= settled.resolution:
                break
            settled = finer
        count = min(int(values.n), 256) if goal.clock.is_interrupted else int(values.n)
        behind = estimate(key, _behind(problem(settled), best), count)
        behind = with_diagnostics(behind, dict.fromkeys(values.reasons, True))
        values, behind = (
            with_remedies(x, REMEDIES_OF_A_RANKING)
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
    outer, *inner = first.stages
    value = mapped(0, "value", (0, 0, None) if inner else (0,))
    stages = [
        dataclasses.replace(outer, sample=mapped(0, "sample", (None, None)), value=value),
        *(dataclasses.replace(x, sample=mapped(1, "sample", (None, 0))) for x in inner),
    ]
    checks = first._checks and _ChecksOfSeveral(alone)
    return dataclasses.replace(first, stages=stages, _checks=checks)


def _behind(problem: Nested, best: int) -> Nested:
    """Returns the problem of how far each value lies below one of them."""
    outer, *inner = problem.stages
    index = np.array([best])  # an array, since a number would be compiled in

    def value(*args: PyTree) -> Array:
        values = outer.value(*args)
        return jnp.take(values, index) - values

    checks = problem._checks and dataclasses.replace(problem._checks, is_silent=True)  # type: ignore[type-var]
    stages = [dataclasses.replace(outer, value=value), *inner]
    return dataclasses.replace(problem, stages=stages, _checks=checks)


@dataclasses.dataclass(frozen=True, eq=False)
class _ChecksOfSeveral(ModelChecks):
    """The checks of the best design, and of others that are spread evenly over the ranking."""

    problem_at: Callable[[int], Nested]
    is_silent: bool = False  # for the differences, which are given the values' verdict

    def diagnostics(
        self, mean: PyTree, stderr: PyTree, effort: Effort
    ) -> Mapping[Reason, ArrayLike]:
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
    def resamples(self) -> Resamples | None:
        return self._of(0).resamples

    def _of(self, index: int) -> ModelChecks:
        checks = self.problem_at(index)._checks
        assert checks is not None
        return checks
