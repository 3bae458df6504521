"""The Fisher information of any experiment, with an unbiased derivative in the design."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.linearisation.information import (
    fixed_curvature,
    has_normal_subjects,
    mean_square_score,
    population_information,
)
from jaxnest._inference.linearisation.likelihoods import Form, NormalLikelihood, ThetaAt
from jaxnest._inference.model import log_likelihood, theta_shapes
from jaxnest._inference.population.cohort import Cohort
from jaxnest._settings import fixed_key
from jaxnest._tracing.tangents import score_factor
from jaxnest._trees import PyTree
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Composite, Experiment
from jaxnest.design._model.population import cohort_of

_NO_DERIVATIVE = (
    "The Fisher information needs simulate to add normal noise, or log_likelihood to have "
    "derivatives in theta, outside a solve that does not read the outcome."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Fisher:
    """How the information of a model is found, at designs of one shape."""

    experiment: Experiment
    form: Form | None  # None for a population of normal subjects

    @staticmethod
    def of(experiment: Experiment, design: PyTree) -> "Fisher":
        """Examines a model, and refuses one that has no information matrix."""
        found: list[bool] = []

        def examine(cohort: Cohort, design: PyTree) -> Array:
            found.append(has_normal_subjects(cohort, theta_shapes(experiment), design))
            return jnp.zeros(())

        jax.eval_shape(lambda: _over_cohorts(experiment, examine, design))
        if found and all(found):
            return Fisher(experiment, None)
        if (form := Form.of(experiment, design)) is None:
            raise ValueError(_NO_DERIVATIVE)
        return Fisher(experiment, form)

    @property
    def is_closed_form(self) -> bool:
        """Whether it takes one Jacobian, and no simulated outcomes."""
        return self.form is None or self.form.is_normal

    @property
    def may_take_differences(self) -> bool:
        """Whether the result may depend on the scale of the coordinates."""
        return self.form is None or self.form.mode == "differences"

    def slopes(self, theta_at: ThetaAt, x: Array, design: PyTree) -> Array:
        """Returns a factor of the information, if the noise is normal."""
        assert self.form is not None
        likelihood = self.form.likelihood(self.experiment, design)
        assert isinstance(likelihood, NormalLikelihood)
        return likelihood.expansion(fixed_key(), theta_at, x).slopes

    def __call__(self, key: Array, theta_at: ThetaAt, x: Array, design: PyTree, n: int) -> Array:
        """Returns the information about the coordinates `x`, if need be from `n` outcomes."""
        if self.form is None:
            return _over_cohorts(  # type: ignore[return-value]
                self.experiment, lambda c, own: population_information(c, theta_at, x, own), design
            )
        likelihood = self.form.likelihood(self.experiment, design)
        prior = self.experiment.log_prior

        def is_possible(x: Array) -> Array:
            return prior(theta_at(x)) > -np.inf if prior else jnp.asarray(True)

        if isinstance(likelihood, NormalLikelihood):
            return likelihood.expansion(fixed_key(), theta_at, x, is_possible).information
        near = likelihood.near(theta_at, x, is_possible)
        outcomes, weights = self._simulated(key, theta_at(x), design, n)
        curvature, is_exact = fixed_curvature(near, x, outcomes)
        return jnp.where(is_exact, curvature, mean_square_score(near, x, outcomes, weights))

    def _simulated(self, key: Array, theta: PyTree, design: PyTree, n: int) -> tuple[PyTree, Array]:
        """Returns outcomes, with weights of 1 that give a mean over them the right derivative."""
        at_theta = Experiment(
            lambda _: theta,
            self.experiment.simulate,
            self.experiment.log_likelihood,
            gradient=self.experiment.gradient,
        )
        simulator = Simulator(at_theta, design)

        def draw(key: Array) -> tuple[PyTree, Array]:
            y, score = simulator.draw(key, theta)
            if simulator.rule == "score":
                score = log_likelihood(self.experiment, y, theta, design)
            return y, jnp.ones(()) if score is None else score_factor(score)

        return each(draw, jax.random.split(key, n))  # type: ignore[no-any-return]


def _over_cohorts(
    experiment: Experiment, fn: Callable[[Cohort, PyTree], Array], design: PyTree
) -> Array | None:
    """Sums a function over the populations that an experiment consists of, if it does."""
    if isinstance(experiment, Composite) and experiment.sum_over_runs is not None:
        inner = functools.partial(_over_cohorts, experiment.single, fn)
        return experiment.sum_over_runs(inner, design)  # type: ignore[no-any-return]
    return None if (cohort := cohort_of(experiment)) is None else fn(cohort, design)
