"""What the estimators need to know about a kind of model. `prepared` decides the kind, once.

A population and a field are restated, as another `Experiment` with the same gain. `population` and
`field` have those kinds.
"""

import dataclasses
from collections.abc import Hashable

from jax.typing import ArrayLike

from jaxnest._reasons import Reason
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import Composite, Experiment, fields_of, single_of
from jaxnest.design._model.likelihood import likelihood_diagnostics


class ModelKind:
    """The plain kind: an experiment that is estimated as it was stated. Others override this."""

    # If so, a draw costs a hundred times the usual, and no network can be trained on it.
    is_restated = False
    # If not, `log_likelihood` gives the log of an unbiased estimate, anew for each inner draw.
    has_exact_likelihood = True
    thetas_per_child = 1  # that an inner draw weighs, since they share its work
    # That of the outer theta in a posterior's moments, over the mean weight of the others.
    max_own_weight: float | None = None
    has_solve = False  # whether a population's subjects have a solver that is linearised
    bias = ""  # what every result on such a model must say
    pilot: Hashable = None  # the same for two kinds whose pilots saw the same designs

    def piloted_at(self, experiment: Experiment, design: PyTree) -> Experiment:
        """Returns the experiment with any pilot made again, at another design."""
        return experiment

    def solves(self, y: PyTree) -> tuple[int, int] | None:
        """Returns the subjects' solves in an outer and an inner draw, for outcomes like `y`."""
        return None

    def biases(self, outcomes: int) -> dict[Reason, float]:
        """Returns the nats that its likelihood misses, as so many outcomes show them, by reason."""
        return {}

    def for_future_outcomes(self, experiment: Experiment, designs: PyTree) -> Experiment:
        """Returns the model of one outcome to be predicted, at any of some stacked designs."""
        return single_of(experiment)

    def with_subjects(self, experiment: Experiment) -> Experiment:
        """Returns the model that a linearised objective reads: a population as it was stated."""
        return experiment

    def complete_data(self, experiment: Experiment) -> Experiment:
        """Returns the model whose likelihood is the user's own, on which gradients are checked."""
        return experiment

    def diagnostics(self, experiment: Experiment, design: PyTree) -> dict[Reason, ArrayLike]:
        """Tests the likelihood against the simulator. Returns reasons, each with a flag."""
        return compiled(lambda: likelihood_diagnostics(experiment, design), runs_for="a moment")  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Prepared(Experiment):
    """An experiment of another kind than the plain one."""

    kind: ModelKind


_PLAIN = ModelKind()


def kind_of(experiment: Experiment) -> ModelKind:
    """Returns the kind of a prepared experiment, or of the one that it is built from."""
    return single.kind if isinstance(single := single_of(experiment), Prepared) else _PLAIN


def with_kind(experiment: Experiment, kind: ModelKind) -> Experiment:
    """Returns the same functions, as a model of this kind."""
    if isinstance(experiment, Composite):
        return dataclasses.replace(experiment, single=with_kind(experiment.single, kind))
    return Prepared(**fields_of(experiment), kind=kind)


def bias_of(experiment: Experiment, of_estimator: str = "") -> str:
    """Returns why a result is biased: by its estimator, by its kind of model, both or neither."""
    return f"{of_estimator} {kind_of(experiment).bias}".strip()
