"""A policy's whole study as one `Experiment`, whose contrastive bounds are sPCE and sNMC.

Foster et al. (2021) define those two, with the prior as the proposal.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.amortised.network import Network
from jaxnest._inference.amortised.posterior import Posterior, PosteriorFit
from jaxnest._inference.model import log_likelihood, theta_shapes
from jaxnest._inference.transforms.whitening import Whitening
from jaxnest._trees import PyTree
from jaxnest.design._gain.bounds import BracketSearch, GainBracket
from jaxnest.design._gain.plans import Plan
from jaxnest.design._gain.variational import VariationalBound
from jaxnest.design._model.experiment import Composite, Experiment
from jaxnest.design._policies.recurrent import RecurrentPolicy
from jaxnest.design._policies.study import AdaptiveStudy, Parameters, Trajectory
from jaxnest.design._proposals import learned


def study_as_experiment(study: AdaptiveStudy, parameters: Parameters) -> Experiment:
    """Returns the experiment whose outcome is the `Trajectory` of all rounds. It takes no design.

    The designs and the belief follow from the outcomes before them, so they add no factor to the
    likelihood.
    """
    experiment = study.experiment

    def simulate(key: Array, theta: PyTree, _: PyTree) -> Trajectory:
        trajectory = study.simulate_rounds(parameters, key, theta)
        return trajectory._replace(belief=jax.tree.map(lambda x: x[-1], trajectory.belief))

    def total(trajectory: Trajectory, theta: PyTree, _: PyTree) -> Array:
        def one(y: PyTree, design: PyTree) -> Array:
            return log_likelihood(experiment, y, theta, study.restore(design))

        return jax.vmap(one)(trajectory.outcome, trajectory.design).sum()

    return Composite(
        experiment.prior,
        simulate,
        experiment.log_likelihood and total,
        experiment.log_prior,
        nuisance=experiment.nuisance,
        single=study.stated,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class RecurrentPosterior(Posterior):
    """The posterior that the policy's own network holds after the last round."""

    recurrent: RecurrentPolicy

    @staticmethod
    def of(study: AdaptiveStudy) -> "RecurrentPosterior":
        """Returns the posterior of a study.

        Its whitening does nothing, since the network has its own scales.
        """
        conditional = study.recurrent.conditional
        identity = np.eye(len(conditional.continuous), dtype=conditional.bijector.centre.dtype)
        whitening = Whitening(*[None] * 6, identity, identity)  # type: ignore[call-arg]
        like = theta_shapes(study.experiment)
        return RecurrentPosterior(conditional, Network([], whitening), like, study.recurrent)

    def fit(self, y: Trajectory, theta: PyTree, design: PyTree) -> PosteriorFit:
        """Returns the posterior that a trajectory holds.

        The numbers of theta that are no target are NaN.
        """
        parts, dtype = self.recurrent.components(*y.belief), y.belief[0].dtype
        flat = jnp.asarray(np.where(self.conditional.drawn, 0, np.nan), dtype)
        return PosteriorFit(parts, parts.inverse_factor(), jnp.zeros(len(parts.mean), dtype), flat)


def gain_bounds(study: AdaptiveStudy, search: BracketSearch) -> GainBracket:
    """Brackets the policy's gain. Its posterior is the proposal, if that covers all of theta."""
    experiment, posterior = search.experiment, RecurrentPosterior.of(study)
    if experiment.log_prior is None or experiment.nuisance is not None:
        return search.bracket(None)
    density = posterior.conditional.density(experiment, None)
    if experiment.log_likelihood is None:
        return search.from_network(VariationalBound(experiment, [posterior], density))
    plan = Plan.of(experiment, learned.mixture(experiment, posterior, density, False, True))
    return search.closed(plan, search.counted(plan))
