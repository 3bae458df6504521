"""`compare`: several designs on the same draws, so that their differences have small errors."""

import dataclasses

from jax import Array

from jaxnest._checks import as_key
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Goal, as_draws
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._estimators.estimator import Comparison
from jaxnest.design._estimators.selection import estimator_for
from jaxnest.design._evaluating.efficiency import efficiencies
from jaxnest.design._gain.plans import ProposalChoice
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.stacks import candidate, count_of
from jaxnest.design._objectives.objective import Objective, is_linearised, utility_of


@ordinary_settings
def compare(
    key: Array,
    experiment: Experiment,
    candidates: PyTree,
    n: int | None = None,
    *,
    objective: Objective | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    proposal: ProposalChoice = None,
    progress: bool | None = None,
) -> Comparison:
    """Estimates the gains of several designs, or their values under an objective, on shared draws.

    For a gain of up to about 7 nats, outcomes also share one pool of inner draws, so each needs
    about three evaluations of a costly solve. The candidates share those too, wherever the solve
    does not depend on the design. A larger gain, another objective, a nuisance or a population is
    estimated as by `utility`. It runs on the host.

    Args:
        key: A JAX random key.
        experiment: The model. With a `log_prior`, a pool needs fewer solves.
        candidates: The designs, stacked along axis 0 of each array. Without a pool there may be up
            to 1,024.
        n: The number of simulated experiments or, beside a tolerance or a time limit, the most.
            Sharing pays from a few thousand on.
        objective: What a design is judged by. The default is `Information()`.
        atol: The half-width that each value's 95% interval may have.
        rtol: The same, relative to the value. With no `n`, tolerance or time limit, the two are
            those of `utility`.
        max_seconds: The most time to spend on drawing, which leaves out compilation. Without a
            pool, the differences take as long again.
        proposal: `"shared"` keeps to the pool, whatever the gain. `"prior"`, `"laplace"`,
            `"learned"` or a `Proposal` is as in `utility`, with no pool. A proposal is learned at
            the first candidate.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Comparison`. With a pool, each standard error includes half the gap between its two
        bounds. If time ran out or Ctrl-C was pressed, `converged` is false.

    Raises:
        ValueError: If the candidates are not stacked, the experiment has no likelihood, or the
            proposal does not suit it.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> jn.design.compare(key, model, jax.numpy.array([0.2, 1.0, 2.0]), 4000).best
        1
    """
    key, numbers = as_key(key), array_parts(candidates)[0]
    count_of(numbers)
    goal = Goal(atol, rtol, max_seconds, progress, as_draws(n))
    if not is_concrete((key, numbers)):
        raise TypeError("compare loops on the host, so it cannot be traced. Use vmap of utility.")
    utility = utility_of(
        objective,
        prepared(
            experiment, candidates, proposal, stacked=True, linearised=is_linearised(objective)
        ),
    )
    estimator = estimator_for(utility, proposal, None, compares=True)
    found = estimator.compared(key, candidates, goal := utility.default_goal(goal))
    if goal.clock.is_interrupted:
        return found
    best = candidate(*array_parts(candidates), found.best)
    return dataclasses.replace(found, efficiency=efficiencies(experiment, objective, best, found))
