"""What a design is judged by, as a user states it."""

import abc
from typing import ClassVar

from jax import Array

from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._objectives.gain import InformationGain
from jaxnest.design._objectives.scores import ScoreUtility
from jaxnest.design._objectives.utility import Utility


class Objective(abc.ABC):
    """What a design is judged by. Larger is better, and an experiment that says nothing has 0.

    `Information`, `Variance`, `Prediction` and `Decision` are the built-in ones. To write another,
    subclass this, and define `statistic` and `score`. With `m(y)` the posterior mean of the
    statistic and `m` its prior mean, the objective is `E[score(theta, m(y)) - score(theta, m)]`.
    If the score does not need the true theta, subclass `PosteriorMean`, which has less noise.

    An objective's functions get theta as your model does: as `prior` returns it or, for a NumPyro
    model, as the dictionary of its sites on their own scales.

    Attributes:
        smooth: Set it to False if the score has a kink in the mean, as `abs` and `max` have.

    Examples:
        The expected fall in the absolute error of the posterior mean:

        >>> import jax, jaxnest as jn
        >>> class AbsoluteError(jn.design.Objective):
        ...     smooth = False
        ...     def statistic(self, theta):
        ...         return theta[0]
        ...     def score(self, theta, mean):
        ...         return -abs(theta[0] - mean)
        >>> key, model = jax.random.key(0), jn.models.linear_gaussian(1)
        >>> result = jn.design.utility(key, model, model.start, 4096, objective=AbsoluteError())
        >>> print(f"{result.mean:.1f}")
        0.2
    """

    smooth: ClassVar[bool] = True
    _is_linearised: ClassVar[bool] = False

    @abc.abstractmethod
    def statistic(self, theta: PyTree) -> PyTree:
        """Gives the numbers whose posterior mean matters.

        Args:
            theta: One draw of the parameters.

        Returns:
            A pytree of up to 1,024 real numbers. Integers and booleans are averaged as floats.
        """

    @abc.abstractmethod
    def score(self, theta: PyTree, mean: PyTree) -> Array:
        """Says what it is worth to hold a belief, given the truth.

        Args:
            theta: The true parameters.
            mean: The mean of `statistic` under that belief.

        Returns:
            A scalar.
        """

    def _utility(self, experiment: Experiment) -> Utility:
        """Sets the objective up for a prepared model. The built-in ones have their own stages."""
        return ScoreUtility.of(experiment, self.statistic, self.score, self.smooth)


def is_linearised(objective: object) -> bool:
    """Returns whether an `objective` argument is `Linearised`."""
    return isinstance(objective, Objective) and objective._is_linearised


def utility_of(objective: Objective | None, experiment: Experiment) -> Utility:
    """Checks an `objective` argument, and sets it up for a prepared model."""
    if objective is None:
        return InformationGain(experiment)
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be an Objective, such as jaxnest.design.Variance(target), got "
            f"{objective!r}."
        )
    return objective._utility(experiment)
