"""Picks the estimator of a call."""

from jaxnest._toolkit import Method
from jaxnest.design._estimators.estimator import Estimator
from jaxnest.design._estimators.multilevel import Multilevel
from jaxnest.design._estimators.shared import Shared
from jaxnest.design._gain.plans import ONLY_THE_GAIN, ProposalChoice
from jaxnest.design._objectives.utility import Utility


def estimator_for(
    utility: Utility, proposal: ProposalChoice, method: Method | None, *, compares: bool = False
) -> Estimator:
    """Returns the estimator that `proposal` asks for.

    With none, a call that `compares` designs shares a pool for as long as that serves, since it is
    far cheaper. Any other call is unbiased.
    """
    multilevel = Multilevel(utility, proposal, method)
    obstacle = ONLY_THE_GAIN if method else Shared.obstacle(utility)
    if proposal == "shared":
        if obstacle:
            raise ValueError(obstacle)
        return Shared(utility.experiment)
    if compares and proposal is None and not obstacle:
        return Shared(utility.experiment, rival=multilevel)
    return multilevel
