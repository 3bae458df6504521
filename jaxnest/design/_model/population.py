"""A population as its estimators see it: an experiment with an unbiased, noisy likelihood."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._cache import Cache
from jaxnest._inference.linearisation.likelihoods import Form
from jaxnest._inference.model import as_design, joint, log_likelihood, parameters, theta_shapes
from jaxnest._inference.population.cohort import Cohort, FittedOutcomes, has_quadrature
from jaxnest._inference.population.pilot import POINTS, PilotFindings, pilot
from jaxnest._inference.population.subject import Subject
from jaxnest._reasons import Code, Reason
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import Compiled, compiled
from jaxnest._tracing.solves import has_solver
from jaxnest._tracing.traced import trace, traced_once
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._model.experiment import Experiment, single_of
from jaxnest.design._model.kinds import ModelKind, with_kind
from jaxnest.design._model.likelihood import MISMATCH, likelihood_diagnostics
from jaxnest.design._model.stacks import stack_of_one

# How subjects are fitted: on fixed points if the pilot allows it, anew for each theta, or as for a
# checkpoint of release 0.3, with no linearised solver and no stretch.
Fitting = Literal["fixed", "moving", "released"]

_VARIANCE = 1.0  # of the log of the estimate, which trades points against inner draws
_UNTESTED = 32  # points, for a traced design
# The mean square of the deviations by which theta moves a subject's posterior, up to which the
# points stay fixed. Beyond it, the estimate is far noisier at other thetas than the pilot found.
_MAX_MOTION = 0.25
# Thetas that share fixed points, without a solver and with one. More take longer than the solves.
_THETAS, _SOLVED_THETAS = 8, 256
_MAX_TERMS = 2**18  # subjects x points x thetas, beyond which a solver's thetas are cut for memory
_SOLVED_VARIANCE = 3.0  # may be larger, since most of the noise is the same for all those thetas
_MAX_OWN_WEIGHT = 4.0  # with less, it would not make up for a poor proposal
_PILOTS = Cache(16)
_MAX_VARIANCE = 8.0  # of the log of the estimated likelihood
_MAX_OTHER_MODES = 0.005  # the mean share of a subject's posterior that the lattice may miss
_WRONG_EFFECTS = Reason(
    Code.likelihood_mismatch,
    "log_individual does not match individual: the effects are not distributed as it says.",
    "Keep every term that depends on theta, such as the log of a standard deviation.",
)
_OTHER_MODES = Reason(
    Code.missed_posterior,
    "For some subjects, two distant values of the effects explain the outcome, and one is missed.",
    "Restate the effects so that an outcome identifies them, as by ordering two rates.",
)
_TOO_ROUGH = Reason(
    Code.missed_posterior,
    "The posterior of a subject's effects is too far from normal for this many subjects.",
    "Use fewer effects, or state them on a scale where they are more nearly normal. Under jit, a "
    "design that is not traced also gets more points.",
)


class Quadrature(ModelKind):
    """A model that calls a population's own `log_likelihood`, and cannot be restated as one."""

    bias = (
        "The population's likelihood is by quadrature on fixed points here, whose error is not "
        "counted. An experiment straight from Experiment.population has no such error."
    )

    def for_future_outcomes(self, experiment: Experiment, designs: PyTree) -> Experiment:
        """Returns the model of one new subject, unless a wrapper hides the subjects."""
        if (cohort := cohort_of(stated := single_of(experiment))) is None:
            return stated
        one = Cohort(cohort.subject, 1)
        return dataclasses.replace(stated, simulate=one.simulate, log_likelihood=one.log_likelihood)


