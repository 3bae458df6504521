"""An objective that is set up for one model: all that the estimators and the searches use of it."""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.importance.weights import weight_histogram
from jaxnest._inference.model import as_design, joint, parameters, without_gradient
from jaxnest._settings import fixed_key
from jaxnest._toolkit import Goal, Method, Nested
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, is_concrete, is_float, taken
from jaxnest.design._gain.plans import BRACKET, Bound, Plan, ProposalChoice
from jaxnest.design._gain.problems import plan_with_remedy
from jaxnest.design._model.experiment import Experiment

Use = Literal["value", "gradient"]  # of a problem; the two differ only for a value with a kink

_ATOL, _RTOL = 1e-3, 0.01  # the default tolerance; the first is in units of the utility's scale
_STUDIES = 16  # in a fingerprint
_HISTOGRAM_SIZES = 512, 2**17  # outcomes, and inner draws in all
_PRIOR_DRAWS, _PRIOR_GAP = 128, 0.04  # it serves if so many of its draws leave so few nats of bias
_NEEDS_LIKELIHOOD = (
    "This objective needs the Experiment's log_likelihood. Without one, jaxnest.design.bracket "
    "bounds the information about theta, or about a part of it if the rest is a nuisance."
)


class Utility(abc.ABC):
    """An objective that is set up for one model."""

    experiment: Experiment
    scale: float  # a large value; default absolute tolerances are in this unit
    resolution: float = 0.0  # if the value is a bound, a smaller one makes it tighter
    is_settled: bool = True  # if not, `settled_at` picks the resolution
    has_one_problem = False  # whether a value and a gradient always have the same problem

    @abc.abstractmethod
    def plan(self, design: PyTree, proposal: ProposalChoice, *, quiet: bool = False) -> Plan:
        """Checks a `proposal` argument, and returns the inner means that it stands for."""

    @abc.abstractmethod
    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        """Returns the nested expectation, with its checks."""

    def settled_at(self, design: PyTree, proposal: ProposalChoice) -> "Utility":
        """Returns the utility with what a pilot or a training at this design has to settle."""
        return self

    def default_proposal(self, design: PyTree) -> ProposalChoice:
        """Returns the proposal for the value at a design, if the call names none."""
        return None

    def bounded(self, bound: Bound, method: Method | None) -> "Utility":
        """Returns the bound on this utility that two arguments ask for, or else itself."""
        if bound is not None:
            raise ValueError(
                "bound is for the information about theta. Leave out bound or objective."
            )
        return self

    def problem_builder(
        self,
        design: PyTree,
        proposal: ProposalChoice,
        method: Method | None,
        use: Use,
        *,
        quiet: bool = False,
    ) -> Callable[[PyTree], Nested]:
        """Returns the function from a design to its problem. Any pilot is at `design`."""
        if proposal is None and use == "value":
            proposal = self.default_proposal(design)
        plan = self.plan(design, proposal, quiet=quiet)
        settled = self.settled_at(design, proposal)
        return lambda design: settled.problem(as_design(design), plan, method, use)

    def with_tolerance(self, goal: Goal, atol: float = _ATOL) -> Goal:
        """Gives a goal without a tolerance the default one, with `atol` in units of the scale."""
        if goal.has_tolerance:
            return goal
        return goal.with_tolerance(atol=atol * self.scale or None, rtol=_RTOL)

    def default_goal(self, goal: Goal) -> Goal:
        """Gives the default tolerance to a goal that asks for nothing at all."""
        return goal if goal.has_budget else self.with_tolerance(goal)


class Pooled(NamedTuple):
    """What a pool gives for each outcome."""

    value: Array
    own_share: Array  # of the theta that made it, in its narrowest posterior; about the bias


class PosteriorUtility(Utility):
    """A utility that weighted draws of each posterior can give. The gain needs their density."""

    def plan(self, design: PyTree, proposal: ProposalChoice, *, quiet: bool = False) -> Plan:
        return posterior_plan(self.experiment, design, proposal, quiet=quiet)

    def default_proposal(self, design: PyTree) -> ProposalChoice:
        return prior_if_it_serves(self.experiment, design)

    @abc.abstractmethod
    def pooled(self, key: Array, pool: PyTree, outcomes: int) -> Callable[[Array], Pooled]:
        """Returns the estimator that weighs a pool of prior draws, which is quick but biased.

        The first thetas of the pool made the outcomes. The estimator takes their posterior weights,
        with a row for each theta and a column for each outcome.
        """

    def under_any_belief(self) -> "PosteriorUtility":
        """Returns the utility whose `pooled` takes a pool from any posterior, not the prior."""
        return self

    @abc.abstractmethod
    def losses(self, key: Array, theta: PyTree, draws: PyTree, log_weights: Array) -> Array:
        """Scores an approximate posterior against the true theta, for a batch of studies.

        A policy is trained on this. The studies are along axis 0, and each one's weighted draws
        along axis 1. The result has a loss for each study, on about the scale of nats.
        """

    def fingerprint(self) -> list[float]:
        """Returns the losses of a few fixed studies, by which a checkpoint knows its objective."""

        def losses() -> Array:
            key, *keys = jax.random.split(fixed_key(0xB5C0FBCF), 1 + _STUDIES)
            thetas = each(lambda key: parameters(self.experiment, key), jnp.stack(keys))
            others = (np.arange(_STUDIES)[:, None] + np.array([[1, 2]])) % _STUDIES
            even = jnp.full(others.shape, -math.log(2))
            return self.losses(key, thetas, taken(thetas, others), even)

        return np.nan_to_num(np.asarray(compiled(losses, runs_for="a moment"), float)).tolist()


def posterior_plan(
    experiment: Experiment, design: PyTree, proposal: ProposalChoice, *, quiet: bool = False
) -> Plan:
    """Returns the plan that draws all of theta, whatever the nuisance is."""
    check_likelihood(experiment)
    plan = plan_with_remedy(experiment, design, proposal, None, quiet=quiet).of_evidence()
    return plan._replace(remedy=plan.remedy.removesuffix(BRACKET).strip())  # which is for the gain


def prior_if_it_serves(experiment: Experiment, design: PyTree) -> ProposalChoice:
    """Returns `"prior"` for discrete outcomes that say little, and otherwise None.

    No fit would pay there. A continuous outcome has tails, in which the prior's weights are uneven.
    """
    with jax.core.eval_context() if is_concrete(design) else contextlib.nullcontext():
        design = without_gradient(as_design(design))
    if not (experiment.log_prior and experiment.log_likelihood and is_concrete(design)):
        return None
    y = jax.eval_shape(lambda: joint(experiment, fixed_key(), design))[1]
    if any(map(is_float, jax.tree.leaves(y))):
        return None
    histogram = weight_histogram(Plan.of(experiment).integrals[0], design, *_HISTOGRAM_SIZES)
    if not is_concrete(histogram):
        return None
    return "prior" if jax.device_get(histogram).gap(_PRIOR_DRAWS) < _PRIOR_GAP else None


def check_likelihood(experiment: Experiment) -> None:
    """Refuses an experiment that has only a simulator."""
    if experiment.log_likelihood is None:
        raise ValueError(_NEEDS_LIKELIHOOD)
