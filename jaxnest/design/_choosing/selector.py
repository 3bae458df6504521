"""Selects among sets of candidates: all of them if they are few, and otherwise greedily."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jaxnest._toolkit import Estimate, Goal, estimate
from jaxnest.design._choosing.candidates import Candidates, Set
from jaxnest.design._choosing.halving import Miss, successive_halving
from jaxnest.design._choosing.pools import Pool, UtilityPool, gain_pool
from jaxnest.design._choosing.replicates import Replicates
from jaxnest.design._choosing.rules import SetRules
from jaxnest.design._estimators.selection import estimator_for
from jaxnest.design._estimators.shared import Shared
from jaxnest.design._gain.plans import ProposalChoice
from jaxnest.design._gain.problems import unless_outcomes_are_impossible
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._objectives.linearised import agrees, linearised
from jaxnest.design._objectives.objective import Objective, is_linearised
from jaxnest.design._objectives.utility import PosteriorUtility, Utility

_MAX_SETS = 256  # up to which all of them are compared
_SHORTLIST = 16  # sets that race after a linearised ranking; with fewer, its small errors decide


class Selector:
    """Races sets, by a pool for as long as that serves, and then by replicates of `utility`."""

    def __init__(
        self,
        key: Array,
        candidates: Candidates,
        objective: Objective | None,
        utility: Utility,
        proposal: ProposalChoice,
        goal: Goal,
        price: Callable[[Set], float] | None,
    ) -> None:
        self._key, self._candidates, self._objective = key, candidates, objective
        self._utility, self._proposal, self._goal, self._price = utility, proposal, goal, price
        self._ranked = utility  # which may be a tighter bound
        self._estimator: Pool | Replicates | None = None
        self._misses: list[Miss] = []

    @property
    def shortfall(self) -> str:
        """Why the selections so far missed the tolerance, with the time for all of them, or ""."""
        if not self._misses:
            return ""
        worst = max(self._misses, key=lambda x: x.stderr)
        seconds = self._goal.clock.spent + sum(x.seconds for x in self._misses)
        return self._goal.missed(worst.gain, worst.stderr, seconds)

    def best(
        self, sets: Sequence[Set], base: Set = (), costs: np.ndarray | None = None
    ) -> tuple[Set, set[int]]:
        """Returns the best of some sets, and the members of the sets that are tied with it."""
        if len(sets) == 1:
            return sets[0], set()
        began = self._goal.clock.spent
        estimator = self._serving_pool(sets) or self._replicates(sets)
        if isinstance(estimator, Replicates) and costs is None and len(sets) > _SHORTLIST:
            sets = self._shortlist(sets, estimator)

        def values(sets: Sequence[Set], tiles: Sequence[int]) -> np.ndarray:
            prices = np.array([self._price(x) if self._price else 0 for x in sets])
            return estimator.values(sets, tiles) - prices[:, None]

        prepared = self._goal.clock.spent - began
        winner, tied, miss = successive_halving(values, sets, self._goal, base, costs, prepared)
        self._misses += [miss] if miss else []
        return sets[winner], {member for index in tied for member in sets[index]}

    def refine(self, members: Set) -> bool:
        """Makes a bound as tight as this set needs, and says whether that changed it."""
        if self._utility.is_settled:
            return False
        row = self._row(members)
        finer = self._utility.settled_at(row, self._proposal or self._utility.default_proposal(row))
        if finer.resolution >= self._ranked.resolution:
            return False
        self._ranked, self._estimator = finer, None
        return True

    def estimate(self, key: Array, members: Set, n: int) -> Estimate:
        """Estimates a set's value from new draws."""
        pool, row = self._serving_pool([members]), self._row(members)
        if pool and (found := pool.estimate(key, members, n)) is not None:
            return found
        problem = self._utility.problem_builder(row, self._proposal, None, "value", quiet=True)(row)
        return unless_outcomes_are_impossible(
            estimate(key, problem, n), key, self._utility.experiment, row
        )

    def _shortlist(self, sets: Sequence[Set], true: Replicates) -> Sequence[Set]:
        """Returns the sets that lead under the linearised objective, or all if that misleads."""
        if (cheap := self._linearised) is None:
            return sets
        with self._goal.clock.running():
            try:
                draws = cheap.values(sets, [0])
            except ValueError:  # a slope is not finite
                return sets
            net = draws.mean(1) - [self._price(x) if self._price else 0 for x in sets]
            order = np.argsort(-net, stable=True)
            tested = order[[0, 1, len(order) // 2, -1]]
            found = true.values([sets[i] for i in tested], [0, 1])
        errors = np.hypot(*(x.std(1) / x.shape[1] ** 0.5 for x in (draws[tested], found)))
        pairs = zip(draws[tested].mean(1), found.mean(1), errors, strict=True)
        # A poor set may be overrated, but not underrated.
        is_close = [
            agrees(a if rank < 2 else min(a, b), b, error, self._utility.scale)
            for rank, (a, b, error) in enumerate(pairs)
        ]
        if not all(is_close):
            self._linearised = None
            return sets
        return [sets[i] for i in np.sort(order[:_SHORTLIST])]

    @functools.cached_property
    def _linearised(self) -> Replicates | None:
        """The linearised objective's estimator, if it is cheap and no proposal was named."""
        if self._proposal is not None or is_linearised(self._objective):
            return None
        one = self._candidates.experiment
        candidates = dataclasses.replace(
            self._candidates, experiment=kind_of(one).with_subjects(one)
        )
        try:
            utility = linearised(self._objective)._utility(candidates.together())
            plan = utility.plan(self._row((0,)), None)
            is_cheap = plan.fisher and plan.fisher.is_closed_form
            return Replicates(self._key, candidates, utility, plan) if is_cheap else None
        except (TypeError, ValueError):  # the refusals of `Linearised`
            return None

    def _serving_pool(self, sets: Sequence[Set]) -> Pool | None:
        """Returns the pool, unless it does not serve these sets or did not serve earlier ones."""
        if self._estimator is None:
            self._estimator = self._new_pool()
        if not isinstance(pool := self._estimator, Pool):
            return None

        def serves(has_rival: bool) -> bool:
            with self._goal.clock.running():
                return pool.serves(sets, has_rival)

        may_fit = self._proposal is None and self._utility.experiment.log_prior is not None
        if serves(may_fit) or (may_fit and not self._has_fitted_proposal and serves(False)):
            return pool
        return None

    def _new_pool(self) -> Pool | None:
        if isinstance(estimator_for(self._ranked, self._proposal, None, compares=True), Shared):
            return gain_pool(self._key, self._candidates)
        if (
            self._proposal is None
            and self._objective
            and isinstance(self._ranked, PosteriorUtility)
        ):
            return UtilityPool(self._key, self._candidates, self._ranked, self._objective)
        return None

    def _replicates(self, sets: Sequence[Set]) -> Replicates:
        if not isinstance(self._estimator, Replicates):
            row = self._row(self._estimator.leader if self._estimator else sets[0])
            plan = self._ranked.plan(row, self._proposal, quiet=True)
            self._ranked = self._ranked.settled_at(row, self._proposal)
            self._estimator = Replicates(self._key, self._candidates, self._ranked, plan)
        return self._estimator

    @functools.cached_property
    def _has_fitted_proposal(self) -> bool:
        return bool(self._utility.plan(self._row((0,)), None, quiet=True).mixtures)

    def _row(self, members: Set) -> Array:
        return jax.device_put(self._candidates.row(members))  # type: ignore[no-any-return]


def best_sets(selector: Selector, rules: SetRules) -> Iterator[tuple[Set, set[int]]]:
    """Yields the best set so far. It searches again while that set needs a tighter bound."""
    while True:
        for found in _exhaustive_or_greedy(selector, rules):
            yield found
        if not selector.refine(found[0]):
            return


def _exhaustive_or_greedy(selector: Selector, rules: SetRules) -> Iterator[tuple[Set, set[int]]]:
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