@dataclasses.dataclass(frozen=True, eq=False)
class PopulationKind(ModelKind):
    """A model whose outcome is a `FittedOutcomes`. Its checks are made on single subjects."""

    is_restated = True
    has_exact_likelihood = False

    stated: Experiment
    cohort: Cohort
    designs: PyTree  # stacked, as the pilot had them
    most: Fitting
    fitted: Cohort  # the same subjects, with any solver traced once
    points: int  # for each subject
    thetas: int = dataclasses.field(kw_only=True)
    findings: PilotFindings
    pilot: Hashable

    @property
    def max_own_weight(self) -> float | None:  # type: ignore[override]
        """A lattice through the true effects may meet a part of their posterior that others miss.

        Its estimate is then hundreds of times theirs, and the outer theta would hide all the other
        draws up to a high level, whose correction would be huge.
        """
        return None if self.most == "released" else _MAX_OWN_WEIGHT

    @property
    def has_solve(self) -> bool:  # type: ignore[override]
        return self.fitted.subject.form is not None

    @property
    def solves(self) -> tuple[int, int] | None:  # type: ignore[override]
        """The outcome's likelihood and the fit of theta take a lattice each, as a child does."""
        if not self.has_solve or self.thetas == 1:
            return None
        outer = 1 + self.fitted.subject.solves_for_fit + 2 * self.points
        return self.cohort.size * outer, self.cohort.size * self.points

    def piloted_at(self, experiment: Experiment, design: PyTree) -> Experiment:
        return as_population(self.stated, self.cohort, stack_of_one(design), self.most)

    def for_bounds(self, experiment: Experiment) -> Experiment:
        if self.thetas == 1:
            return experiment
        return as_population(self.stated, self.cohort, self.designs, "moving")

    def for_future_outcomes(self, experiment: Experiment, designs: PyTree) -> Experiment:
        """Returns the model of one new subject."""
        return as_population(self.stated, Cohort(self.cohort.subject, 1), designs, self.most)

    def with_subjects(self, experiment: Experiment) -> Experiment:
        return self.stated

    def complete_data(self, experiment: Experiment) -> Experiment:
        """Returns the model of one subject from each group, whose effects are a part of theta."""
        few, subject = self.fitted.one_of_each, self.fitted.subject

        def prior(key: Array) -> PyTree:
            key, effects_key = jax.random.split(key)
            theta, keys = self.stated.prior(key), jax.random.split(effects_key, few.size)
            return theta, jax.vmap(subject.effects.draw, (0, None))(keys, theta)

        def simulate(key: Array, both: PyTree, design: PyTree) -> PyTree:
            def one(design: PyTree, key: Array, effects: PyTree) -> PyTree:
                return subject.simulate(key, both[0], effects, design)

            return few.each(one, design, jax.random.split(key, few.size), both[1])

        def log_likelihood(y: PyTree, both: PyTree, design: PyTree) -> Array:
            def one(design: PyTree, y: PyTree, effects: PyTree) -> Array:
                return subject.log_outcome(y, both[0], effects, design)

            return few.each(one, design, y, both[1]).sum()

        return Experiment(prior, simulate, log_likelihood, gradient=self.stated.gradient)

    def diagnostics(self, experiment: Experiment, design: PyTree) -> dict[Reason, ArrayLike]:
        law = self.cohort.subject.effects
        of_effects = Experiment(
            self.stated.prior,
            lambda key, theta, _: law.draw(key, theta),
            lambda effects, theta, _: law.log_density(effects, theta),
        )

        def tests() -> dict[Reason, ArrayLike]:
            complete, first = self.complete_data(experiment), _design_at(self.designs, jnp.int32(0))
            found = likelihood_diagnostics(complete, first)
            return found | {_WRONG_EFFECTS: likelihood_diagnostics(of_effects, None)[MISMATCH]}

        variances, other_modes, _ = self.findings
        return compiled(tests, runs_for="a moment") | {  # type: ignore[no-any-return]
            _OTHER_MODES: other_modes > _MAX_OTHER_MODES,
            _TOO_ROUGH: variances[POINTS.index(self.points)] > _MAX_VARIANCE,
        }


