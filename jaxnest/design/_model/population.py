"""A population as its estimators see it: an experiment with an unbiased, noisy likelihood."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnest._inference.model import as_design, log_likelihood, outcome, theta_shapes
from jaxnest._inference.population.cohort import Cohort, FittedOutcomes, has_quadrature, subjects_in
from jaxnest._inference.population.pilot import POINTS
from jaxnest._reasons import Code, Reason
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.traced import trace, traced_once
from jaxnest._trees import PyTree, array_parts
from jaxnest.design._model.experiment import Experiment, single_of
from jaxnest.design._model.kinds import ModelKind, with_kind
from jaxnest.design._model.likelihood import MISMATCH, likelihood_diagnostics
from jaxnest.design._model.stacks import stack_of_one
from jaxnest.design._model.subjects import MAX_VALLEYS, Fitting, Integration, design_at

# A lattice through the true effects may meet a part of their posterior that others miss. Its
# estimate is then hundreds of times theirs, and the outer theta would hide all other draws up to a
# high level, whose correction would be huge. A lower limit would not make up for a poor proposal.
_MAX_OWN_WEIGHT = 4.0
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
_ALIASED = Reason(
    Code.missed_posterior,
    "A distant theta may explain the subjects through other effects, and it would be missed.",
    "Call it outside jit, where a pilot allows for that, or narrow the prior to one such theta.",
)
_TOO_ROUGH = Reason(
    Code.missed_posterior,
    "The posterior of a subject's effects is too far from normal for this many subjects.",
    "Use fewer effects, or state them on a scale where they are more nearly normal. Outside jit, "
    "a pilot may also give it more points.",
)
_NOT_SHARED = Reason(
    Code.missed_posterior,
    "A few studies say little about theta, and the points that all thetas share do not serve them.",
    'Pass proposal="laplace", or "prior" if there is no log_prior. They are then placed anew.',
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
class StatedPopulation(ModelKind):
    """A population for a linearised objective, which integrates out no effects."""

    cohort: Cohort

    def complete_data(self, experiment: Experiment) -> Experiment:
        """Returns the model of one subject from each group, whose effects are a part of theta."""
        few, subject = self.cohort.one_of_each, self.cohort.subject

        def prior(key: Array) -> PyTree:
            key, effects_key = jax.random.split(key)
            theta, keys = experiment.prior(key), jax.random.split(effects_key, few.size)
            return theta, jax.vmap(subject.effects.draw, (0, None))(keys, theta)

        def simulate(key: Array, both: PyTree, design: PyTree) -> PyTree:
            def one(design: PyTree, key: Array, effects: PyTree) -> PyTree:
                return subject.simulate(key, both[0], effects, design)

            return few.each(one, design, jax.random.split(key, few.size), both[1])

        def log_likelihood(y: PyTree, both: PyTree, design: PyTree) -> Array:
            def one(design: PyTree, y: PyTree, effects: PyTree) -> Array:
                return subject.log_outcome(y, both[0], effects, design)

            return few.each(one, design, y, both[1]).sum()

        return Experiment(prior, simulate, log_likelihood, gradient=experiment.gradient)


@dataclasses.dataclass(frozen=True, eq=False)
class PopulationKind(ModelKind):
    """A model whose outcome is a `FittedOutcomes`. Its checks are made on single subjects."""

    is_restated = True
    has_exact_likelihood = False

    stated: Experiment
    cohort: Cohort
    designs: PyTree  # stacked, as the pilot had them
    fitting: Fitting
    integration: Integration

    def __post_init__(self) -> None:
        found = self.integration
        vars(self).update(
            pilot=found.name,
            thetas_per_child=found.thetas_per_child,
            has_solve=found.cohort.subject.form is not None,
            max_own_weight=None if self.fitting == "released" else _MAX_OWN_WEIGHT,
        )

    def solves(self, y: PyTree) -> tuple[int, int] | None:
        """The outcome's likelihood and the fit of theta take a lattice each, as a child does."""
        cohort, points = self.integration.cohort, self.integration.points
        if not (self.has_solve and self.thetas_per_child > 1 and subjects_in(y) == cohort.size):
            return None
        return cohort.size * (1 + cohort.subject.solves_for_fit + 2 * points), cohort.size * points

    def biases(self, outcomes: int) -> dict[Reason, float]:
        motions = self.integration.motions
        return {_NOT_SHARED: motions.bias(outcomes)} if motions else {}

    def piloted_at(self, experiment: Experiment, design: PyTree) -> Experiment:
        return as_population(self.stated, self.cohort, stack_of_one(design), self.fitting)

    def for_future_outcomes(self, experiment: Experiment, designs: PyTree) -> Experiment:
        """Returns the model of one new subject."""
        fitting = "moving" if self.fitting == "fixed" else self.fitting
        return as_population(self.stated, Cohort(self.cohort.subject, 1), designs, fitting)

    def with_subjects(self, experiment: Experiment) -> Experiment:
        return self.stated

    def complete_data(self, experiment: Experiment) -> Experiment:
        return StatedPopulation(self.integration.cohort).complete_data(self.stated)

    def diagnostics(self, experiment: Experiment, design: PyTree) -> dict[Reason, ArrayLike]:
        law = self.cohort.subject.effects
        of_effects = Experiment(
            self.stated.prior,
            lambda key, theta, _: law.draw(key, theta),
            lambda effects, theta, _: law.log_density(effects, theta),
        )

        def tests() -> dict[Reason, ArrayLike]:
            complete, first = self.complete_data(experiment), design_at(self.designs, jnp.int32(0))
            found = likelihood_diagnostics(complete, first)
            return found | {_WRONG_EFFECTS: likelihood_diagnostics(of_effects, None)[MISMATCH]}

        variances, other_modes, valleys = self.integration.findings
        return compiled(tests, runs_for="a moment") | {  # type: ignore[no-any-return]
            _OTHER_MODES: other_modes > _MAX_OTHER_MODES,
            _ALIASED: (valleys > MAX_VALLEYS) & (not self.integration.cohort.subject.is_aliased),
            _TOO_ROUGH: variances[POINTS.index(self.integration.points)] > _MAX_VARIANCE,
        }


