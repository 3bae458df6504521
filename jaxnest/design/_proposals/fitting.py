"""`fit_proposal`: trains an amortised posterior (Foster et al. 2019) for as long as that pays."""

import math

import jax
import numpy as np
import optax
from jax import Array

from jaxnest._cache import Cache
from jaxnest._checks import as_count, as_key, check_optimizer
from jaxnest._inference.amortised.conditionals import TRACED, Specification
from jaxnest._inference.amortised.trainer import RATE, Trainer
from jaxnest._inference.importance.integrals import integrals
from jaxnest._inference.importance.weights import WeightHistogram, draws_for, gap, weight_histogram
from jaxnest._inference.model import as_design, theta_shapes, without_gradient
from jaxnest._settings import fixed_key, ordinary_settings
from jaxnest._toolkit import MAX_BASE, Goal
from jaxnest._trees import PyTree, array_parts, is_concrete
from jaxnest.design._model.derived import of_free_part
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._model.freezing import model_key
from jaxnest.design._proposals import learned
from jaxnest.design._proposals.learned import LearnedProposal
from jaxnest.design._proposals.storage import TrainedNetworks, form_of

# Steps; each round is twice as long as the one before. With fewer, more of the time goes to the
# checks between rounds; more overtrain an easy posterior.
_FIRST_ROUND = 400
MAX_STEPS = 25_000  # after which no round is started; it ends a training that never pays
# Nats between the bounds, at the base that is chosen. More leaves variance in the higher levels;
# less takes more inner draws for every outcome.
_GAP = 0.1
# Steps that take as long as one more inner draw does, in a run of 20,000 outcomes. With more,
# training goes on after it has ceased to pay; with fewer, it stops too soon.
_STEPS_PER_DRAW = 8
# Inner draws that cost as much as sharpening does. With fewer, a proposal is sharpened where that
# does not pay; with more, it is left as it is where that would pay.
_SHARPENING = 256
# Nats gained in a round, below which training without a likelihood stops. More leaves the bound
# loose; less costs further rounds, each twice as long.
_SETTLED = 0.01
_HISTOGRAM_SIZES = 1024, 2**19  # outcomes, and inner draws in all; fewer miss the hard outcomes
_FITTED = Cache(4)  # proposals; fewer are trained again more often, and more hold memory