def as_population(
    experiment: Experiment, cohort: Cohort, designs: PyTree, most: Fitting = "fixed"
) -> Experiment:
    """Restates a population, with as many points as these stacked designs need."""
    restore, design_at = array_parts(designs)[1], functools.partial(_design_at, designs)
    prior = functools.partial(parameters, experiment)
    fitted = (
        cohort
        if most == "released"
        else _for_fitting(cohort, theta_shapes(experiment), design_at(jnp.int32(0)))
    )
    run = Compiled.of(lambda: pilot(fitted, prior, design_at), runs_for="a moment")
    findings = _PILOTS.get(run, lambda: jax.device_get(run())) if run.is_concrete else run()
    points, thetas = _sizes(findings, fitted, most == "fixed")

    @traced_once
    def simulate(key: Array, theta: PyTree, numbers: PyTree) -> FittedOutcomes:
        return fitted.simulate_fitted(key, theta, restore(numbers), is_fixed=thetas > 1)

    @traced_once
    def estimated(y: FittedOutcomes, theta: PyTree, numbers: PyTree) -> Array:
        return fitted.estimated_log_likelihood(y, theta, restore(numbers), points)

    name = run if run.is_concrete else object()  # a trace that holds tracers cannot be compared
    kind = PopulationKind(
        experiment, cohort, designs, most, fitted, points, findings, name, thetas=thetas
    )
    return dataclasses.replace(
        with_kind(experiment, kind),
        simulate=lambda key, theta, design: simulate(key, theta, array_parts(design)[0]),
        log_likelihood=lambda y, theta, design: estimated(y, theta, array_parts(design)[0]),
    )


def _sizes(findings: PilotFindings, cohort: Cohort, may_fix: bool) -> tuple[int, int]:
    """Returns the points of each subject, and how many thetas share them."""
    if not is_concrete(findings):
        return _UNTESTED, 1
    is_fixed = may_fix and bool(np.asarray(findings.motion) < _MAX_MOTION)
    shares_solves = is_fixed and cohort.subject.form is not None
    is_enough = ~(
        np.asarray(findings.variances) > (_SOLVED_VARIANCE if shares_solves else _VARIANCE)
    )
    points = POINTS[is_enough.argmax() if is_enough.any() else -1]
    if shares_solves:
        return points, min(max(_MAX_TERMS // (cohort.size * points), _THETAS), _SOLVED_THETAS)
    return points, _THETAS if is_fixed else 1


def _design_at(designs: PyTree, index: Array) -> PyTree:
    numbers, restore = array_parts(designs)
    return restore(jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], numbers))


def _for_fitting(cohort: Cohort, theta: PyTree, design: PyTree) -> Cohort:
    """Returns the cohort with stretched lattices, and any solver traced once and linearised."""
    subject, restore = cohort.subject, array_parts(design)[1]

    def once(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        traced = traced_once(lambda first, numbers: fn(*first, restore(numbers)))
        return lambda *args: traced(args[:-1], array_parts(args[-1])[0])

    solved = Subject(subject.effects, once(subject.simulate), once(subject.log_outcome))
    forms: list[Form | None] = []

    def examine(theta: PyTree, design: PyTree, key: Array) -> None:
        effects, y = solved.draw(key, theta, design)
        if has_solver(trace(lambda: solved.log_outcome(y, theta, effects, design))[0].jaxpr):
            forms.append(Form.of(solved.given(theta), design))

    few = cohort.one_of_each
    keys = jax.eval_shape(lambda: jax.random.split(fixed_key(), few.size))
    jax.eval_shape(
        lambda x, keys: few.each(functools.partial(examine, x), design, keys), theta, keys
    )
    subject = dataclasses.replace(solved, form=forms[0]) if any(forms) else subject
    return Cohort(dataclasses.replace(subject, is_stretched=True), cohort.subjects)


def cohort_of(experiment: Experiment) -> Cohort | None:
    """Returns the subjects, if the functions are those of `Experiment.population`, or their jit."""
    simulate, likelihood = (
        inspect.unwrap(x, stop=lambda x: not isinstance(x, jax.stages.Wrapped))  # type: ignore[arg-type]
        for x in (experiment.simulate, experiment.log_likelihood)
    )
    cohort = getattr(simulate, "__self__", None)
    return cohort if isinstance(cohort, Cohort) and likelihood == cohort.log_likelihood else None


def as_quadrature(experiment: Experiment, design: PyTree) -> Experiment | None:
    """Marks a model whose likelihood calls that of a population, through whatever wraps it."""
    design = as_design(design)  # outside the trace, since it may set a shape

    def likelihood() -> Array:
        theta, y = joint(experiment, fixed_key(), design)
        return log_likelihood(experiment, y, theta, design)

    if experiment.log_likelihood is None or not has_quadrature(trace(likelihood)[0].jaxpr):
        return None
    return with_kind(experiment, Quadrature())
