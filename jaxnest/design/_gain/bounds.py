"""`bracket`: the contrastive bounds on the gain, with the inner draws raised until they meet.

`contrastive` has the bounds of Foster et al. (2020), and `variational` those without a likelihood.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnest._checks import as_key
from jaxnest._inference.importance.weights import WeightHistogram, draws_for, weight_histogram
from jaxnest._inference.model import as_design
from jaxnest._nodes import pytree_node
from jaxnest._reasons import INTERRUPTED, Code, Reason, log_warnings, with_figures
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import (
    Bracket,
    DefaultNestedMC,
    Effort,
    Estimate,
    Goal,
    Nested,
    Rounds,
    Snapshot,
    assembled,
    estimate,
    iterate,
    logged,
    run_to,
    subkeys,
    with_diagnostics,
    with_shortfall,
)
from jaxnest._trees import PyTree, is_concrete
from jaxnest.design._gain.checks import GainChecks, constant_diagnostics
from jaxnest.design._gain.plans import Plan, ProposalChoice, check_proposal, plan_for
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._gain.problems import refuse_impossible_outcomes, with_error_of_draws
from jaxnest.design._gain.stages import Gain
from jaxnest.design._gain.variational import VariationalBound
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.kinds import bias_of, kind_of
from jaxnest.design._proposals import learned
from jaxnest.design._proposals.fitting import MAX_STEPS, TrainingRun
from jaxnest.design._proposals.learned import LearnedProposal

_ATOL, _SECONDS = 0.05, 300.0  # the defaults; a tighter tolerance needs more time, or ends unmet
# Nats, which turn an rtol into a tolerance until there is a first estimate. Far above the gain, the
# proposal is trained too little; far below it, time is wasted.
_FIRST_GUESS = 1.0
_MAX_DRAWS = 2**22  # inner ones; with fewer, a poor proposal's bounds may never meet
_MAX_INFONCE_DRAWS = 2**15  # which caps that bound at 10.4 nats; each doubling adds only log 2
# Inner draws, beyond which training pays; a first try has at most 4 times as many. With fewer, a
# network is trained where none is needed; with more, a poor proposal is kept.
_UNTRAINED = 1024
_HISTOGRAM_SIZES = 256, 2**17  # outcomes, and inner draws in all; fewer miss the hard outcomes
_TRIAL = 1024  # outcomes of a try that is not expected to close the gap; fewer misjudge the gap
_BOUND = "This is the {} bound on the gain, not the gain."
_CAPPED = Reason(
    Code.unreachable_tolerance,
    "With {:,} draws from the prior, the bound is about {:.2g} nats lower than its network allows.",
    "With a log_prior and no nuisance, it needs no such draws.",
)


@pytree_node("lower", "upper", "proposal")
@dataclasses.dataclass(frozen=True, repr=False)
class GainBracket(Bracket):
    """A `jaxnest.Bracket` around an information gain.

    Attributes:
        lower: The contrastive bound (PCE or ACE) or, without a likelihood, the Barber-Agakov or
            InfoNCE bound of a learned posterior. Beyond InfoNCE's ceiling of about 10 nats it is an
            estimate of the former, and says so.
        upper: Nested Monte Carlo on the same draws, or None without a likelihood.
        draws: The inner draws for each outcome.
        proposal: The learned proposal, if one was used. It can be saved and reused.
    """

    draws: int
    proposal: LearnedProposal | None = None

    @property
    def _bias(self) -> str:
        return self.lower._origin.bias.partition(_BOUND.format("lower"))[2].strip()


@ordinary_settings
def bracket(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    progress: bool | None = None,
) -> GainBracket:
    """Bounds the gain from below and above, for any posterior and any proposal.

    It raises the effort until the bounds are within the tolerance of each other, and each is known
    to half of it. With neither tolerance given, `atol` is 0.05. Without a likelihood there is only
    the lower bound. It runs on the host.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment.
        design: The design: any pytree, such as measurement times or the weights of a policy.
        atol: The half-width that the bracket's 95% interval may have, in nats.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The most time to spend on training and drawing, by default 300. It leaves out
            compilation.
        proposal: `"prior"`, `"laplace"`, `"learned"` or a `Proposal`. The default is the Laplace
            approximation if that serves, and else a learned one. Without a `log_prior` it is the
            prior.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Bracket`. If time ran out or Ctrl-C was pressed, its bounds still hold, and `converged`
        is false.

    Raises:
        ValueError: If the proposal does not suit the experiment, or the likelihood calls a
            simulated outcome impossible.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> bounds = jn.design.bracket(jax.random.key(0), jn.models.log_normals(), 1.048)
        >>> print(f"{bounds.lower.mean:.1f} {bounds.upper.mean:.1f}")
        0.5 0.5
    """
    check_experiment(experiment)
    check_proposal(proposal, experiment)
    key, design = as_key(key), as_design(design)
    seconds = _SECONDS if max_seconds is None else max_seconds
    goal = Goal(atol, rtol, seconds, progress).with_tolerance(atol=_ATOL)
    if not is_concrete((key, design)):
        raise TypeError(
            'bracket loops on the host, so it cannot be traced. Use eig with bound="lower".'
        )
    model = prepared(experiment, design, proposal, fitting="moving")
    return BracketSearch(key, model, design, goal).bracket(proposal)


class _Try(NamedTuple):
    """A run of `Gain.stages_of_bounds` with a fixed number of inner draws."""

    result: Estimate
    draws: int

    @property
    def gap(self) -> float:
        """The distance between the bounds."""
        lower, upper, one_plus_infinite = self.result.mean
        return math.inf if one_plus_infinite > 1 else float(upper - lower)

    @property
    def width(self) -> float:
        """The width of the bracket's interval, roughly."""
        return self.gap + 2 * float(self.result.stderr[:2].sum())


@dataclasses.dataclass(frozen=True)
class BracketSearch:
    """One call's search for bounds that meet. The gap gets the tolerance, and each bound half."""

    key: Array
    experiment: Experiment
    design: PyTree
    goal: Goal

    def bracket(self, proposal: ProposalChoice) -> GainBracket:
        """Returns the bounds with this proposal, which is trained first if that pays."""
        if self.experiment.log_likelihood is not None:
            plan, counts, fitted = self._planned(proposal)
            return dataclasses.replace(self.closed(plan, counts), proposal=fitted)
        if not isinstance(proposal, LearnedProposal):
            training = self._training_run()
            training.until_useful(self.goal.part(1 / 2), settled=self._first_tolerance / 4)
            proposal = training.proposal
        proposal.check(self.experiment)
        result = self.from_network(_variational(self.experiment, proposal))
        return dataclasses.replace(result, proposal=proposal)

    def counted(self, plan: Plan) -> list[WeightHistogram]:
        """Returns the histogram of the importance weights of each of a plan's proposals."""
        return [
            jax.device_get(weight_histogram(x, self.design, *_HISTOGRAM_SIZES))
            for x in plan.integrals
        ]

    def from_network(self, bound: VariationalBound) -> GainBracket:
        """Returns the lower bound alone, for a model without a likelihood."""
        bound, draws, loss = _uncapped(
            bound, self.design, self._first_tolerance / 2, _MAX_INFONCE_DRAWS
        )
        problem = bound.problem(self.design, draws)
        result = bound.with_errors(self._run(1, problem, is_trial=False), problem)
        if result.converged and loss > self.goal.tolerance(result.mean):
            result = with_shortfall(result, with_figures(_CAPPED, draws, loss))
        found = constant_diagnostics([bound.density] if bound.density else [], result.stderr)
        return logged(GainBracket(with_diagnostics(result, found), None, draws))

    def closed(self, plan: Plan, counts: list[WeightHistogram]) -> GainBracket:
        """Returns both bounds, with more inner draws until they meet."""
        best = iterate(self.goal, self._tries(plan, counts))
        result, shortfall = best.result, best.result.shortfall
        if result.nonfinite > 0:
            refuse_impossible_outcomes(self.key, self.experiment, self.design, int(result.n))
        if self.goal.clock.is_interrupted:
            shortfall = INTERRUPTED
        elif not self._is_closed(best):
            remedy = "Raise max_seconds, or loosen the tolerance."
            if self.experiment.log_prior is None:
                remedy = "Give the Experiment a log_prior, so that a proposal can be fitted."
            cause = f"Time ran out with the bounds {best.gap:.2g} nats apart."
            shortfall = Reason(Code.budget_spent, cause, remedy)

        checks = GainChecks(self.experiment, self.design, plan, "lower")
        found = checks.diagnostics(result.mean[0], result.stderr[0], Effort(result.n, [], []))
        means = result.mean[0], result.mean[1] if best.gap < math.inf else np.float64(np.inf)
        lower, upper = (
            assembled(
                mean,
                stderr,
                result.n,
                result.cost,
                bias=bias_of(self.experiment, _BOUND.format(name)),
                diagnostics=dict.fromkeys(result.reasons, True) | dict(found),
                shortfall=shortfall,
            )
            for name, mean, stderr in zip(("lower", "upper"), means, result.stderr, strict=False)
        )
        lower, upper = with_error_of_draws([lower, upper], self.experiment, self.design, self.goal)
        return logged(GainBracket(lower, upper, best.draws))

    @property
    def _first_tolerance(self) -> float:
        return float(self.goal.tolerance(_FIRST_GUESS))

    def _is_closed(self, found: _Try) -> bool:
        return bool(found.gap <= self.goal.tolerance(found.result.mean[0]))

    def _tries(self, plan: Plan, counts: list[WeightHistogram]) -> Rounds[_Try]:
        """Yields the narrowest bounds so far. A try that may not close the gap is a short one."""
        goal, gain, tries = self.goal, Gain(self.experiment, self.design, plan), []
        wanted = draws_for(counts, self._first_tolerance / 2, _MAX_DRAWS)
        draws = min(wanted, 4 * _UNTRAINED)
        is_trial = draws < wanted or goal.rtol is not None
        while not goal.clock.is_interrupted:
            began = goal.clock.spent
            problem = Nested(gain.stages_of_bounds(), method=DefaultNestedMC(draws))
            tries.append(last := _Try(self._run(draws, problem, is_trial), draws))
            is_closed = self._is_closed(last)
            yield Snapshot(last if is_closed else min(tries[::-1], key=lambda x: x.width))
            if not is_closed:
                # The gap falls no faster than the draws grow. Enough outcomes need time too.
                pace = (goal.clock.spent - began) / last.result.cost
                excess = last.gap / (goal.tolerance(last.result.mean[0]) + 1e-30)
                most = min(goal.seconds_left / (pace * 2 * _TRIAL), _MAX_DRAWS)
                if not (more := min(draws * np.clip(2 * excess, 2, 64), most)) >= 2 * draws:
                    return
                draws = 2 ** int(math.log2(more))
            elif not is_trial:
                return
            is_trial = False

    def _planned(
        self, proposal: ProposalChoice
    ) -> tuple[Plan, list[WeightHistogram], LearnedProposal | None]:
        if proposal != "learned":
            plan = plan_for(
                self.experiment, proposal, blind=(True, True), quiet=True, designs=[self.design]
            )
            counts = self.counted(plan)
            serves = draws_for(counts, self._first_tolerance / 2, _MAX_DRAWS) <= _UNTRAINED
            can_learn = self.experiment.log_prior and not kind_of(self.experiment).is_restated
            if serves or proposal is not None or not can_learn:
                return plan, counts, proposal if isinstance(proposal, LearnedProposal) else None
        try:
            training = self._training_run()
        except (TypeError, ValueError) as error:
            if proposal == "learned":
                raise
            log_warnings(f"No proposal can be learned. {error}")
            return plan, counts, None
        training.until_useful(self.goal.part(1 / 3))
        plan = plan_for(self.experiment, training.proposal, blind=(True, True))
        return plan, training.counts, training.proposal

    def _training_run(self) -> TrainingRun:
        return TrainingRun(subkeys(self.key, [0])[0], self.experiment, self.design)

    def _run(self, index: int, problem: Nested, is_trial: bool) -> Estimate:
        atol, rtol = (x and x / 2 for x in (self.goal.atol, self.goal.rtol))
        goal = self.goal.part(max_n=_TRIAL) if is_trial else self.goal.part(atol=atol, rtol=rtol)
        return run_to(subkeys(self.key, [index])[0], problem, goal)


def variational_estimate(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    n: int,
    progress: bool | None,
    start: LearnedProposal | None,
) -> Estimate:
    """Returns the lower bound of a model without a likelihood, from `n` outcomes.

    Its network is trained at this design, from `start` or from nothing.
    """
    training_key, key = subkeys(key, range(2))
    with jax.core.eval_context():
        training = TrainingRun(training_key, experiment, design, start=start)
        training.until_useful(Goal(progress=progress, max_n=MAX_STEPS))
    bound, draws, loss = _uncapped(
        _variational(experiment, training.proposal), design, 0.02, _UNTRAINED
    )
    problem = bound.problem(design, draws)
    result = bound.with_errors(estimate(key, problem, n), problem)
    return with_shortfall(result, with_figures(_CAPPED, draws, loss) if loss > 0.1 else "")


def _uncapped(
    bound: VariationalBound, design: PyTree, nats: float, most: int
) -> tuple[VariationalBound, int, float]:
    """Does as `draws_for`, with a fitted prior if `most` draws would lose over twice `nats`."""
    draws, loss = bound.draws_for(design, nats, most)
    if loss > 2 * nats and (fitted := bound.with_fitted_prior()) is not None:
        return fitted, 0, 0.0
    return bound, draws, loss


def _variational(experiment: Experiment, proposal: LearnedProposal) -> VariationalBound:
    densities = learned.densities(experiment, proposal.trained)
    return VariationalBound(experiment, proposal.posteriors, densities[0] if densities else None)
