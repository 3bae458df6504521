"""`optimize`: projected stochastic gradient ascent on the gain (Goda et al. 2022).

The last iterates are averaged (Polyak and Juditsky 1992).
"""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxnest._checks import as_count, as_key, as_number, check_choice, check_optimizer
from jaxnest._inference.model import joint
from jaxnest._reasons import log_warnings
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import READ, Method, is_all_quasi_random, subkeys
from jaxnest._trees import PyTree, array_parts, is_concrete, taken
from jaxnest.design._gain.plans import Bound, ProposalChoice, check_proposal
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._gain.problems import refuse_impossible_outcomes
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.kinds import kind_of
from jaxnest.design._objectives.objective import Objective, utility_of
from jaxnest.design._objectives.utility import Utility
from jaxnest.design._optimization.criteria import Criterion, criterion_for, is_learned
from jaxnest.design._optimization.loop import Ascent, AscentState
from jaxnest.design._optimization.ranking import Ranking, best_of
from jaxnest.design._optimization.result import Optimum, failure_message
from jaxnest.design._optimization.rules import Rule
from jaxnest.design._optimization.search import LEAST_STEPS, global_search
from jaxnest.design._optimization.space import DesignSpace, with_floats
from jaxnest.design._optimization.steps import Stepper
from jaxnest.design._proposals.learned import LearnedProposal


@ordinary_settings
def optimize(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    *,
    steps: int,
    objective: Objective | None = None,
    optimizer: optax.GradientTransformation | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    constraints: Rule | Sequence[Rule] = (),
    cost: Callable[[PyTree], Array] | None = None,
    starts: Sequence[PyTree] = (),
    n: int | None = None,
    final_n: int | None = None,
    average: float = 0.25,
    proposal: ProposalChoice = None,
    bound: Bound = None,
    method: Method | None = None,
    search: Literal["global", "local"] = "global",
    progress: bool | None = None,
) -> Optimum:
    """Maximises the expected information gain, or another objective, over the design.

    It ascends from each start, and then searches for a better optimum. Under `jit` and `vmap` it
    only ascends, without the progress bar and the checks on values.

    Args:
        key: A JAX random key.
        experiment: The model of the experiment.
        design: The starting design, a pytree. Integers are taken as floats. Leaves that are no
            numbers, such as the activation of an Equinox module, are held fixed.
        steps: The number of gradient steps.
        objective: What a design is judged by. The default is `Information()`.
        optimizer: Any optax optimiser. It gets the gradient of the negated gain. The default is
            Adam with a cosine decay, whose first steps are 3% of each coordinate's box or, without
            one, of the size of its leaf, taken to be at least 1. A positive number that starts
            below a fifth of its box takes smaller steps until it has grown.
        bounds: `(low, high)`, each a number, None, or a pytree like the design.
        projection: Maps a design to a feasible one after each step. It alternates with `bounds`
            and `constraints` until all hold, and a warning is logged if the result misses it.
        constraints: Any of `Ordered`, `Budget` and `Whole`. They hold together with `bounds`.
        cost: `cost(design)`, differentiable and in the objective's units, which are nats for the
            gain. The objective less this is maximised.
        starts: More starting designs. All run under `vmap`, and the best is returned.
        n: The replicates for each gradient. The default is 128 if all the draws of `prior` and
            `simulate` are Sobol points and the outcome is continuous. Otherwise, and while a
            proposal is learned, it is 1,024. For a population or a field it is 32.
        final_n: The replicates for the final estimate, and for comparing each start. The default is
            16,384 with such Sobol points or a learned proposal, and otherwise 131,072. For a
            population or a field it is 4,096.
        average: The share of the steps, at the end, whose designs are averaged. 0 keeps the last.
        proposal: Where the inner draws of theta come from: `"prior"`, `"laplace"`, `"learned"` or a
            `Proposal`. The default is the Laplace approximation if the experiment has a
            `log_prior`, and otherwise the prior. `"learned"` is trained along with the design, on
            the host, and again for the final estimate. So is the lower bound of a model without a
            likelihood, which starts from a `LearnedProposal` if you give one.
        bound: `"lower"` (PCE) or `"upper"` (nested Monte Carlo), to optimise that bound instead of
            the gain.
        method: A `READ`, perhaps from `tune`. For a bound, `NestedMC(inner draws)`, by default
            1,024.
        search: `"global"` follows the ascent with short ones from random points within `bounds`,
            and with moves of single points between clusters. That takes up to as long again.
            `"local"` is the ascent alone. So is any call that is traced, learns a proposal, or
            has fewer than 32 steps.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An `Optimum`, with the design, a fresh estimate of its gain, and the history of the ascent.

    Raises:
        ValueError: If a start lies outside its bounds, the constraints leave nothing feasible, or
            the proposal does not suit the experiment.
        TypeError: If `optimizer` is not optax's, or a learned proposal is asked for under `jit`.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> best = jn.design.optimize(key, model, 0.5, steps=60, bounds=(0, 2), final_n=4096)
        >>> print(abs(best.design - model.best_design) < 0.15)
        True
    """
    check_experiment(experiment)
    check_proposal(proposal, experiment)
    check_choice("search", search, ("global", "local"))
    check_optimizer(optimizer)
    ascent_key, choice_key, final_key, training_key, search_key = subkeys(as_key(key), range(5))
    steps = as_count("steps", steps)
    if not 0 <= (average := as_number("average", average)) <= 1:
        raise ValueError(f"average must be a share of the steps, from 0 to 1, got {average!r}.")
    space = DesignSpace.of(design, starts, bounds, projection, constraints, cost)
    experiment = prepared(experiment, with_floats(design), proposal)
    sizes = _default_sizes(experiment, with_floats(design), proposal, method)
    n = as_count("n", sizes[0] if n is None else n)
    final_n = as_count("final_n", sizes[1] if final_n is None else final_n)

    def set_up(model: Experiment) -> Utility:
        return utility_of(objective, model).bounded(bound, method)

    criterion = criterion_for(training_key, experiment, set_up, space, proposal, method)
    searches = search == "global" and steps >= LEAST_STEPS
    stepper = Stepper.of(optimizer, space, steps)
    ascent = Ascent.of(ascent_key, criterion, stepper, n, steps, average, searches)
    states, histories = ascent.run(ascent_key, ascent.begin_each(space.starts), progress)
    _report_failures(ascent_key, criterion, states, n)

    criterion = criterion.reusing(ascent.gradients)
    ranking = Ranking(choice_key, criterion, final_n)
    ends = ascent.finish_each(states)
    candidates = ranking.rounded(ends, states.fitted)
    values = ranking.values(candidates, states.fitted)
    design, history, failed_step = best_of(values, (candidates, histories, states.failed_step))
    optima = None
    if searches and ascent.gradients and is_concrete((ends, values)) and failed_step < 0:
        order = np.argsort(-np.where(np.isfinite(values), values, -np.inf), stable=True)
        better, optima = global_search(
            search_key, ascent, [taken(jax.device_get(ends), i) for i in order]
        )
        if better is not None:
            design, history = ranking.improved(design, better.design), better.after(history)
            candidates = jax.tree.map(
                lambda x, y: jnp.asarray(x).at[order[0]].set(y), candidates, design
            )
        optima = optima and optima._replace(design=space.restore(optima.design))

    space.limits.warn_if_missed(design)
    result = criterion.final_estimate(final_key, design, final_n, progress)
    if is_concrete(result):
        log_warnings(*result.reasons[:1])
    return Optimum(
        space.restore(design),
        result,
        history._replace(design=space.restore(history.design)),
        failed_step,
        space.restore(candidates),
        space.cost and space.cost(design),
        optima,
    )


