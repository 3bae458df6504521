"""Posterior and prior moments of a function of theta, as the inner means of a nested expectation.

The posterior's are self-normalised importance averages. The outer theta joins them, which leaves
their limit unchanged and keeps them defined. The prior's are plain means over the prior draws that
the defensive mixture makes anyway, so the two share their noise where an outcome says little.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._toolkit import Default, Method, Nested, Stage
from jaxnest._trees import PyTree
from jaxnest.design._gain.draws import Outer, Simulation, as_baseline
from jaxnest.design._gain.plans import Plan
from jaxnest.design._objectives.checks import ADVICE, PosteriorMeanChecks

_BASELINE_DRAWS = 128  # with fewer, the posterior variance of an outcome is far too small


class MeanAndVariance(NamedTuple):
    """The mean and, if it was asked for, the variance of each number of a statistic."""

    mean: Array
    variance: Array | None

    @staticmethod
    def of(powers: Array, origin: Array | float = 0.0) -> "MeanAndVariance":
        """Builds them from the mean of `x - origin` and, in a second row, of its square."""
        return MeanAndVariance(
            origin + powers[0], powers[1] - powers[0] ** 2 if len(powers) > 1 else None
        )


Worth = Callable[[MeanAndVariance], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class MomentStages(Simulation):
    """The problems of one design that depend on moments of `statistic(theta)`, a flat vector."""

    plan: Plan
    statistic: Callable[[PyTree], Array]
    has_variance: bool
    perfect: Callable[[Array], Array]  # of a statistic: what it would be worth to learn it exactly

    def rise(self, worth: Worth, method: Method | None, smooth: bool) -> Nested:
        """Returns the problem of `E[worth(posterior)] - worth(prior)`."""

        def value(
            outer: Outer, posterior: MeanAndVariance, prior: MeanAndVariance, log_evidence: Array
        ) -> Array:
            after = worth(posterior)
            if outer.score is not None:
                after += outer.score_term(after - self._baseline(worth), log_evidence)
            return after - worth(prior)

        return self.problem(value, method, smooth)

    def problem(
        self,
        value: Callable[[Outer, MeanAndVariance, MeanAndVariance, Array], PyTree],
        method: Method | None,
        smooth: bool = True,
    ) -> Nested:
        """Returns the problem of the mean of `value(outer, posterior, prior, log evidence)`."""

        def finish(state: tuple[Outer, Array], means: PyTree, count: Array) -> PyTree:
            (outer, own), (weight, weighted, plain) = state, means
            total = weight + 1 / count  # the outer theta has a weight of 1, and a distance of 0
            return value(
                outer,
                MeanAndVariance.of(weighted / total, own),
                MeanAndVariance.of(plain),
                jnp.log(total),
            )

        return Nested(
            [
                Stage(self._outer, finish, counted=True, smooth=smooth),
                Stage(self._inner, lambda terms: terms),
            ],
            method=method or Default(base=self.plan.base, head=[[0.2]]),
            advice=f"{ADVICE} {self.plan.remedy}",
            _checks=PosteriorMeanChecks(
                self.experiment,
                self.design,
                self.plan,
                None,
                perfect=lambda theta: self.perfect(self.statistic(theta)),
            ),
        )

    def _outer(self, key: Array, _: None) -> tuple[Outer, Array]:
        outer = self.outer(key, self.plan.integrals)
        return outer, self.statistic(outer.theta)

    def _inner(self, key: Array, state: tuple[Outer, Array]) -> tuple[Array, Array, Array]:
        """Returns a weight, the weighted powers of its draw, and the powers of a prior draw."""
        (outer, own), (integral,) = state, self.plan.integrals
        key, outer = outer.for_child(key)
        theta, log_weight = integral.draw(key, outer.theta, outer.fits[0], self.design)
        # Relative to the outer theta's, which is a draw of the posterior, a weight cannot overflow.
        own_weight = jnp.where(jnp.isfinite(outer.log_weights[0]), outer.log_weights[0], 0)
        weight = jnp.exp(log_weight + self.log_ratio(theta, outer) - own_weight)
        # Distances from the outer theta keep their digits, however narrow the posterior is.
        weighted = weight * self._powers(self.statistic(theta) - own)
        return weight, weighted, self._powers(self.statistic(integral.companion(key, outer.theta)))

    def _powers(self, x: Array) -> Array:
        return jnp.stack([x, x**2]) if self.has_variance else x[None]

    def _baseline(self, worth: Worth) -> Array:
        thetas, table = self.baseline_table(_BASELINE_DRAWS)
        powers = jax.vmap(lambda theta: self._powers(self.statistic(theta)))(thetas)
        means = (jax.nn.softmax(table, 1)[..., None, None] * powers[None]).sum(1)
        return as_baseline(jax.vmap(lambda x: worth(MeanAndVariance.of(x)))(means).mean())
