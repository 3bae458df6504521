"""The checks on a user's model that an estimate of an objective reports."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxnest._inference.model import FittedPrior
from jaxnest._reasons import Reason
from jaxnest._toolkit import Effort, Resamples
from jaxnest._trees import PyTree, namespace
from jaxnest.design._gain.checks import GainChecks


@dataclasses.dataclass(frozen=True, eq=False)
class PosteriorMeanChecks(GainChecks):
    """The checks of a value that is not in nats.

    The weight diagnostic's nats are about the share of outcomes whose posterior is missed. So they
    count as a relative bias here.
    """

    @property
    def resamples(self) -> Resamples | None:
        found = super().resamples
        return found and found._replace(slack=0.0)  # which is in nats

    def diagnostics(self, mean: PyTree, stderr: PyTree, effort: Effort) -> Mapping[Reason, Any]:
        found = dict(self._of_model())
        if isinstance(prior := self.experiment.prior, FittedPrior):
            found |= prior.diagnostics(self._histograms(effort)[0].gain, effort.n)
        if self.for_gradient:
            relative = effort.independent_n**-0.5
            return found | {why: bias > relative for why, bias in self._biases(effort)}
        mean, stderr = (_joined(x) for x in (mean, stderr))
        return found | {
            why: (bias * abs(mean) > stderr).any() for why, bias in self._biases(effort)
        }


def _joined(tree: PyTree) -> Any:
    tree = jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)
    return namespace(tree).concatenate([x.ravel() for x in jax.tree.leaves(tree)])
