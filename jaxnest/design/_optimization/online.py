"""Online proposal training: the networks follow the design as it moves (Foster et al. 2020)."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxnest._inference.amortised.conditionals import TRACED
from jaxnest._inference.amortised.trainer import RATE, Trainer
from jaxnest._inference.model import theta_shapes
from jaxnest._toolkit import Goal, Nested, subkeys
from jaxnest._trees import PyTree, flattened, is_concrete, unflattened
from jaxnest.design._gain.plans import Plan
from jaxnest.design._gain.variational import VariationalBound
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._optimization.space import DesignSpace
from jaxnest.design._proposals import learned
from jaxnest.design._proposals.fitting import initial_networks
from jaxnest.design._proposals.learned import LearnedProposal

_FIRST_STEPS = 400  # of training, before the ascent; with fewer, its first gradients are poor
_BASE = 32  # inner draws at level 0; fewer give a noisier gradient, and more a slower step
# Shares of each coordinate's scale, at the first step and at the last. With less, the networks
# cannot learn how the posterior changes with the design; more blurs the optimum.
_SPREADS = 0.08, 0.02


class OnlineTraining:
    """Trains the networks as the design moves.

    A step gets them, and how far around the design they were trained.

    With a likelihood that is nowhere, since they only propose. Without one they are the objective,
    and must know how the posterior changes with the design.
    """

    interval = 4  # steps of the ascent for each chunk of training

    def __init__(
        self,
        key: Array,
        experiment: Experiment,
        space: DesignSpace,
        problem_with_plan: Callable[[PyTree, Plan], Nested],
        start: LearnedProposal | None,
    ) -> None:
        designs, restore, constraints = space.starts, space.restore, space.limits
        if not is_concrete((key, designs, constraints.low, constraints.high)):
            raise TypeError(TRACED)
        self._experiment, self._restore, self._constraints = experiment, restore, constraints
        self._problem_with_plan, self._scale = problem_with_plan, jax.device_get(space.scale)
        self._trained = initial_networks(experiment, restore(designs[0]), start)
        self._laws = learned.densities(experiment, self._trained)
        self._trainers = [
            Trainer(
                np.asarray(jax.random.key_data(own_key)),
                experiment,
                self._trained.spec,
                (design, self._spread(0)),
                self._training_design,
                pilot=4,
                networks=self._trained.networks,
            )
            for own_key, design in zip(subkeys(key, range(len(designs))), designs, strict=True)
        ]
        for trainer in self._trainers:
            trainer.fit(_FIRST_STEPS, RATE, Goal(progress=False, max_n=_FIRST_STEPS))

    def fitted_states(self, designs: PyTree, done: float) -> PyTree:
        """Trains further, and returns the fitted state of every start.

        `done` is the share of the steps taken.
        """
        spread, designs = self._spread(done), jax.device_get(designs)
        for index, trainer in enumerate(self._trainers):
            trainer.move((jax.tree.map(lambda x, i=index: x[i], designs), spread))
            trainer.train(np.linspace(1, 0.2, trainer.chunk) * RATE * (1 - 0.7 * done) / 2)
        each = jax.device_get([(trainer.networks, spread) for trainer in self._trainers])
        return jax.tree.map(lambda *x: np.stack(x), *each)

    def problem(self, design: PyTree, fitted: PyTree) -> Nested:
        """Returns the problem that a step differentiates."""
        experiment, design = self._experiment, self._restore(design)
        trained = self._trained._replace(networks=fitted[0])
        if experiment.log_likelihood is None:
            proposal = LearnedProposal(trained, theta_shapes(experiment))
            density = next(iter(self._laws), None)
            variational = VariationalBound(experiment, proposal.posteriors, density)
            return variational.ascent(design, fitted[1], self._constraints.apply)
        plan = Plan.of(experiment, *learned.mixtures(experiment, trained, self._laws), base=_BASE)
        return self._problem_with_plan(design, plan)

    def _spread(self, done: float) -> PyTree:
        share = np.interp(math.sin(math.pi / 2 * done) ** 2, (0, 1), _SPREADS)
        return jax.tree.map(lambda x: (share * x).astype(x.dtype), self._scale)

    def _training_design(self, key: Array, place: tuple[PyTree, PyTree]) -> PyTree:
        design, spread = place
        if self._experiment.log_likelihood is not None:
            return self._restore(design)
        centre = flattened(design)
        moved = centre + flattened(spread) * jax.random.normal(key, centre.shape, centre.dtype)
        return self._restore(self._constraints.apply(unflattened(moved, design)))
