"""What to tell a user whose gain is faulty. It names only remedies that the model allows."""

import jax
from jax.typing import ArrayLike

from jaxnest._inference.amortised.conditionals import MAX_OUTCOMES, MAX_PARAMETERS
from jaxnest._inference.draws.priors import OUTSIDE, SmoothedPrior
from jaxnest._inference.importance.integrals import Integral
from jaxnest._inference.laplace.proposal import MAX_SIZE
from jaxnest._inference.model import joint
from jaxnest._reasons import Code, Reason
from jaxnest._settings import fixed_key
from jaxnest._trees import PyTree, is_float, namespace, size_of
from jaxnest.design._gain.plans import BRACKET, Bound, Plan, ProposalChoice
from jaxnest.design._model.derived import draws_prior_of
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.field import as_field
from jaxnest.design._model.kinds import kind_of

_MISSED = "The proposal misses a part of the posterior that this run is too short to find."
# For a call that takes no method, and so cannot give the remedies of `eig`.
REMEDIES_OF_A_RANKING = dict.fromkeys(
    (Code.missed_posterior, Code.slow_decay, Code.heavy_tails, Code.level_limit),
    "The ranking is as doubtful. Give another proposal, or examine the likeliest candidates with "
    "jaxnest.design.utility or, for the gain, jaxnest.design.bracket.",
) | {Code.nonfinite: "Check log_likelihood, and the objective's function."}


def better_proposal(
    experiment: Experiment, design: PyTree, choice: ProposalChoice, bound: Bound
) -> str:
    """Returns the remedy for a plan whose proposal is too far from the posterior."""
    theta, y = jax.eval_shape(lambda: joint(experiment, fixed_key(), design))
    size, is_restated = size_of(theta), kind_of(experiment).is_restated
    fits_laplace = size <= MAX_SIZE and all(map(is_float, jax.tree.leaves(theta)))
    fits_network = size <= MAX_PARAMETERS and size_of(y) <= MAX_OUTCOMES
    if choice not in (None, "prior", "laplace"):
        larger_base = ", or use method=READ.default(base=4096)"
        first = f"Improve the proposal{'' if bound else larger_base}."
    elif choice == "prior" and size > MAX_SIZE and (is_restated or as_field(experiment, design)):
        first = 'Use proposal="laplace".'
    elif experiment.log_prior is None and (fits_laplace or fits_network):
        first = "Give the Experiment a log_prior, so that a proposal can be fitted."
    elif experiment.log_prior is None:
        first = "Give the Experiment a log_prior, and pass a jaxnest.design.Proposal of your own."
    elif is_restated and choice != "prior":
        first = "Use method=READ.default(base=256), or a jaxnest.design.Proposal of your own."
    elif fits_network and not is_restated:
        first = 'Use proposal="learned".'
    elif choice == "prior" and fits_laplace:
        first = 'Use proposal="laplace".'
    else:
        first = (
            f"With {size:,} parameters and {size_of(y):,} numbers in an outcome, no built-in "
            "proposal does better. Pass a jaxnest.design.Proposal of your own."
        )
    return f"{first} {BRACKET}"


def missed_posterior(integral: Integral, plan: Plan) -> Reason:
    """Returns the reason for an inner mean whose draws miss a part of its posterior."""
    cause, remedy = _MISSED, plan.remedy
    if integral.mixture is None and integral.role == "evidence":
        cause += " The outcome says too much for draws from the prior."
    elif integral.mixture is None:
        cause += " The outcome says too much about the nuisance, which has no fitted proposal."
        if plan.mixtures:
            remedy = f"Let nuisance keep some numbers of theta and redraw the others. {BRACKET}"
    elif integral.mixture.search is not None:
        cause += " The Laplace fit holds one mode, and there may be more, or a ridge."
    return Reason(Code.missed_posterior, cause, remedy)


def support_advice(experiment: Experiment) -> str:
    """Returns the sentences to add to an error about a theta that the model cannot take, if any."""
    return f" {OUTSIDE}" * isinstance(draws_prior_of(experiment), SmoothedPrior)


def support_diagnostics(experiment: Experiment, mean: PyTree) -> dict[Reason, ArrayLike]:
    """Names the likeliest cause of a NaN under a density that was fitted to draws."""
    if not isinstance(draws_prior_of(experiment), SmoothedPrior):
        return {}
    xp, leaves = namespace(mean), jax.tree.leaves(mean)
    return {OUTSIDE: xp.stack([xp.isnan(x).any() for x in leaves]).any()}
