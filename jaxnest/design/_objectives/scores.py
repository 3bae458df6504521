"""An objective that scores a posterior mean against the true theta."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnest._checks import check_scalar
from jaxnest._inference.model import theta_shapes
from jaxnest._toolkit import Method, Nested
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.jumps import has_step
from jaxnest._trees import PyTree, as_float
from jaxnest.design._gain.plans import Plan
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._objectives.functions import (
    centre_of,
    frozen_function,
    pilot_values,
    prior_values,
    shaped_like,
    stated_theta,
)
from jaxnest.design._objectives.moments import MeanAndVariance, MomentUtility, typical_size
from jaxnest.design._objectives.utility import Use


@dataclasses.dataclass(frozen=True, eq=False)
class ScoreUtility(MomentUtility):
    """The rise in a score, for one model."""

    score: Frozen  # of the true theta and a mean

    reads_theta = True

    @staticmethod
    def of(
        experiment: Experiment,
        statistic: Callable[[PyTree], PyTree],
        score: Callable[[PyTree, PyTree], Array],
        smooth: bool,
    ) -> "ScoreUtility":
        """Freezes the two functions of an `Objective`."""
        frozen = frozen_function("statistic", statistic, experiment)
        centre = centre_of(pilot_values("statistic", frozen, experiment))

        def of_offset(theta: PyTree, offset: Array) -> Array:
            found = score(stated_theta(experiment, theta), shaped_like(frozen, centre + offset))
            check_scalar("score", found, "Sum it.")
            return as_float(found)

        scored = Frozen.of(of_offset, theta_shapes(experiment), centre)
        return ScoreUtility(experiment, frozen, centre, smooth, scored)

    @functools.cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The pilot's value of learning the statistic exactly, or 0 if it has none."""
        perfect = Frozen.of(self.perfect, theta_shapes(self.experiment))
        return typical_size(prior_values(perfect, self.experiment))

    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        jaxpr = self.score.traced.jaxpr
        if use == "gradient" and has_step(jaxpr, [x is jaxpr.invars[-1] for x in jaxpr.invars]):
            raise ValueError(
                "score compares or rounds its mean, and a gradient would miss that step. Smooth "
                "it, or write a kink with abs or jnp.maximum."
            )
        return super().problem(design, plan, method, use)

    def worth(self, theta: PyTree, moments: MeanAndVariance) -> Array:
        return self.score(theta, moments.mean)  # type: ignore[no-any-return]

    def perfect(self, theta: PyTree) -> Array:
        offset = self.offset(theta)
        return self.score(theta, offset) - self.score(theta, jnp.zeros_like(offset))  # type: ignore[no-any-return]

    def regret(self, key: Array, theta: PyTree, mean: Array) -> Array:
        best = jnp.nan_to_num(self.score(theta, self.offset(theta)), posinf=0, neginf=0)
        return best - self.score(theta, mean)  # type: ignore[no-any-return]
