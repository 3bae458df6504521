"""The result of `fit_proposal`."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from jaxnest import _archives
from jaxnest._inference.amortised.posterior import Posterior, PosteriorFit
from jaxnest._inference.importance.defensive import DefensiveMixture, Density
from jaxnest._inference.model import log_likelihood, log_prior, theta_shapes
from jaxnest._nodes import pytree_node
from jaxnest._settings import ordinary_settings
from jaxnest._trees import PyTree, tree_where
from jaxnest.design._model.derived import as_released, of_free_part
from jaxnest.design._model.experiment import Experiment, check_experiment
from jaxnest.design._proposals import storage
from jaxnest.design._proposals.storage import TrainedNetworks
from jaxnest.design._proposals.users import Proposal

_DEFENSIVE = 0.05  # the prior's share: half the usual one, since a network has heavy tails too


@pytree_node()
class LearnedProposal(Proposal):
    """A posterior that was learned from simulations. Pass it as any function's `proposal`.

    `sample(key, y, design)` and `log_prob(theta, y, design)` are the network's. It serves best at
    the design that it was fitted to. At another it costs variance, and a result says if that is
    too much.
    """

    trained: TrainedNetworks
    _like: PyTree

    def __init__(self, lesson: TrainedNetworks, like: PyTree) -> None:  # released argument names
        vars(self).update(trained=lesson, _like=like)
        super().__init__(self._sample, self._log_prob, defensive=_DEFENSIVE)

    def __repr__(self) -> str:
        return f"LearnedProposal(steps={self.trained.steps:,}, inner draws={self.trained.base})"

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (storage.to_bytes(self.trained), *_plain(self._like))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the proposal to a file, which holds no code.

        Args:
            path: The name of the file.

        Raises:
            ValueError: If `path` is not in a folder that exists.
        """
        _archives.save(path, storage.to_bytes(self.trained))

    @staticmethod
    @ordinary_settings
    def load(path: str | os.PathLike[str], experiment: Experiment) -> "LearnedProposal":
        """Reads a proposal that `save` wrote.

        Args:
            path: The name of the file.
            experiment: The model of the experiment.

        Returns:
            The `LearnedProposal`.

        Raises:
            ValueError: If the file is damaged, newer than this release, or of a model of another
                form.
        """
        check_experiment(experiment)
        trained = storage.FORMAT.load(path, storage.from_groups)
        proposal = LearnedProposal(trained, theta_shapes(model_as_trained(trained, experiment)))
        proposal.check(experiment)
        return proposal

    def check(self, experiment: Experiment) -> None:
        """Checks that the proposal can serve an experiment.

        Args:
            experiment: The model of the experiment.

        Raises:
            ValueError: If the experiment has another form than the one that it was fitted to.
        """
        if (
            form := storage.form_of(model_as_trained(self.trained, experiment))
        ) != self.trained.form:
            raise ValueError(
                f"The proposal was fitted to a model with {self.trained.form}, but this one has "
                f"{form}. Fit another with fit_proposal."
            )

    @property
    def posteriors(self) -> list[Posterior]:
        """The posterior of each of its networks."""
        pieces = zip(self.trained.spec.conditionals, self.trained.networks, strict=True)
        return [Posterior(conditional, network, self._like) for conditional, network in pieces]

    def _fit(self, y: PyTree, design: PyTree) -> PosteriorFit:
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self._like)
        return self.posteriors[0].fit(y, blank, design)

    @ordinary_settings
    def _sample(self, key: Array, y: PyTree, design: PyTree) -> PyTree:
        return self.posteriors[0].sample(key, self._fit(y, design))[0]

    @ordinary_settings
    def _log_prob(self, theta: PyTree, y: PyTree, design: PyTree) -> Array:
        return self.posteriors[0].log_prob(theta, self._fit(y, design))


def _plain(like: PyTree) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(like)
    return structure, [(x.shape, str(x.dtype)) for x in leaves]


def _unpickled(data: bytes, structure: PyTreeDef, leaves: list[Any]) -> LearnedProposal:
    like = structure.unflatten(jax.ShapeDtypeStruct(*x) for x in leaves)
    return LearnedProposal(storage.FORMAT.from_bytes(data, "The pickle", storage.from_groups), like)


def densities(experiment: Experiment, trained: TrainedNetworks) -> list[Density]:
    """Returns the density that each inner mean is taken over.

    Without a likelihood, it is the target's prior if that is known.
    """
    first, *others = trained.spec.conditionals
    if others and not trained.spec.has_likelihood:
        return []
    given_target = [x.density(experiment, trained.spec.nuisance) for x in others[:1]]
    return [first.density(experiment, None), *given_target * len(others)]


def mixtures(
    experiment: Experiment,
    trained: TrainedNetworks,
    laws: list[Density],
    blind: tuple[bool, bool] = (True, True),
) -> list[DefensiveMixture]:
    """Returns the proposal for each inner mean of a model with a likelihood.

    See `plan_for` for `blind`.
    """
    posteriors = LearnedProposal(trained, theta_shapes(experiment)).posteriors
    return [
        mixture(experiment, posterior, density, trained.sharpens, blind[index > 0])
        for index, (posterior, density) in enumerate(zip(posteriors, laws, strict=True))
    ]


def mixture(
    experiment: Experiment, posterior: Posterior, density: Density, sharpens: bool, blind: bool
) -> DefensiveMixture:
    """Returns a learned posterior as a proposal, mixed with the prior."""

    def fit(blind: bool, y: PyTree, theta: PyTree, design: PyTree) -> tuple[Array, PosteriorFit]:
        def log_target(at: PyTree, careful: bool) -> Array:
            log_p = log_prior(experiment, at)
            if careful:  # the model may raise outside the support
                at = tree_where(log_p > -jnp.inf, at, theta)
            return log_p + log_likelihood(experiment, y, at, design)

        found = posterior.fit(y, theta, design)
        if sharpens and posterior.conditional.informed and posterior.conditional.continuous.size:
            found = posterior.sharpened(found, log_target, None if blind else theta)
        return density.share(_DEFENSIVE * density.is_normalised), found

    return DefensiveMixture(
        functools.partial(fit, blind),
        lambda key, found, _: posterior.sample(key, found),
        lambda theta, found, _: posterior.log_prob(theta, found),
        density,
        step=posterior.step,
        blind_fit=functools.partial(fit, True),
    )


def model_as_trained(trained: TrainedNetworks, experiment: Experiment) -> Experiment:
    """Returns the statement of an experiment from draws that the networks were fitted to."""
    if (free := of_free_part(experiment)) is not experiment and _fits(trained, free):
        return free
    if (former := as_released(experiment)) and not _fits(trained, experiment):
        return former() if _fits(trained, former()) else experiment
    return experiment


def _fits(trained: TrainedNetworks, experiment: Experiment) -> bool:
    return storage.form_of(experiment) == trained.form
