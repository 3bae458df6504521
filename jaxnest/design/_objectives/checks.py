"""The checks on a user's model that an estimate of an objective reports."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._inference.draws.priors import SmoothedPrior
from jaxnest._inference.model import FittedPrior
from jaxnest._reasons import Reason
from jaxnest._toolkit import Effort, Resamples
from jaxnest._trees import Numbers, PyTree, is_concrete, namespace
from jaxnest.design._gain.advice import support_diagnostics
from jaxnest.design._gain.checks import GainChecks

ADVICE = "NaN comes from log_likelihood or the objective, and other faults from a poor proposal."


@dataclasses.dataclass(frozen=True, eq=False)
class PosteriorMeanChecks(GainChecks):
    """The checks of a value that is not in nats.

    The weight diagnostic's nats are about the share of outcomes whose posterior is missed. So they
    count as a relative bias here. A density that was fitted to draws is taken to be as far off as
    it is for a perfect experiment.
    """

    perfect: Callable[[PyTree], Array] = dataclasses.field(kw_only=True)  # its value, at one theta

    @property
    def resamples(self) -> Resamples | None:
        found, prior = super().resamples, self.experiment.prior
        if found is None or self.for_gradient or not isinstance(prior, SmoothedPrior):
            return found and found._replace(slack=None)  # which is in nats

        def slack(mean: Any) -> Numbers:
            misfit: Any = prior.relative_misfit(self.perfect)
            misfit = np.asarray(misfit) if is_concrete(misfit) else misfit
            return abs(mean) * namespace(misfit).resize(misfit, mean.shape)

        return found._replace(slack=slack)

    def diagnostics(
        self, mean: PyTree, stderr: PyTree, effort: Effort
    ) -> Mapping[Reason, ArrayLike]:
        found = dict(self._of_model())
        mean, stderr = (_joined(x) for x in (mean, stderr))
        found |= support_diagnostics(self.experiment, mean)
        if isinstance(prior := self.experiment.prior, FittedPrior):
            found |= prior.diagnostics(self._histograms(effort)[0].gain, effort.n)
        if self.for_gradient:
            relative = effort.independent_n**-0.5
            return found | {why: bias > relative for why, bias in self._biases(effort)}
        return found | {
            why: (bias * abs(mean) > stderr).any() for why, bias in self._biases(effort)
        }


def _joined(tree: PyTree) -> Numbers:
    tree = jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)
    return namespace(tree).concatenate([x.ravel() for x in jax.tree.leaves(tree)])