def _report_failures(key: Array, criterion: Criterion, states: AscentState, n: int) -> None:
    """Logs each start whose ascent failed, and raises if the model itself is at fault."""
    if not is_concrete(states):
        return
    experiment, space = criterion.experiment, criterion.space
    for index, step in enumerate(np.asarray(states.failed_step).tolist()):
        if step == 0 and experiment.log_likelihood is not None:
            (first_key,) = subkeys(key, [0])
            refuse_impossible_outcomes(first_key, experiment, space.restore(space.starts[index]), n)
        if step >= 0:
            log_warnings(f"Start {index}: " * (len(space.starts) > 1) + failure_message(step))


def _default_sizes(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    method: Method | None,
) -> tuple[int, int]:
    """Returns the default replicates for a step, and for the final estimate."""
    if kind_of(experiment).is_restated:
        return 32, 2**12
    learns = is_learned(experiment, proposal)
    if not learns and _has_only_sobol_draws(experiment, design, method):
        return 128 if _is_pathwise(experiment, design) else 1024, 2**14
    return 1024, 2**14 if learns or isinstance(proposal, LearnedProposal) else 2**17


def _is_pathwise(experiment: Experiment, design: PyTree) -> bool:
    """Returns whether the gradient needs no score, for which Sobol points do little."""
    (numbers, restore), rules = array_parts(design), []
    jax.eval_shape(lambda x: rules.append(Simulator(experiment, restore(x)).rule), numbers)
    return rules == ["pathwise"]


def _has_only_sobol_draws(experiment: Experiment, design: PyTree, method: Method | None) -> bool:
    if method is not None and not (isinstance(method, READ) and method.points == "sobol"):
        return False
    return is_all_quasi_random(lambda key: joint(experiment, key, design))
