"""How an experiment is stated."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import check_choice, check_signature
from jaxnest._inference.population.cohort import Cohort, as_subjects
from jaxnest._inference.population.effects import Effects
from jaxnest._inference.population.subject import Subject
from jaxnest._nodes import pytree_node
from jaxnest._settings import ordinary_settings
from jaxnest._trees import PyTree
from jaxnest.design._model.draws import prior_of
from jaxnest.design._model.numpyro_bridge import functions_of

FUNCTIONS = "prior", "simulate", "log_likelihood", "log_prior", "nuisance", "constrain"


@pytree_node(*FUNCTIONS)
@dataclasses.dataclass(frozen=True)
class Experiment:
    """A Bayesian model whose outcome depends on a design.

    The functions are written for one draw. Parameters, designs and outcomes are any pytrees.

    An experiment is a pytree itself. Its leaves are those of any of its functions that are pytrees,
    such as a `jax.tree_util.Partial` or an Equinox module. A plain function is static.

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
    @ordinary_settings
    def from_draws(
        draws: Any,
        simulate: Callable[[Array, PyTree, PyTree], PyTree],
        log_likelihood: Callable[[PyTree, PyTree, PyTree], Array] | None,
        *,
        weights: ArrayLike | None = None,
        support: Callable[[PyTree], Array] | None = None,
    ) -> "Experiment":
        """Builds an experiment whose prior is the posterior of an earlier fit.

        A density is fitted to the draws, and tested on held-out ones. If it passes, it is the
        prior. If not, or if theta has over 100 numbers, the prior is the draws themselves, and a
        result says when an outcome tells more than they can support. Either way, the draws' own
        error counts in every standard error.

        A number that is a function of the others stays in theta, and is computed from them. A
        sampler's own columns, such as `lp__` and `.chain`, are left out, and results say so.

        Args:
            draws: At least 64, in the order in which they were sampled. It may be an array or a
                pytree with the draws along axis 0, NumPyro's `MCMC` or its `get_samples()`, a data
                frame, or ArviZ's data with its chains. Theta is one draw: for all but the first
                two, a dictionary.
            simulate: `simulate(key, theta, design) -> y`.
            log_likelihood: `log_likelihood(y, theta, design) -> scalar`, or None.
            weights: A weight for each draw, up to a factor. By default they are equal.
            support: `support(theta) -> bool`, for a constraint that joins several numbers, such as
                `a + b < 1`. The density is cut off there, and stays normalised.

        Returns:
            An `Experiment`. It has a `log_prior` if the density passed, unless a number is a
            nonlinear function of the others.

        Raises:
            ValueError: If a draw or a weight is not finite, the lengths differ, there are too
                few draws, or `support` is false for one.
            TypeError: If the draws are a path, are not real numbers or are traced, or `support`
                does not return a boolean in JAX.

        Examples:
            >>> import jax, jaxnest as jn
            >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
            >>> draws = jax.random.normal(key, (4000, 1))
            >>> study = jn.design.Experiment.from_draws(draws, model.simulate, model.log_likelihood)
            >>> print(f"{jn.design.eig(key, study, 3 * model.start).mean:.0f}")
            1
        """
        prior = prior_of(draws, weights, support)
        return Experiment(prior, simulate, log_likelihood, prior.log_density)

    @staticmethod
    @ordinary_settings
    def population(
        *,
        prior: Callable[[Array], PyTree],
        individual: Callable[[Array, PyTree], PyTree],
        simulate: Callable[[Array, PyTree, PyTree, PyTree], PyTree],
        log_likelihood: Callable[[PyTree, PyTree, PyTree, PyTree], Array],
        log_prior: Callable[[PyTree], Array] | None = None,
        log_individual: Callable[[PyTree, PyTree], Array],
        subjects: int | Sequence[int],
        nuisance: Callable[[Array, PyTree], PyTree] | None = None,
    ) -> "Experiment":
        """Builds a study of many subjects, each with random effects, to learn about the population.

        Given theta the subjects are independent, and each one's effects are integrated out
        separately. So the cost grows linearly with their number, and the gain stays unbiased.

        Args:
            prior: `prior(key) -> theta`, the parameters of the population.
            individual: `individual(key, theta) -> effects`, of one subject: a pytree of up to 16
                continuous numbers.
            simulate: `simulate(key, theta, effects, design) -> y`, of one subject.
            log_likelihood: `log_likelihood(y, theta, effects, design) -> scalar`, the log density
                or probability of `simulate`.
            log_prior: `log_prior(theta) -> scalar`, up to a constant. Without it the prior is the
                proposal, which serves up to about 4 nats.
            log_individual: `log_individual(effects, theta) -> scalar`, the log density of
                `individual`, with every term that depends on theta.
            subjects: The number of subjects, who share the design. Or a size for each group, and
                each array of the design then has a row for each group. There may be 65,536 in all.
            nuisance: `nuisance(key, theta) -> theta` redraws the part of theta that is of no
                interest, such as the variances.

        Returns:
            An `Experiment` about theta. Its outcome has a row for each subject, group after group.
            Its own `log_likelihood`, which `update` and `fit_policy` use, is by quadrature.

        Raises:
            ValueError: If `subjects` is out of range, the effects are too many or not continuous,
                or `log_individual` rules out what `individual` draws.
            TypeError: If a function has the wrong arguments, or reads a traced value.

        Examples:
            >>> import jax, jaxnest as jn
            >>> from jax.scipy.stats import norm
            >>> study = jn.design.Experiment.population(
            ...     prior=jax.random.normal,
            ...     log_prior=norm.logpdf,
            ...     individual=lambda key, mean: mean + jax.random.normal(key),
            ...     log_individual=lambda level, mean: norm.logpdf(level, mean),
            ...     simulate=lambda key, mean, level, dose: dose * level + jax.random.normal(key),
            ...     log_likelihood=lambda y, mean, level, dose: norm.logpdf(y, dose * level),
            ...     subjects=20,
            ... )
            >>> print(f"{jn.design.eig(jax.random.key(0), study, 1.0, 4096).mean:.1f}")
            1.2
        """
        check_signature("prior", prior, "key")
        check_signature("individual", individual, "key", "theta")
        check_signature("simulate", simulate, "key", "theta", "effects", "design")
        check_signature("log_likelihood", log_likelihood, "y", "theta", "effects", "design")
        check_signature("log_individual", log_individual, "effects", "theta")
        sizes = as_subjects(subjects)
        effects = Effects.of(prior, individual, log_individual)
        cohort = Cohort(Subject(effects, simulate, log_likelihood), sizes)
        return Experiment(
            prior, cohort.simulate, cohort.log_likelihood, log_prior, nuisance=nuisance
        )

    @staticmethod
    @ordinary_settings
    def from_numpyro(
        model: Callable[[PyTree], object],
        design: PyTree,
        *,
        observed: str | Sequence[str],
        target: str | Sequence[str] | None = None,
    ) -> "Experiment":
        """Builds the experiment of a NumPyro model. It needs the `numpyro` extra.

        Theta is the dictionary of latent sites, each mapped to unconstrained space, which leaves
        the gain unchanged. `constrain` maps them back. The outcome is the dictionary of observed
        sites.

        Args:
            model: `model(design)`, with no site conditioned on data.
            design: Any valid design. It only lets the model run when its prior is drawn.
            observed: The names of the sites that the experiment observes.
            target: The names of the latent sites to learn about. By default, all of them.

        Returns:
            An `Experiment` with a likelihood and a `log_prior`.

        Raises:
            ValueError: If a site is unknown or conditioned on data, or the prior depends on the
                design.
        """
        return Experiment(**functions_of(model, design, observed, target))


