"""`choose`: exhaustive search over few sets of candidates, and greedy search over many.

The gain of conditionally independent outcomes is submodular, so the greedy set has at least
`1 - 1/e` of the best one's gain (Nemhauser, Wolsey and Fisher 1978).
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import as_count, as_key
from jaxnest._nodes import pytree_node
from jaxnest._reasons import INTERRUPTED
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import (
    Estimate,
    Goal,
    Rounds,
    Snapshot,
    iterate,
    logged,
    subkeys,
    with_remedies,
    with_shortfall,
)
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._choosing.candidates import MAX_CANDIDATES, Candidates, Set
from jaxnest.design._choosing.rules import NEEDS_BOTH, SetRules
from jaxnest.design._choosing.selector import Selector, best_sets
from jaxnest.design._gain.advice import REMEDIES_OF_A_RANKING
from jaxnest.design._gain.plans import ProposalChoice, check_has_likelihood
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.stacks import candidate, count_of
from jaxnest.design._objectives.objective import Objective, is_linearised, utility_of
from jaxnest.design._objectives.utility import check_likelihood
from jaxnest.design._proposals.fitting import learned_for
from jaxnest.design._proposals.learned import LearnedProposal
from jaxnest.design._proposals.users import Proposal

_ATOL = 0.005  # the default, in units of the objective's scale
_LEAST_N = 256  # one tile of outcomes, which is also all that Ctrl-C waits for


@pytree_node("indices", "designs", "estimate", "tied", "cost")
@dataclasses.dataclass(frozen=True)
class Choice:
    """What `choose` picked.

    Attributes:
        indices: The places of the chosen candidates.
        designs: The chosen candidates, stacked.
        estimate: Their gain together, or their value under the objective, from draws that played no
            part in choosing them. It leaves out the cost.
        tied: The indices of other candidates that could not be told apart from a chosen one.
        cost: The total of the chosen ones, if there were costs.
    """

    indices: np.ndarray
    designs: PyTree
    estimate: Estimate
    tied: np.ndarray
    cost: float | None = None

    @property
    def converged(self) -> bool:
        """False if the selection ended before its tolerance. `estimate.shortfall` says why."""
        return self.estimate.converged

    @property
    def design(self) -> PyTree:
        """The first of `designs`."""
        numbers, restore = array_parts(self.designs)
        return restore(jax.tree.map(lambda x: np.asarray(x)[0], numbers))


@ordinary_settings
def choose(
    key: Array,
    experiment: Experiment,
    candidates: PyTree,
    *,
    objective: Objective | None = None,
    exclude: ArrayLike | None = None,
    size: int | None = None,
    cost: ArrayLike | Callable[[PyTree], ArrayLike] | None = None,
    budget: float | None = None,
    repeats: bool = False,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    n: int = 8192,
    proposal: ProposalChoice = None,
    progress: bool | None = None,
) -> Choice:
    """Picks the candidate, or the set of them, with the most gain or the best objective.

    If there are at most 256 sets to pick from, it compares them all by successive halving.
    Otherwise it builds a set greedily. It runs on the host.

    Args:
        key: A JAX random key.
        experiment: The model of one candidate's outcome. Given theta, outcomes are independent.
        candidates: Up to 16,384 designs, stacked along axis 0 of each array.
        objective: What a set is judged by. The default is `Information()`.
        exclude: The candidates that are used up: their indices, or a mask with a boolean, or a 0
            or 1, for each. Changing it compiles nothing, and the result's indices are still those
            of all the candidates.
        size: How many to pick, up to 64. By default 1, or with a budget as many as it pays for.
        cost: A positive number for each candidate, or a function of one design that gives it.
            With an `objective` and no `budget`, the objective less the cost is maximised.
        budget: The most that the chosen ones may cost together.
        repeats: Whether a candidate may be picked more than once.
        atol: The half-width that the 95% interval of a difference may have, unless that difference
            is significant. It is in the objective's units, which are nats for the gain.
        rtol: The same, relative to the best value. With neither given, it is 0.01, and `atol` is
            five times that of `utility`: 0.005 nats for the gain.
        max_seconds: The most time to spend on comparing, which leaves out compilation and the final
            estimate. Every pick gets one round of draws.
        n: The number of simulated experiments for the final estimate.
        proposal: By default, outcomes share a pool of prior draws for as long as that serves, and
            then have the proposal of `utility`. `"shared"` keeps the gain to the pool. `"prior"`,
            `"laplace"`, `"learned"` or a `Proposal` leaves the pool out. The last two are for one
            candidate's outcome, and a set has the mixture of its members'. A proposal is learned at
            the first candidate, and only its `sample` and `log_prob` are used.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Choice`. If time ran out or Ctrl-C was pressed, `converged` is false. After Ctrl-C, a
        greedy set may be smaller than was asked for.

    Raises:
        ValueError: If the candidates are not stacked, none is left or affordable, a candidate's
            likelihood is NaN, or the proposal does not suit the experiment.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> print(jn.design.choose(key, model, jax.numpy.array([0.2, 1.0, 2.0])).design)
        1.0
    """
    check_experiment(experiment)
    if objective is not None:
        check_likelihood(experiment)
    elif cost is not None and budget is None:
        raise ValueError(f"{NEEDS_BOTH} Or give an objective, in the units of the cost.")
    check_has_likelihood(experiment)
    key = as_key(key)
    n = as_count("n", n, least=_LEAST_N)
    numbers, restore = array_parts(candidates)
    goal = Goal(atol, rtol, max_seconds, progress)
    count = count_of(numbers)
    if not is_concrete((key, numbers, cost, budget, exclude)):
        raise TypeError("choose loops on the host, so it cannot be traced.")
    as_count("The number of candidates", count, most=MAX_CANDIDATES)
    with jax.core.eval_context():
        if callable(cost):
            cost = jax.vmap(lambda x, price=cost: price(restore(x)))(numbers)
        rules = SetRules.of(count, size, cost, budget, repeats, exclude)
        selection_key, final_key = subkeys(key, range(2))
        experiment = prepared(
            experiment, candidates, proposal, stacked=True, linearised=is_linearised(objective)
        )
        choices = Candidates(experiment, numbers, restore, rules.size)
        if proposal == "learned":
            first = int(rules.available.argmax())
            proposal = learned_for(experiment, candidate(numbers, restore, first))
        if isinstance(proposal, LearnedProposal):
            proposal.check(experiment)
        if isinstance(proposal, Proposal):
            proposal = choices.proposal_together(proposal)
        utility = utility_of(objective, choices.together())
        goal = utility.with_tolerance(goal, _ATOL)
        price = rules.spent if cost is not None and budget is None else None
        selector = Selector(selection_key, choices, objective, utility, proposal, goal, price)

        def rounds() -> Rounds[tuple[Set, set[int], Estimate | None]]:
            for members, tied in best_sets(selector, rules):
                yield Snapshot((members, tied, None))
                if goal.clock.is_interrupted:
                    return
            yield Snapshot((members, tied, selector.estimate(final_key, members, n)))

        members, tied, estimate = iterate(goal, rounds())
        estimate = estimate or selector.estimate(final_key, members, _LEAST_N)
    shortfall = INTERRUPTED if goal.clock.is_interrupted else selector.shortfall
    estimate = logged(with_shortfall(with_remedies(estimate, REMEDIES_OF_A_RANKING), shortfall))
    indices, others = np.array(members), np.array(sorted(tied - set(members)), int)
    designs = restore(jax.tree.map(lambda x: np.asarray(x)[indices], numbers))
    spent = None if cost is None else rules.spent(members)
    return Choice(indices, designs, estimate, others, spent)
