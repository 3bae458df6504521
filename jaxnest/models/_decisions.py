"""Decision problems whose value of information is known."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest import voi
from jaxnest._checks import as_count, as_positive, check_choice
from jaxnest._trees import PyTree
from jaxnest.models._reference import Reference, known


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A decision and something that could be learned first, with the arguments of `voi.problem`.

    Attributes:
        truth: The value of learning it, where that is known.
        evpi: The value of learning everything.
    """

    prior: Callable[[Array], PyTree]
    net_benefit: Callable[[PyTree], Array]
    observe: Callable[[Array, PyTree], Array]
    posterior: Callable[[Array, PyTree], PyTree]
    log_likelihood: Callable[[PyTree, PyTree], Array] | None
    truth: float | None
    evpi: float

    def problem(self, *, by_likelihood: bool = False, current: int | None = None) -> Reference:
        """`voi.problem`, with the posterior sampler or with the likelihood."""
        way = (
            {"log_likelihood": self.log_likelihood}
            if by_likelihood
            else {"posterior": self.posterior}
        )
        return known(
            voi.problem(self.prior, self.net_benefit, self.observe, **way, current=current),
            self.truth,
        )  # type: ignore[arg-type]

    def table(self, key: Array, rows: int) -> tuple[Array, Array]:
        """Joint samples of the net benefits and of what is observed."""

        def row(key: Array) -> tuple[Array, Array]:
            prior_key, observation_key = jax.random.split(key)
            theta = self.prior(prior_key)
            return self.net_benefit(theta), self.observe(observation_key, theta)

        return jax.jit(jax.vmap(row))(jax.random.split(key, rows))


def two_normals(parameter: int) -> Study:
    """Learn `p_1 ~ N(1, 1)` or `p_2 ~ N(0, 4)`, for the net benefits `p_1 - p_2` and 0."""
    check_choice("parameter", parameter, (1, 2))

    def prior(key: Array) -> Array:
        return np.array([1.0, 0.0]) + np.array([1.0, 2.0]) * jax.random.normal(key, (2,))

    return Study(
        prior,
        lambda p: jnp.stack([p[0] - p[1], 0]),
        lambda key, p: p[parameter - 1],
        lambda key, y: jnp.where(np.arange(1, 3) == parameter, y, prior(key)),
        None,
        (0.08332, 0.39559)[parameter - 1],
        0.47981,
    )


def noisy_signs(signals: int = 7, accuracy: float = 0.7) -> Study:
    """Problem 1 of Hironaka and Goda (2023): guess a fair coin from signals with the right sign.

    Each signal has a uniform size, and the coin's sign with probability `accuracy`. The paper's
    nested term is the truth plus 1/2. The two guesses are tied beforehand, so use `current=0`.
    """
    signals = as_count("signals", signals)
    if not 0 < accuracy < 1:
        raise ValueError(f"accuracy must lie strictly between 0 and 1, got {accuracy!r}.")
    chances = [accuracy**m * (1 - accuracy) ** (signals - m) for m in range(signals + 1)]
    nested = (
        sum(math.comb(signals, m) * max(chances[m], chances[-1 - m]) for m in range(signals + 1))
        / 2
    )

    def observe(key: Array, heads: Array) -> Array:
        sign_key, size_key = jax.random.split(key)
        right = jax.random.bernoulli(sign_key, accuracy, (signals,))
        return jnp.where(right == heads, 1, -1) * jax.random.uniform(size_key, (signals,))

    def log_odds(y: Array) -> Array:
        return jnp.sign(y).sum() * math.log(accuracy / (1 - accuracy))

    return Study(
        lambda key: jax.random.bernoulli(key),
        lambda heads: jnp.stack([heads, ~heads]).astype(float),
        observe,
        lambda key, y: jax.random.bernoulli(key, jax.nn.sigmoid(log_odds(y))),
        lambda y, heads: heads * log_odds(y),
        nested - 0.5,
        0.5,
    )


_LOG_ODDS_MEAN = np.array([-0.0502192, -0.0662910, -0.1780474])
_LOG_ODDS_COVARIANCE = np.array(
    [
        [0.06546909, 0.06274766, 0.01781241],
        [0.06274766, 0.21792037, 0.01727998],
        [0.01781241, 0.01727998, 0.04631648],
    ]
)
_EVSI = {
    4: {200: 53.9, 500: 89.3, 1000: 114.4, 2000: 135.0},
    3: {200: 38.9, 500: 69.3, 1000: 90.7, 2000: 107.2},
}


def wound_dressings(participants: int = 500, *, arms: int = 4) -> Study:
    """Problem 2 of Hironaka and Goda (2023): a trial of dressings against surgical site infection.

    The options are exposed, simple, glue and advanced. Four arms are equal. Three leave out the
    advanced dressing, and are in the ratio 2:2:1. The inputs are those of the authors' experiment,
    which their Table 1 rounds.
    """
    check_choice("arms", arms, (3, 4))
    shares = np.array([0.25] * 4 if arms == 4 else [0.4, 0.4, 0.2])
    variances = 3.7**2 / (as_positive("participants", participants) * shares)
    noise = np.diag(np.delete(variances, 1)) + variances[1]  # each arm against simple dressings
    seen = slice(arms - 1)
    gain = _LOG_ODDS_COVARIANCE[:, seen] @ np.linalg.inv(_LOG_ODDS_COVARIANCE[seen, seen] + noise)
    remaining = _LOG_ODDS_COVARIANCE - gain @ _LOG_ODDS_COVARIANCE[seen]

    def times(matrix: np.ndarray, vector: Array) -> Array:
        return (matrix * vector[None]).sum(1)

    def parameters(key: Array, mean: Any, covariance: np.ndarray) -> dict[str, Array]:
        z = jax.random.normal(key, (5,))
        return {
            "log_odds": mean + times(np.linalg.cholesky(covariance), z[:3]),
            "risk": 0.1379849 + 0.0017722 * z[3],
            "cost": jnp.exp(8.9722376 + 0.1631482 * z[4]),
        }

    def net_benefit(theta: dict[str, Array]) -> Array:
        exposed, glue, advanced = theta["log_odds"]
        logits = jax.scipy.special.logit(theta["risk"]) + jnp.stack([exposed, 0, glue, advanced])
        loss = jax.nn.sigmoid(logits) * (theta["cost"] + 0.12 * 20_000)
        return -np.array([0, 5.25, 13.86, 21.39]) - loss

    def observe(key: Array, theta: dict[str, Array]) -> Array:
        error = times(np.linalg.cholesky(noise), jax.random.normal(key, (arms - 1,)))
        return theta["log_odds"][seen] + error

    def log_likelihood(y: Array, theta: dict[str, Array]) -> Array:
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        return -(times(whitening, y - theta["log_odds"][seen]) ** 2).sum() / 2

    return Study(
        lambda key: parameters(key, _LOG_ODDS_MEAN, _LOG_ODDS_COVARIANCE),
        net_benefit,
        observe,
        lambda key, y: parameters(
            key, _LOG_ODDS_MEAN + times(gain, y - _LOG_ODDS_MEAN[seen]), remaining
        ),
        log_likelihood,
        _EVSI[arms].get(participants),
        173.3,
    )