@pytree_node()
@dataclasses.dataclass(frozen=True, kw_only=True)
class Composite(Experiment):
    """An experiment that is built from runs of another, such as all the rounds of a study."""

    single: Experiment
    # If the runs are independent given theta: it sums a function of a run's design, for a design.
    sum_over_runs: Callable[[Callable[[PyTree], PyTree], PyTree], PyTree] | None = None

    @staticmethod
    def of(whole: Experiment, single: Experiment) -> "Composite":
        """Returns `whole`, marked as built from `single`."""
        return Composite(**fields_of(whole), single=single)

    @staticmethod
    def restating(frozen: Experiment, stated: Experiment) -> "Composite":
        """Returns `frozen`, marked as one run of `stated`."""
        return Composite(**fields_of(frozen), single=stated, sum_over_runs=lambda fn, x: fn(x))


def fields_of(experiment: Experiment) -> dict[str, Any]:
    """Returns the arguments that would build a plain `Experiment` with the same functions."""
    return {x.name: getattr(experiment, x.name) for x in dataclasses.fields(Experiment)}


def single_of(experiment: Experiment) -> Experiment:
    """Returns the experiment that the user stated, whose designs and scales an objective means."""
    return single_of(experiment.single) if isinstance(experiment, Composite) else experiment


def check_experiment(experiment: object) -> None:
    """Refuses what is not an `Experiment`."""
    if not isinstance(experiment, Experiment):
        raise TypeError(f"experiment must be an Experiment, got {type(experiment).__name__}.")
