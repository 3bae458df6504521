"""`optimize`: projected stochastic gradient ascent on the gain (Goda et al. 2022).

The last iterates are averaged (Polyak and Juditsky 1992).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxnest._checks import (
    as_count,
    as_key,
    as_number,
    check_choice,
    check_like,
    check_optimizer,
    check_scalar,
    check_signature,
)
from jaxnest._inference.model import joint
from jaxnest._reasons import Reason, log_warnings
from jaxnest._settings import is_staging, ordinary_settings
from jaxnest._toolkit import (
    READ,
    Estimate,
    HostGradients,
    Method,
    Nested,
    estimate,
    is_all_quasi_random,
    subkeys,
    with_diagnostics,
)
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree, array_parts, as_float, is_concrete, stacked, taken
from jaxnest.design._evaluating.utility import (
    check_likelihood,
    check_no_bound,
    evidence_plan,
    problems_of,
)
from jaxnest.design._gain.bounds import variational_estimate
from jaxnest.design._gain.checks import gradient_diagnostics
from jaxnest.design._gain.plans import Bound, Plan, ProposalChoice, check_proposal
from jaxnest.design._gain.preparation import is_restated, restated
from jaxnest.design._gain.problems import (
    bound_for,
    problem_of,
    problems,
    refuse_impossible_outcomes,
)
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.population import Marginal
from jaxnest.design._objectives.objective import Objective, Use, Utility, utility_of
from jaxnest.design._optimization.constraints import Constraints
from jaxnest.design._optimization.gradients import TiledGradients
from jaxnest.design._optimization.loop import Ascent
from jaxnest.design._optimization.online import OnlineTraining
from jaxnest.design._optimization.result import Optimum, failure
from jaxnest.design._optimization.rules import Rule
from jaxnest.design._optimization.search import LEAST_STEPS, searched
from jaxnest.design._optimization.steps import Stepper, default_optimizer
from jaxnest.design._proposals.learned import LearnedProposal

_OFF_OPTIMUM = "The design may be far from the best."
_OFFSETS = 0.5, 0.3, 0.7, 0.1, 0.9, 0.8  # of the roundings that are compared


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
    stated, experiment = experiment, restated(experiment, _with_floats(design), proposal)
    if (utility := utility_of(objective, experiment)) is not None:
        check_likelihood(experiment)
        check_no_bound(bound)
    learns = proposal == "learned" or experiment.log_likelihood is None
    sizes = _default_sizes(experiment, design, proposal, method, learns)
    n, final_n = sizes[0] if n is None else n, sizes[1] if final_n is None else final_n
    ascent_key, choice_key, final_key, training_key, search_key = subkeys(as_key(key), range(5))
    steps, n, final_n = as_count("steps", steps), as_count("n", n), as_count("final_n", final_n)
    if not 0 <= (average := as_number("average", average)) <= 1:
        raise ValueError(f"average must be a share of the steps, from 0 to 1, got {average!r}.")
    check_optimizer(optimizer)
    if not np.iterable(starts):
        raise TypeError(f"starts must be a list of more starting designs, got {starts!r}.")
    designs = [jax.tree.map(as_float, array_parts(start)[0]) for start in (design, *starts)]
    restore = array_parts(design)[1]
    limits = Constraints.of(designs[0], bounds, projection, restore, constraints)
    for index, start in enumerate(designs):
        name = f"starts[{index - 1}]" if index else "design"
        check_like(name, start, designs[0], "design")
        limits.check(name, start)

    if cost is not None:
        check_signature("cost", cost, "design")

    def price(design: PyTree) -> Array:
        value = jnp.zeros(()) if cost is None else cost(restore(design))
        check_scalar("cost", value, "Sum it over the design.")
        return as_float(value)

    jax.eval_shape(price, designs[0])

    def problems_near(design: PyTree, use: Use) -> Callable[[PyTree], Nested]:
        if utility is None:
            return problems(experiment, design, proposal, bound, method)
        return problems_of(utility, design, proposal, method, use)

    online, given = None, proposal if isinstance(proposal, LearnedProposal) else None
    if learns:
        stating = _stating(experiment, restore(designs[0]), utility, bound, method)
        online = OnlineTraining(training_key, experiment, designs, restore, limits, stating, given)
    else:
        checked_at = problems_near(restore(designs[0]) if utility else design, "gradient")

    def problem_at(design: PyTree, fitted: PyTree = None) -> Nested:
        """Returns the problem of a step, without the checks, which are made once at the end."""
        problem = online.problem(design, fitted) if online else checked_at(restore(design))
        return dataclasses.replace(problem, _checks=None)

    projects = any(limits.rules) or (projection is not None and optimizer is None)
    scale = compiled(limits.scale, designs[0], runs_for="a moment")
    if optimizer is None:
        optimizer = default_optimizer(steps, scale, limits)
    stepper = Stepper.of(optimizer, limits, designs[0], projects)
    on_host, tiled, searches = None, None, search == "global" and steps >= LEAST_STEPS
    if not online and is_concrete((ascent_key, designs, limits.low, limits.high)):
        on_host = HostGradients.of(problem_at, designs[0], n, steps * len(designs))
        if searches and not (on_host or is_staging()):
            tiled = TiledGradients.of(problem_at, designs[0], n)
    gradients = on_host or tiled  # the ascent shares the search's code, which is slow to compile
    first_averaged = steps - max(1, round(average * steps))
    ascent = Ascent(
        problem_at, stepper, n, steps, first_averaged, gradients, online, cost and price
    )

    def gain(key: Array, problem: Nested, design: PyTree) -> Estimate:
        if on_host and utility is None:  # whose compiled stages are those of the gain
            return on_host.estimate(key, problem, design, final_n)
        return estimate(key, problem, final_n)

    states = compiled(lambda *x: jax.vmap(ascent.begin)(stacked(x)), *designs, runs_for="a moment")
    states, history = ascent.run(ascent_key, states, progress)
    if is_concrete(states):
        for index, step in enumerate(np.asarray(states.failed_step).tolist()):
            if step == 0 and experiment.log_likelihood is not None:
                (first_key,) = subkeys(ascent_key, [0])
                refuse_impossible_outcomes(first_key, experiment, restore(designs[index]), n)
            if step >= 0:
                start = f"Start {index}: " if len(designs) > 1 else ""
                log_warnings(start + failure(step))

    ends = candidates = compiled(jax.vmap(ascent.finish), states, runs_for="a moment")

    @functools.cache
    def ranking() -> Callable[[PyTree], Nested]:
        return problems_near(restore(taken(candidates, 0)), "value")

    def worth(design: PyTree, fitted: PyTree) -> Array:
        is_ranked = utility is not None and not online
        problem = ranking()(restore(design)) if is_ranked else problem_at(design, fitted)
        mean = gain(choice_key, dataclasses.replace(problem, _checks=None), design).mean
        return mean if cost is None else mean - price(design)

    if any(limits.whole):
        candidates = _rounded(limits, worth, candidates, states.fitted)
    gains = _gains(lambda x: worth(*x), (candidates, states.fitted))
    everything = candidates, history, states.failed_step
    design, history, failed_step = compiled(_best, gains, everything, runs_for="a moment")

    optima = None
    if searches and gradients and is_concrete((ends, gains)) and failed_step < 0:
        order = np.argsort(-np.where(np.isfinite(gains), gains, -np.inf), stable=True)
        better, optima = searched(
            search_key, ascent, scale, [taken(jax.device_get(ends), i) for i in order]
        )
        if better is not None:
            found = stacked([better.design])
            if any(limits.whole):  # rounding may undo the improvement
                both = stacked([design, taken(_rounded(limits, worth, found, None), 0)])
                found = stacked([_best(_gains(lambda x: worth(x, None), both), both)])
            design, history = taken(found, 0), better.after(history)
            candidates = jax.tree.map(
                lambda x, y: jnp.asarray(x).at[order[0]].set(y), candidates, design
            )
        optima = optima and optima._replace(design=restore(optima.design))

    limits.warn_if_missed(design)
    if experiment.log_likelihood is None:
        best = restore(design)
        result = variational_estimate(final_key, experiment, best, final_n, progress, given)
    else:
        if isinstance(experiment, Marginal):  # whose pilot and checks were those of the start
            experiment, on_host = restated(stated, restore(design), proposal), None
            utility = utility_of(objective, experiment)
        if online or utility or isinstance(experiment, Marginal):
            checked_at = problems_near(restore(design), "value")
        result = gain(final_key, checked_at(restore(design)), design)
    for end in (designs[0], design) if experiment.log_likelihood else ():
        diagnostics = gradient_diagnostics(experiment, restore(end))
        found = {
            Reason(x.code, f"{_OFF_OPTIMUM} {x.cause}", x.remedy): flag
            for x, flag in diagnostics.items()
        }
        result = with_diagnostics(result, found)
    if is_concrete(result):
        log_warnings(*result.reasons[:1])
    history = history._replace(design=restore(history.design))
    final_cost = cost and price(design)
    return Optimum(
        restore(design), result, history, failed_step, restore(candidates), final_cost, optima
    )


def _stating(
    experiment: Experiment,
    start: PyTree,
    utility: Utility | None,
    bound: Bound,
    method: Method | None,
) -> Callable[[PyTree, Plan], Nested]:
    """Returns the function from a design and a plan that was learned for it to a step's problem."""
    if utility is None:
        bound = bound_for(bound, method)
        return lambda design, plan: problem_of(experiment, design, plan, bound, method)
    ready = utility.near(start, None, evidence_plan(experiment, start, None, quiet=True))
    return lambda design, plan: ready.problem(design, plan.of_evidence(), method, "gradient")


