"""How an experiment is stated."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._checks import check_choice, check_like, check_scalar, check_signature
from jaxnest._settings import fixed_key
from jaxnest._trees import PyTree, array_parts, as_arrays, as_float
from jaxnest.design._model.numpyro_bridge import functions_of


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A Bayesian model whose outcome depends on a design.

    The functions are written for one draw. Parameters, designs and outcomes are any pytrees.

    Attributes:
        prior: `prior(key) -> theta`.
        simulate: `simulate(key, theta, design) -> y`.
        log_likelihood: `log_likelihood(y, theta, design) -> scalar`, the log density or
            probability of `simulate`. It may be `-inf`. Only terms that depend on neither theta
            nor the design may be left out. With None, the gain has only a lower bound.
        log_prior: `log_prior(theta) -> scalar`, the log density of `prior` up to a constant, and
            `-inf` outside its support. It enables proposals other than the prior.
        nuisance: `nuisance(key, theta) -> theta` keeps the part of theta that is of interest and
            redraws the rest from its prior given that part. The gain is then about that part only.
        gradient: `"pathwise"` differentiates through `simulate`, and `"score"` uses the score
            function with a baseline. `"auto"` reads the model and picks one, or for censoring at
            a limit that the design sets, a third. A rule that is found to be biased is flagged.
        constrain: `constrain(theta) -> pytree` gives theta on the scale that you read it on, if it
            is stated on another. A posterior prints that, and has it as `.constrained`.
    """

    prior: Callable[[Array], PyTree]
    simulate: Callable[[Array, PyTree, PyTree], PyTree]
    log_likelihood: Callable[[PyTree, PyTree, PyTree], Array] | None
    log_prior: Callable[[PyTree], Array] | None = None
    _: dataclasses.KW_ONLY
    nuisance: Callable[[Array, PyTree], PyTree] | None = None
    gradient: Literal["auto", "pathwise", "score"] = "auto"
    constrain: Callable[[PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        check_signature("prior", self.prior, "key")
        check_signature("simulate", self.simulate, "key", "theta", "design")
        if self.log_likelihood is not None:
            check_signature("log_likelihood", self.log_likelihood, "y", "theta", "design")
        if self.log_prior is not None:
            check_signature("log_prior", self.log_prior, "theta")
        if self.nuisance is not None:
            check_signature("nuisance", self.nuisance, "key", "theta")
        if self.constrain is not None:
            check_signature("constrain", self.constrain, "theta")
        check_choice("gradient", self.gradient, ("auto", "pathwise", "score"))

    @staticmethod
    def from_numpyro(
        model: Callable[[PyTree], object],
        design: PyTree,
        *,
        observed: str | Sequence[str],
        target: str | Sequence[str] | None = None,
    ) -> "Experiment":
        """The experiment of a NumPyro model. It needs the `numpyro` extra.

        Theta is the dictionary of latent sites, each mapped to unconstrained space, which leaves
        the gain unchanged. `constrain` maps them back. The outcome is the dictionary of observed
        sites.

        Args:
            model: `model(design)`, with no site conditioned on data.
            design: Any valid design. It only lets the model run when its prior is drawn.
            observed: The names of the sites that the experiment observes.
            target: The names of the latent sites to learn about. By default, all of them.
        """
        return Experiment(**functions_of(model, design, observed, target))


class FittedPrior(abc.ABC):
    """A `prior` that the library has made, and that knows what others must be tested for."""

    first: Experiment  # the model that it came from
    draws: PyTree  # along axis 0

    @abc.abstractmethod
    def __call__(self, key: Array) -> PyTree:
        """A draw."""

    @abc.abstractmethod
    def fresh(self, rng: np.random.Generator) -> PyTree:
        """As many new draws as `draws` holds, on the host, with no new compilation."""

    @abc.abstractmethod
    def doubts(self, gain: Any, n: int) -> dict[str, Any]:
        """Reasons not to believe a gain from `n` of its draws, each with a flag."""

    @property
    def is_continuous(self) -> bool:
        """Whether its `log_prior` is a density of the flattened theta."""
        return False

    @property
    def constant(self) -> tuple[float, float] | None:
        """What to subtract from its `log_prior` and the error of that, if it has one."""
        return None


def check_experiment(experiment: object) -> None:
    """Refuses what is not an `Experiment`."""
    if not isinstance(experiment, Experiment):
        raise TypeError(f"experiment must be an Experiment, got {type(experiment).__name__}.")


def as_design(design: PyTree) -> PyTree:
    """The design with arrays for its numbers. A network's other leaves stay as they are."""
    arrays, restore = array_parts(design)
    return restore(arrays)


def held(design: PyTree) -> PyTree:
    """The design without a derivative."""
    arrays, restore = array_parts(design)
    return restore(jax.lax.stop_gradient(arrays))


def theta_shapes(experiment: Experiment) -> PyTree:
    """The shapes and types of theta."""
    return jax.eval_shape(lambda: parameters(experiment, fixed_key()))


def parameters(experiment: Experiment, key: Array) -> PyTree:
    """A draw from the prior, checked."""
    return as_arrays("The result of prior", experiment.prior(key))


def redrawn(experiment: Experiment, key: Array, theta: PyTree) -> PyTree:
    """Theta with another draw of its nuisance, checked."""
    assert experiment.nuisance is not None
    result = experiment.nuisance(key, theta)
    check_like("The result of nuisance", result, theta, "theta")
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), result, theta)


def outcome(experiment: Experiment, key: Array, theta: PyTree, design: PyTree) -> PyTree:
    """A simulated outcome, checked."""
    return as_arrays("The result of simulate", experiment.simulate(key, theta, design))


def joint(experiment: Experiment, key: Array, design: PyTree) -> tuple[PyTree, PyTree]:
    """Theta and its outcome, as a replicate with this key draws them."""
    prior_key, outcome_key = jax.random.split(key)
    theta = parameters(experiment, prior_key)
    return theta, outcome(experiment, outcome_key, theta, design)


def log_likelihood(experiment: Experiment, y: PyTree, theta: PyTree, design: PyTree) -> Array:
    """The experiment's log-likelihood, checked."""
    assert experiment.log_likelihood is not None
    value = experiment.log_likelihood(y, theta, design)
    check_scalar("log_likelihood", value, "Sum it over the observations.")
    return as_float(value)


def log_prior(experiment: Experiment, theta: PyTree) -> Array:
    """The experiment's log prior density, checked."""
    assert experiment.log_prior is not None
    value = experiment.log_prior(theta)
    check_scalar("log_prior", value, "Sum it over the parameters.")
    return as_float(value)