def as_population(
    experiment: Experiment, cohort: Cohort, designs: PyTree, fitting: Fitting
) -> Experiment:
    """Restates a population, with as many points as these stacked designs need."""
    found = Integration.of(cohort, experiment, designs, fitting)
    restore, is_fixed = array_parts(designs)[1], found.thetas_per_child > 1

    @traced_once
    def simulate(key: Array, theta: PyTree, numbers: PyTree) -> FittedOutcomes:
        return found.cohort.simulate_fitted(key, theta, restore(numbers), is_fixed)

    @traced_once
    def estimated(y: FittedOutcomes, theta: PyTree, numbers: PyTree) -> Array:
        return found.cohort.estimated_log_likelihood(y, theta, restore(numbers), found.points)

    return dataclasses.replace(
        with_kind(experiment, PopulationKind(experiment, cohort, designs, fitting, found)),
        simulate=lambda key, theta, design: simulate(key, theta, array_parts(design)[0]),
        log_likelihood=lambda y, theta, design: estimated(y, theta, array_parts(design)[0]),
    )


def cohort_of(experiment: Experiment) -> Cohort | None:
    """Returns the subjects, if the functions are those of `Experiment.population`, or their jit."""
    simulate, likelihood = (
        inspect.unwrap(x, stop=lambda x: not isinstance(x, jax.stages.Wrapped))  # type: ignore[arg-type]
        for x in (experiment.simulate, experiment.log_likelihood)
    )
    cohort = getattr(simulate, "__self__", None)
    return cohort if isinstance(cohort, Cohort) and likelihood == cohort.log_likelihood else None


def calls_quadrature(experiment: Experiment, design: PyTree) -> bool:
    """Returns whether a likelihood calls that of a population, through whatever wraps it."""
    design = as_design(design)  # outside the trace, since it may set a shape

    def likelihood(theta: PyTree) -> Array:
        y = outcome(experiment, fixed_key(), theta, design)
        return log_likelihood(experiment, y, theta, design)

    if experiment.log_likelihood is None:
        return False
    return has_quadrature(trace(likelihood, theta_shapes(experiment))[0].jaxpr)