def _default_sizes(
    experiment: Experiment,
    design: PyTree,
    proposal: ProposalChoice,
    method: Method | None,
    learns: bool,
) -> tuple[int, int]:
    """Returns the default replicates for a step, and for the final estimate."""
    if is_restated(experiment):  # whose replicates cost a hundred times the usual
        return 32, 2**12
    if not learns and _has_only_sobol_draws(experiment, design, method):
        return 128 if _is_pathwise(experiment, design) else 1024, 2**14
    return 1024, 2**14 if learns or isinstance(proposal, LearnedProposal) else 2**17


def _with_floats(design: PyTree) -> PyTree:
    numbers, restore = array_parts(design)
    return restore(jax.tree.map(as_float, numbers))


def _is_pathwise(experiment: Experiment, design: PyTree) -> bool:
    """Returns whether the gradient needs no score, for which Sobol points do little."""
    (numbers, restore), rules = array_parts(_with_floats(design)), []
    jax.eval_shape(lambda x: rules.append(Simulator(experiment, restore(x)).rule), numbers)
    return rules == ["pathwise"]


def _has_only_sobol_draws(experiment: Experiment, design: PyTree, method: Method | None) -> bool:
    if method is not None and not (isinstance(method, READ) and method.points == "sobol"):
        return False
    return is_all_quasi_random(lambda key: joint(experiment, key, _with_floats(design)))


