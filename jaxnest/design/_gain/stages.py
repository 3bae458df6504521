"""Expected information gain as the two stages of a nested expectation.

The gain is `E[log p(y | theta) - log p(y)]`, and `p(y)` is an inner mean of importance weights.
The outer theta joins that mean, as in prior contrastive estimation (Foster et al. 2020). This
leaves the limit unchanged and bounds each term, so the multilevel differences of Goda, Hironaka,
Kitade and Foster (2022) stay small. Weights are taken relative to the outer likelihood, in logs.

The log of a plain mean is too low on average. With the outer theta among its draws, from a proposal
that has not seen it, it is too high. Those two give the bounds.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._toolkit import Stage
from jaxnest._trees import PyTree
from jaxnest.design._gain.contrastive import log_mean, log_mean_with_own, pool_bounds
from jaxnest.design._gain.draws import Outer, Simulation, as_baseline
from jaxnest.design._gain.plans import Bound, Plan

_BASELINE_DRAWS = 32  # few, since any baseline leaves the gradient unbiased


@dataclasses.dataclass(frozen=True, eq=False)
class Gain(Simulation):
    """The gain of one design."""

    plan: Plan

    def stages(self, bound: Bound) -> list[Stage]:
        """Returns the stages of the gain, or of a bound."""

        def value(outer: Outer, log_means: list[Array], count: Array) -> Array:
            log_means, log_controls = log_means[: len(outer.fits)], log_means[len(outer.fits) :]
            gain = self._combined(bound, outer, log_means, self.thetas_in(count))
            each = zip(self.plan.integrals, outer.controls, log_controls, strict=False)
            for integral, (term, own), log_control in each:  # the control weights' mean tends to 1
                gain -= integral.sign * (log_mean_with_own(log_control, own, count) - term)
            return gain if outer.score is None else gain + outer.score_term(gain - self._baseline())

        def sample(key: Array, _: None) -> Outer:
            return self.outer(key, self.plan.integrals, controlled=bound is None)

        outer = Stage(sample, value, average="log", counted=True)
        return [outer, Stage(self._inner, lambda log_weights: log_weights)]

    def stages_of_bounds(self) -> list[Stage]:
        """Returns stages whose value is (lower bound, upper bound, 1 + whether that is infinite).

        A plain mean that misses a narrow posterior can be thousands of nats too low. Here it gets
        one more term from around the outer theta, which keeps it a bound and caps that loss.
        """

        def outer(key: Array, _: None) -> tuple[Outer, list[Array | None]]:
            key, *keys = jax.random.split(key, 1 + len(self.plan.integrals))
            x, nearby = self.outer(key, self.plan.integrals), []
            for key, integral, fit in zip(keys, self.plan.integrals, x.fits, strict=True):
                found = integral.log_nearby(key, x.y, x.theta, fit, self.design)
                own = x.log_likelihood if integral.is_informed else 0
                nearby.append(None if found is None else found - own)
            return x, nearby

        def value(state: PyTree, log_means: list[Array], count: Array) -> Array:
            lower = self._combined("lower", state[0], log_means, count, state[1])
            upper = self._combined("upper", state[0], log_means, count, state[1])
            is_infinite = upper == jnp.inf  # plus 1, so that a relative tolerance can be met
            return jnp.stack([lower, jnp.where(is_infinite, lower, upper), 1 + is_infinite])

        return [
            Stage(outer, value, average="log", counted=True),
            Stage(lambda key, state: self._inner(key, state[0]), lambda log_weights: log_weights),
        ]

    def _inner(self, key: Array, outer: Outer) -> list[Array]:
        """Returns a log weight for each mean, and then any control weights."""
        key, outer = outer.for_child(key)
        if self.thetas_per_child > 1:
            return [log_mean(x.log_weights) for x in self.several(key, outer, self.plan.integrals)]
        count, log_weights, log_controls = len(outer.fits), [], list[Array]()
        keys = jax.random.split(key, count) if count > 1 else [key]
        for index, (integral, fit) in enumerate(zip(self.plan.integrals, outer.fits, strict=True)):
            draw = integral.draw_with_control if outer.controls else integral.draw
            theta, log_weight, *control = draw(keys[index], outer.theta, fit, self.design)  # type: ignore[arg-type]
            log_ratio = self.log_ratio(theta, outer) if integral.is_informed else 0
            log_weights.append(log_weight + log_ratio)
            log_controls += control
        return log_weights + log_controls

    def _combined(
        self,
        bound: Bound,
        outer: Outer,
        log_means: list[Array],
        count: Array,
        nearby: Sequence[Array | None] = (),
    ) -> Array:
        gain: Array = 0  # type: ignore[assignment]
        for integral, plain, own, near in itertools.zip_longest(
            self.plan.integrals, log_means, outer.log_weights, nearby
        ):
            extra = near if bound == ("lower" if integral.sign > 0 else "upper") else own
            total = plain if extra is None else log_mean_with_own(plain, extra, count)
            gain += integral.sign * total
        return gain

    def _baseline(self) -> Array:
        table = self.baseline_table(_BASELINE_DRAWS)[1]
        others = jax.nn.logsumexp(table, 1, where=~np.eye(_BASELINE_DRAWS, dtype=bool))
        return as_baseline(pool_bounds(others - jnp.diagonal(table), _BASELINE_DRAWS - 1)[0].mean())
