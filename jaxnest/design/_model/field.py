"""A model of a field as its estimators see it: theta is the white noise that its prior draws."""

import dataclasses
import functools

import jax

from jaxnest._inference.laplace.subspace import WhiteNoise
from jaxnest._inference.model import as_design, joint, log_likelihood, parameters
from jaxnest._settings import fixed_key
from jaxnest._tracing.white_noise import from_white_noise
from jaxnest._trees import PyTree
from jaxnest.design._model.experiment import Experiment


@dataclasses.dataclass(frozen=True, kw_only=True)
class Whitened(Experiment):
    """An experiment whose prior is `WhiteNoise`. The noise matters only through the stated theta.

    So the two have the same gain, whether or not theta determines the noise.
    """

    stated: Experiment

    @staticmethod
    def of(experiment: Experiment, design: PyTree) -> "Whitened | None":
        """Restates an experiment, or returns None if its prior or likelihood forbids that."""
        if (found := from_white_noise(functools.partial(parameters, experiment))) is None:
            return None
        theta, likelihood = found[0], experiment.log_likelihood
        assert likelihood is not None
        whitened = Whitened(
            WhiteNoise(*found),
            lambda key, z, design: experiment.simulate(key, theta(z), design),
            lambda y, z, design: likelihood(y, theta(z), design),
            WhiteNoise.log_density,
            gradient=experiment.gradient,
            constrain=experiment.constrain,
            stated=experiment,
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