def _rounded(
    limits: Constraints,
    worth: Callable[[PyTree, PyTree], Array],
    designs: PyTree,
    fitted_states: PyTree,
) -> PyTree:
    """Returns the best rounding of each start's design."""

    def best(design: PyTree, fitted: PyTree) -> PyTree:
        def roundings(x: PyTree) -> PyTree:
            return stacked([limits.rounded(x, offset) for offset in _OFFSETS])

        options = compiled(roundings, design, runs_for="a moment")
        if is_concrete(options):
            rows = [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(options)]
            table = np.concatenate(rows, 1)
            distinct = np.unique(table, return_index=True, axis=0)[1]
            options = jax.tree.map(lambda x: np.asarray(x)[distinct], options)
        return _best(_gains(lambda x: worth(x, fitted), options), options)

    starts = range(len(jax.tree.leaves(designs)[0]))
    return stacked(
        [best(*jax.tree.map(lambda x, i=i: x[i], (designs, fitted_states))) for i in starts]
    )


def _gains(gain: Callable[[PyTree], Array], candidates: PyTree) -> Any:
    """Returns the gain of each candidate, if there is more than one."""
    count = len(jax.tree.leaves(candidates)[0])
    if count == 1:
        return np.zeros(1, np.float32)
    if not is_concrete(candidates):
        return jax.vmap(gain)(candidates)
    each = (jax.tree.map(lambda x, i=i: np.asarray(x)[i], candidates) for i in range(count))
    return stacked(list(map(gain, each)))


def _best(gains: Array, tree: PyTree) -> PyTree:
    best = jnp.argmax(jnp.where(jnp.isfinite(gains), gains, -jnp.inf))
    return jax.tree.map(lambda x: jnp.asarray(x)[best], tree)
