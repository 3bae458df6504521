"""A model of a field as its estimators see it: theta is the white noise that its prior draws."""

import functools

import jax

from jaxnest._inference.laplace.proposal import MAX_SIZE
from jaxnest._inference.laplace.subspace import WhiteNoise
from jaxnest._inference.model import (
    FittedPrior,
    as_design,
    joint,
    log_likelihood,
    parameters,
    theta_shapes,
)
from jaxnest._settings import fixed_key
from jaxnest._tracing.white_noise import from_white_noise
from jaxnest._trees import PyTree, size_of
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.kinds import ModelKind, Prepared

MAX_FIELD = 2**17  # parameters


class Field(ModelKind):
    """A model whose prior is `WhiteNoise`. The noise matters only through the stated theta.

    So the two have the same gain, whether or not theta determines the noise.
    """

    is_restated = True


def as_field(experiment: Experiment, design: PyTree) -> Experiment | None:
    """Restates a model that is too large for a full Laplace fit, if its functions allow that."""
    likelihood = experiment.log_likelihood
    is_plain = experiment.nuisance is None and not isinstance(experiment.prior, FittedPrior)
    if not (is_plain and likelihood and MAX_SIZE < size_of(theta_shapes(experiment)) <= MAX_FIELD):
        return None
    if (found := from_white_noise(functools.partial(parameters, experiment))) is None:
        return None
    theta = found[0]
    whitened = Prepared(
        WhiteNoise(*found),
        lambda key, z, design: experiment.simulate(key, theta(z), design),
        lambda y, z, design: likelihood(y, theta(z), design),
        WhiteNoise.log_density,
        gradient=experiment.gradient,
        constrain=experiment.constrain,
        kind=Field(),
    )

    def hessian_product() -> PyTree:
        z, y = joint(whitened, fixed_key(), as_design(design))
        score = jax.grad(lambda z: log_likelihood(whitened, y, z, as_design(design)))
        return jax.jvp(score, (z,), (z,))

    try:
        jax.eval_shape(hessian_product)
    except Exception:  # a missing rule; any other fault is raised again when it is traced
        return None
    return whitened
