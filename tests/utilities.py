"""Models and objectives whose values are known: in closed form, or by quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from scipy import special, stats

import jaxnest as jn
from jaxnest.design import Decision, Experiment, Information, Prediction, Variance

NOISE = 0.2
LINEAR = jn.models.linear_gaussian(2, noise=NOISE)
ROWS = np.float32([[1.0, 0.5], [0.0, 0.3]])
CONTRAST = np.float32([1, -1])
FUTURE = np.float32([[[1, 0]], [[0, 1]], [[1, 1]]])  # of one row each, where ROWS has two


def _left(rows, direction):
    """The posterior variance along a direction."""
    return direction @ jnp.linalg.solve(jnp.eye(2) + rows.T @ rows / NOISE**2, direction)


def _decision(rows):
    spread = jnp.sqrt(2 - _left(rows, CONTRAST))
    return spread * jax_stats.norm.pdf(0.5 / spread) - 0.5 * jax_stats.norm.sf(0.5 / spread)


def _prediction(rows):
    ratios = [(x @ x + NOISE**2) / (_left(rows, x) + NOISE**2) for x in FUTURE[:, 0]]
    return jnp.log(jnp.stack(ratios)).mean() / 2


CLOSED_FORMS = {
    "variance": (Variance(lambda theta: theta @ CONTRAST), lambda x: 2 - _left(x, CONTRAST)),
    "decision": (Decision(lambda theta: jnp.array([0.5, theta @ CONTRAST])), _decision),
    "prediction": (Prediction(FUTURE), _prediction),
    "information": (
        Information(lambda theta: jnp.exp(theta @ CONTRAST)),
        lambda x: jnp.log(2 / _left(x, CONTRAST)) / 2,
    ),
}

THETA = np.linspace(-6, 6, 1200)  # symmetric, and without 0
PRIOR = stats.norm.pdf(THETA) / stats.norm.pdf(THETA).sum()


@dataclasses.dataclass(frozen=True)
class OnGrid:
    """A model of one standard normal parameter. `table(x)` has the chances of all outcomes."""

    experiment: Experiment
    table: object

    def value(self, name, x):
        table = self.table(x)
        joint = PRIOR[:, None] * table
        chances = joint.sum(0)

        def rise(statistic, value):
            means = statistic @ joint / np.maximum(chances, 1e-300)
            return chances @ value(means) - value(statistic @ PRIOR)

        if name == "variance":
            return rise(np.exp(THETA / 2), np.square)
        if name == "decision":
            return rise(THETA - 0.3, lambda mean: np.maximum(mean, 0))
        if name == "prediction":
            return np.mean([_information(joint.T @ self.table(x)) for x in (0.4, 2.0)])
        if name == "square":
            return _information(joint[:600] + joint[:599:-1])
        return _information(np.stack([joint[:600].sum(0), joint[600:].sum(0)]))


def _information(joint):
    return sum(special.entr(joint.sum(x)).sum() for x in (0, 1)) - special.entr(joint).sum()


ON_GRID = {
    "variance": Variance(lambda theta: jnp.exp(theta / 2)),
    "decision": Decision(lambda theta: jnp.array([0, theta - 0.3])),
    "prediction": Prediction(np.float32([0.4, 2.0])),
    "square": Information(jnp.square),
    "sign": Information(lambda theta: theta > 0),
}


def _decay_table(time):
    means = np.exp(-np.exp(THETA) * time)[:, None]
    return stats.norm.pdf(np.arange(-0.6, 1.6, 0.01)[None], means, 0.1) * 0.01


DECAY = OnGrid(
    Experiment(
        jax.random.normal,
        lambda key, theta, x: jnp.exp(-jnp.exp(theta) * x) + 0.1 * jax.random.normal(key),
        lambda y, theta, x: jax_stats.norm.logpdf(y, jnp.exp(-jnp.exp(theta) * x), 0.1),
        jax_stats.norm.logpdf,
    ),
    _decay_table,
)
COINS = OnGrid(
    Experiment(
        jax.random.normal,
        lambda key, theta, x: jax.random.bernoulli(key, jax.nn.sigmoid(x * theta - 1), (6,)),
        lambda y, theta, x: jax.nn.log_sigmoid(jnp.where(y, 1, -1) * (x * theta - 1)).sum(),
    ),
    lambda x: stats.binom.pmf(np.arange(7)[None], 6, special.expit(x * THETA - 1)[:, None]),
)