@ordinary_settings
def fit_proposal(
    key: Array,
    experiment: Experiment,
    design: PyTree,
    *,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> LearnedProposal:
    """Trains a network to give the posterior of any outcome, on simulated pairs.

    Theta may hold up to 100 numbers, which may be bounded, discrete, on a simplex and of any scale.
    An outcome may hold up to 16,384. It runs on the host, so it cannot be traced.

    Args:
        key: A JAX random key.
        experiment: The model. If it has a likelihood, it needs a `log_prior` too.
        design: The design to simulate.
        steps: The number of steps, each on 256 pairs. By default it trains until more would take
            longer than the inner draws that it saves, or for about 25,000 steps.
        optimizer: Any optax optimiser. The default is Adam with a cosine decay.
        max_seconds: The most time to spend on training, which leaves out compilation.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        A `LearnedProposal`, to pass as the `proposal` of any call, or to save.

    Raises:
        ValueError: If theta or an outcome is too large, or `log_prior` is missing or is not the
            prior's density.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> key, model = jax.random.key(0), jn.models.log_normals()
        >>> jn.design.fit_proposal(key, model, 1.048, steps=50)  # doctest: +ELLIPSIS
        LearnedProposal(steps=50, inner draws=...)
    """
    steps = None if steps is None else as_count("steps", steps)
    goal = Goal(max_seconds=max_seconds, progress=progress, max_n=steps or MAX_STEPS)
    check_optimizer(optimizer)
    check_experiment(experiment)
    experiment = experiment if experiment.log_prior else of_free_part(experiment)
    with jax.core.eval_context():
        training = TrainingRun(as_key(key), experiment, design, optimizer)
        if steps is None:
            training.until_useful(goal)
        else:
            training.advance(steps, goal)
        return training.proposal


def learned_for(experiment: Experiment, design: PyTree) -> LearnedProposal:
    """Returns the proposal that `"learned"` stands for.

    It is the same for every key, and is kept.
    """
    design = design if is_concrete(design) else without_gradient(design)
    if not is_concrete(design) or (name := model_key(experiment, design)) is None:
        raise TypeError(TRACED)
    with jax.core.eval_context():
        return _FITTED.get(name, lambda: fit_proposal(fixed_key(0x152FECD8), experiment, design))


def initial_networks(
    experiment: Experiment, design: PyTree, start: LearnedProposal | None
) -> TrainedNetworks:
    """Returns what a training starts from: a user's proposal, or else no networks."""
    if start is None:
        return TrainedNetworks(form_of(experiment), Specification.of(experiment, design), [])
    start.check(experiment)
    return start.trained


class TrainingRun:
    """A training in rounds. After each, it measures how many inner draws the proposal needs."""

    def __init__(
        self,
        key: Array,
        experiment: Experiment,
        design: PyTree,
        optimizer: optax.GradientTransformation | None = None,
        start: LearnedProposal | None = None,
    ) -> None:
        check_experiment(experiment)
        if not is_concrete((key, design)):
            raise TypeError(TRACED)
        self._experiment, self._design = experiment, as_design(design)
        self.trained = initial_networks(experiment, self._design, start)
        self._laws = learned.densities(experiment, self.trained)
        seed = np.asarray(jax.random.key_data(key))
        numbers, restore = array_parts(design)
        self._trainer = Trainer(
            seed,
            experiment,
            self.trained.spec,
            numbers,
            lambda _, x: restore(x),
            optimizer,
            networks=self.trained.networks,
        )
        self.improvement, self._fit, self._rounds = math.inf, -math.inf, 0
        self.counts: list[WeightHistogram] = []

    @property
    def proposal(self) -> LearnedProposal:
        """The proposal with the networks as they stand."""
        return LearnedProposal(self.trained, theta_shapes(self._experiment))

    def until_useful(self, goal: Goal, settled: float = _SETTLED) -> None:
        """Trains in rounds for as long as they pay.

        Without a likelihood, until a round gains only `settled`.
        """
        seconds = goal.seconds_left
        while True:
            self.advance(_FIRST_ROUND * 2**self._rounds, goal)
            steps, needed = self.trained.steps, self.trained.base
            paid = needed * _STEPS_PER_DRAW <= steps if self.counts else self.improvement < settled
            if paid or steps >= MAX_STEPS or goal.seconds_left < 0.1 * seconds:
                return

    def advance(self, steps: int, goal: Goal) -> None:
        """Trains for one round. If time runs short, its learning rate falls sooner."""
        trainer = self._trainer
        if not self._rounds:
            self._fit = trainer.validate()  # which compiles
        trainer.fit(steps, RATE * 0.85**self._rounds, goal)
        before, self._fit = self._fit, trainer.validate()
        self.improvement, self._rounds = self._fit - before, self._rounds + 1
        self.trained = self.trained._replace(networks=trainer.networks, steps=trainer.steps)
        if self._experiment.log_likelihood is not None:
            self._calibrate()

    def _calibrate(self) -> None:
        self.trained, self.counts = self._measured(self.trained)
        # A network that has had a fair start, and still needs many draws, may be sharpened.
        if (
            not self.trained.sharpens
            and self.trained.base > 2 * _SHARPENING
            and self.trained.steps > _FIRST_ROUND
        ):
            sharp = self._measured(self.trained._replace(sharpens=True))
            draws = self.trained.base - _SHARPENING
            if gap(sharp[1], draws) < 0.7 * gap(self.counts, draws + _SHARPENING):
                self.trained, self.counts = sharp

    def _measured(self, trained: TrainedNetworks) -> tuple[TrainedNetworks, list[WeightHistogram]]:
        mixtures = learned.mixtures(self._experiment, trained, self._laws)
        means = integrals(self._experiment, *mixtures)
        draws = max(int(_HISTOGRAM_SIZES[1] * self._trainer.fresh), 1)
        outcomes = max(int(_HISTOGRAM_SIZES[0] * self._trainer.fresh), 128)
        counts = [
            jax.device_get(weight_histogram(x, self._design, outcomes, draws))
            for x in means
            if x.mixture
        ]
        return trained._replace(base=draws_for(counts, _GAP, MAX_BASE)), counts
