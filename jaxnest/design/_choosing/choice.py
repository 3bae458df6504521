"""`choose`: exhaustive search over few sets of candidates, and greedy search over many.

The gain of conditionally independent outcomes is submodular, so the greedy set has at least
`1 - 1/e` of the best one's gain (Nemhauser, Wolsey and Fisher 1978).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import as_count, as_key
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
from jaxnest.design._choosing.halving import Miss, successive_halving
from jaxnest.design._choosing.pools import (
    Candidates,
    ImportanceEstimator,
    PooledEstimator,
    Set,
)
from jaxnest.design._choosing.rules import NEEDS_BOTH, SetRules
from jaxnest.design._choosing.utilities import UtilityEstimator
from jaxnest.design._estimators.shared import count_of
from jaxnest.design._evaluating.utility import (
    check_likelihood,
    with_default_tolerance,
)
from jaxnest.design._gain.advice import REMEDIES_WITHOUT_OPTIONS
from jaxnest.design._gain.plans import check_proposal
from jaxnest.design._gain.preparation import restated
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.population import marginal_of
from jaxnest.design._objectives.objective import Objective, utility_of

_ATOL, _RTOL = 0.005, 0.01  # the defaults
_MAX_CANDIDATES = 2**14
_LEAST_N = 256
_MAX_SETS = 256  # up to which all of them are compared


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
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Choice`. If time ran out or Ctrl-C was pressed, `converged` is false. After Ctrl-C, a
        greedy set may be smaller than was asked for.

    Raises:
        ValueError: If the candidates are not stacked, none is left or affordable, or a candidate's
            likelihood is NaN.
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
    check_proposal("prior", experiment)
    key = as_key(key)
    n = as_count("n", n, least=_LEAST_N)
    numbers, restore = array_parts(candidates)
    goal = Goal(atol, rtol, max_seconds, progress)
    count = count_of(numbers)
    if not is_concrete((key, numbers, cost, budget, exclude)):
        raise TypeError("choose loops on the host, so it cannot be traced.")
    as_count("The number of candidates", count, most=_MAX_CANDIDATES)
    with jax.core.eval_context():
        if callable(cost):
            cost = jax.vmap(lambda x, price=cost: price(restore(x)))(numbers)
        rules = SetRules.of(count, size, cost, budget, repeats, exclude)
        selection_key, final_key = subkeys(key, range(2))
        experiment = restated(experiment, candidates, None, stacked=True)
        choices = Candidates(experiment, numbers, restore, rules.size)
        utility = utility_of(objective, choices.together())
        goal = with_default_tolerance(goal, utility, _ATOL, _RTOL)
        price = rules.spent if cost is not None and budget is None else None
        of_utility = None
        if objective is not None and utility is not None:
            of_utility = UtilityEstimator(selection_key, choices, objective, utility)
        selector = _Selector(selection_key, choices, goal, of_utility, price)

        def final(members: Set, n: int) -> Estimate:
            return selector.estimator_for([members]).estimate(final_key, members, n)

        def rounds() -> Rounds[tuple[Set, set[int], Estimate | None]]:
            for members, tied in _refined(selector, rules):
                yield Snapshot((members, tied, None))
                if goal.clock.is_interrupted:
                    return
            yield Snapshot((members, tied, final(members, n)))

        members, tied, estimate = iterate(goal, rounds())
        estimate = estimate or final(members, _LEAST_N)
    shortfall = INTERRUPTED if goal.clock.is_interrupted else selector.shortfall
    estimate = logged(with_shortfall(with_remedies(estimate, REMEDIES_WITHOUT_OPTIONS), shortfall))
    indices, others = np.array(members), np.array(sorted(tied - set(members)), int)
    designs = restore(jax.tree.map(lambda x: np.asarray(x)[indices], numbers))
    spent = None if cost is None else rules.spent(members)
    return Choice(indices, designs, estimate, others, spent)


class _Selector:
    """Selects among sets, and makes each gain estimator when it is first needed."""

    def __init__(
        self,
        key: Array,
        choices: Candidates,
        goal: Goal,
        of_utility: UtilityEstimator | None,
        price: Callable[[Set], float] | None,
    ) -> None:
        self.of_utility, self._price = of_utility, price
        self._key, self._candidates, self._goal = key, choices, goal
        self._misses: list[Miss] = []
        self._pool_serves = choices.experiment.nuisance is None and not marginal_of(
            choices.experiment
        )

    @property
    def shortfall(self) -> str:
        """Why the selections so far missed the tolerance, with the time for all of them, or ""."""
        if not self._misses:
            return ""
        worst = max(self._misses, key=lambda x: x.stderr)
        seconds = self._goal.clock.spent + sum(x.seconds for x in self._misses)
        return self._goal.missed(worst.gain, worst.stderr, seconds)

    @functools.cached_property
    def _pooled(self) -> PooledEstimator:
        return PooledEstimator(self._key, self._candidates)

    @functools.cached_property
    def _fitted(self) -> ImportanceEstimator:
        return ImportanceEstimator.of_gain(self._key, self._candidates)

    def estimator_for(
        self, sets: Sequence[Set]
    ) -> PooledEstimator | ImportanceEstimator | UtilityEstimator:
        """Returns the pooled estimator while it serves, and then the one with a proposal."""
        if self.of_utility:
            return self.of_utility
        if self._pool_serves:
            has_rival = self._candidates.experiment.log_prior is not None
            self._pool_serves = self._serves(sets, has_rival) or (
                not self._fitted.is_fitted and self._serves(sets, False)
            )
        return self._pooled if self._pool_serves else self._fitted

    def _serves(self, sets: Sequence[Set], has_rival: bool) -> bool:
        pooled = self._pooled  # which compiles
        with self._goal.clock.running():
            return pooled.serves(sets, has_rival)

    def best(
        self, sets: Sequence[Set], base: Set = (), costs: np.ndarray | None = None
    ) -> tuple[Set, set[int]]:
        """Returns the best of some sets, and the members of the sets that are tied with it."""
        if len(sets) == 1:
            return sets[0], set()
        began, estimator = self._goal.clock.spent, self.estimator_for(sets)
        if isinstance(estimator, ImportanceEstimator):
            estimator.compile()
        elif isinstance(estimator, UtilityEstimator):
            estimator.prepare(sets, self._goal.clock.running)

        def values(sets: Sequence[Set], tiles: Sequence[int]) -> np.ndarray:
            prices = np.array([self._price(x) if self._price else 0 for x in sets])
            return estimator.values(sets, tiles) - prices[:, None]

        prepared = self._goal.clock.spent - began
        winner, tied, miss = successive_halving(values, sets, self._goal, base, costs, prepared)
        self._misses += [miss] if miss else []
        return sets[winner], {member for index in tied for member in sets[index]}


def _refined(selector: _Selector, rules: SetRules) -> Iterator[tuple[Set, set[int]]]:
    """Does as `_best`, and again for as long as the best set needs a tighter bound."""
    while True:
        for found in _best(selector, rules):
            yield found
        if not (selector.of_utility and selector.of_utility.refine(found[0])):
            return


def _best(selector: _Selector, rules: SetRules) -> Iterator[tuple[Set, set[int]]]:
    """Yields the set as it grows, with the candidates that tie, and last of all the best one."""
    walked = list(itertools.islice(rules.full_sets(), 16 * _MAX_SETS))
    if len(walked) < 16 * _MAX_SETS and len(sets := [x for x in walked if x]) <= _MAX_SETS:
        yield selector.best(sets)
        return
    found: dict[Set, set[int]] = {}
    # Either order alone can do arbitrarily badly under a budget (Leskovec et al. 2007).
    for per_cost in (False, True)[: 1 + rules.has_uneven_costs]:
        members: Set = ()
        tied: set[int] = set()
        while (options := rules.additions(members)).size:
            sets = [(*members, int(index)) for index in options]
            members, more = selector.best(sets, members, rules.costs[options] if per_cost else None)
            tied = tied | more
            yield next(iter(found.items()), (members, tied))
        found[members] = tied
    members, tied = selector.best(list(found))
    yield members, tied | found[members]
