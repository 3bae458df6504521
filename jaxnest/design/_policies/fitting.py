"""`fit_policy`: deep adaptive design (DAD; Foster et al. 2021), with checkpoints."""

import os
import pathlib

import jax
import numpy as np
from jax import Array

from jaxnest._checks import as_count, as_key
from jaxnest._files import refusal
from jaxnest._inference.training.loop import Schedule
from jaxnest._reasons import log_warnings
from jaxnest._settings import ordinary_settings
from jaxnest._toolkit import Goal
from jaxnest._trees import PyTree, is_concrete
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._objectives.objective import Objective, is_linearised, utility_of
from jaxnest.design._objectives.utility import PosteriorUtility
from jaxnest.design._policies import storage
from jaxnest.design._policies.arguments import Network, PolicyArguments, trained_on
from jaxnest.design._policies.design_bijector import DesignBijector
from jaxnest.design._policies.policy import Policy
from jaxnest.design._policies.study import Parameters
from jaxnest.design._policies.training import TrainingState, train_policy

_MAX_ROUNDS = 500
_STEPS, _SECONDS = 10_000, 1200.0  # the defaults


@ordinary_settings
def fit_policy(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    *,
    rounds: int,
    objective: Objective | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    max_seconds: float | None = None,
    steps: int | None = None,
    network: Network | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Policy:
    """Trains a policy that chooses each round's design from the rounds before it.

    Outcomes must be independent given theta. Theta may hold up to 100 numbers, a design 256 and an
    outcome 1,024. With a nuisance, the policy learns about the rest. It runs on the host.

    Args:
        key: A JAX random key.
        experiment: The model of one round. It needs no likelihood.
        design: A typical design of one round, a pytree. Integers are taken as floats.
        rounds: How many there are, up to 500.
        objective: What the whole study is judged by. The default is `Information()`. Any other
            needs an experiment without a nuisance. For its value, give `utility` the policy's
            `experiment`.
        bounds: `(low, high)`, each a number, None, or a pytree like the design.
        max_seconds: The most time to spend on training, which leaves out compilation.
        steps: The number of steps, each on 128 rollouts. Training ends at the first of the two
            limits. With neither, it takes 10,000 steps or 20 minutes.
        network: Your own, as `(weights, apply)`. `apply(weights, designs, outcomes, round)` gets a
            row for every round, with zeros from `round` on, and returns a pytree like the design.
            Its numbers are coordinates: 0 is `design`, and any others lie within the bounds.
        checkpoint: A file that is saved every ten seconds, and resumed from if it exists. The
            limits count from the very start, and may be raised.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `Policy`. The same key gives the same policy, unless the clock set the length of the
        training. If the clock cut a number of steps short, `converged` is false.

    Raises:
        ValueError: If a size is too large, the gradient is mostly not finite, or the checkpoint is
            of another training.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
        >>> jn.design.fit_policy(key, model, model.start, rounds=2, bounds=(0, 1), steps=20)
        Policy(rounds=2, steps=20)
    """
    key, rounds = as_key(key), as_count("rounds", rounds, most=_MAX_ROUNDS)
    if steps is None and max_seconds is None:
        steps, max_seconds = _STEPS, _SECONDS
    steps = None if steps is None else as_count("steps", steps)
    schedule = Schedule(Goal(max_seconds=max_seconds, progress=progress, max_n=steps))
    if not is_concrete((key, bounds)):
        raise TypeError("fit_policy loops on the host, so it cannot be traced.")
    if is_linearised(objective):
        raise ValueError(
            "A policy is trained on the posteriors that it reaches, and Linearised has none. Give "
            "the objective itself."
        )
    with jax.core.eval_context():
        if checkpoint is not None and pathlib.Path(checkpoint).is_file():
            experiment = trained_on(checkpoint, experiment, design, network)
        arguments = PolicyArguments(experiment, design, network)
        found = utility_of(objective, arguments.stated)
        utility = found if isinstance(found, PosteriorUtility) else None  # the gain always counts
        if utility and experiment.nuisance is not None:
            raise ValueError(
                "This objective says what to learn, so leave the Experiment's nuisance out."
            )
        aim = utility.fingerprint() if utility else []
        bijector = arguments.design_bijector(bounds)
        if checkpoint is not None and pathlib.Path(checkpoint).is_file():
            stored = storage.load(checkpoint)
            spec, schedule.is_cut_short = stored.spec, stored.is_cut_short
            state = _resumed(checkpoint, stored, arguments, key, rounds, bijector, aim)
        else:
            spec = arguments.spec(key, rounds, bijector)._replace(objective=aim)
            weights = arguments.study(spec).recurrent.start(np.random.default_rng(spec.key), rounds)
            state = TrainingState.start(Parameters(weights, arguments.own))

        def save(state: TrainingState) -> None:
            if checkpoint is not None:
                recurrent, own = state.parameters
                rest = jax.tree.leaves(state.optimizer), state.curve, schedule.is_cut_short
                storage.save(checkpoint, storage.Stored(spec, recurrent, own, *rest), "checkpoint")

        save(state)  # so that an unwritable path fails now
        study = arguments.study(spec)
        state = train_policy(key, study, utility, state, schedule, save)
    policy = Policy(study, spec, state.parameters, state.curve, schedule.is_cut_short)
    log_warnings(policy.shortfall)
    return policy


def _resumed(
    path: str | os.PathLike[str],
    stored: storage.Stored,
    arguments: PolicyArguments,
    key: Array,
    rounds: int,
    bijector: DesignBijector,
    aim: list[float],
) -> TrainingState:
    fresh, spec = (TrainingState.start(arguments.parameters(path, stored)), stored.spec)
    leaves, structure = jax.tree.flatten(fresh.optimizer)
    faults = {
        "is a saved policy, which cannot be trained further": len(stored.optimizer) != len(leaves),
        "was made with another key": spec.key != np.asarray(jax.random.key_data(key)).tolist(),
        "was made for another objective": len(spec.objective) != len(aim)
        or not np.allclose(spec.objective, aim, 1e-3, 1e-3),
        f"is of {spec.rounds} rounds": spec.rounds != rounds,
        "was made with other bounds, or another design": not np.allclose(
            spec.design_bijector[:3], bijector[:3], 1e-6, 0
        ),
    }
    for why in filter(faults.get, faults):
        raise refusal(path, why)
    optimizer = jax.tree.unflatten(structure, stored.optimizer)
    return TrainingState(fresh.parameters, optimizer, stored.curve)
