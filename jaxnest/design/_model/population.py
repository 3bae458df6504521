"""A population as its estimators see it: an experiment with an unbiased, noisy likelihood."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._cache import Cache
from jaxnest._inference.model import parameters
from jaxnest._inference.population.cohort import Cohort, FittedOutcomes
from jaxnest._inference.population.pilot import POINTS, PilotFindings, pilot
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._model.experiment import Experiment, single_of

_VARIANCE = 1.0  # of the log of the estimate, which trades points against inner draws
_UNTESTED = 32  # points, for a traced design
_PILOTS = Cache(16)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Marginal(Experiment):
    """A population whose outcome is a `FittedOutcomes`."""

    cohort: Cohort
    points: int  # for each subject
    findings: PilotFindings
    design_at: Callable[[Array], PyTree]  # the designs that the pilot had

    @staticmethod
    def of(experiment: Experiment, cohort: Cohort, designs: PyTree) -> "Marginal":
        """Restates a population, with as many points as these stacked designs need."""
        numbers, restore = array_parts(designs)

        def design_at(index: Array) -> PyTree:
            return restore(jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], numbers))

        prior = functools.partial(parameters, experiment)
        run = Compiled.of(lambda: pilot(cohort, prior, design_at), runs_for="a moment")
        findings = _PILOTS.get(run, lambda: jax.device_get(run())) if run.is_concrete else run()
        points = _UNTESTED
        if is_concrete(findings):
            is_enough = ~(np.asarray(findings.variances) > _VARIANCE)
            points = POINTS[is_enough.argmax() if is_enough.any() else -1]

        # Under jit, this call traces each of them once, however often it uses them.
        @jax.jit
        def simulate(key: Array, theta: PyTree, numbers: PyTree) -> FittedOutcomes:
            return cohort.simulate_fitted(key, theta, restore(numbers))

        @jax.jit
        def estimated(y: FittedOutcomes, theta: PyTree, numbers: PyTree) -> Array:
            return cohort.estimated_log_likelihood(y, theta, restore(numbers), points)

        return Marginal(
            experiment.prior,
            lambda key, theta, design: simulate(key, theta, array_parts(design)[0]),
            lambda y, theta, design: estimated(y, theta, array_parts(design)[0]),
            experiment.log_prior,
            nuisance=experiment.nuisance,
            gradient=experiment.gradient,
            constrain=experiment.constrain,
            cohort=cohort,
            points=points,
            findings=findings,
            design_at=design_at,
        )


def cohort_of(experiment: Experiment) -> Cohort | None:
    """Returns the subjects of an experiment that has the functions of `Experiment.population`."""
    cohort = getattr(experiment.simulate, "__self__", None)
    is_whole = isinstance(cohort, Cohort) and experiment.log_likelihood == cohort.log_likelihood
    return cohort if is_whole else None


def marginal_of(experiment: Experiment) -> Marginal | None:
    """Returns the restated population that an experiment is, or is built from."""
    return single if isinstance(single := single_of(experiment), Marginal) else None
