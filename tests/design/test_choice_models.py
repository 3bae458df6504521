"""The constant-elasticity model against its published form, in float64 NumPy."""

import jax
import numpy as np
from helpers import keys
from scipy import special, stats

import jaxnest as jn


def test_constant_elasticity():
    model = jn.models.constant_elasticity()
    baskets = np.float32(np.random.default_rng(0).uniform(0.01, 100, (10, 2, 3)))

    def draw(keys):
        theta = model.prior(keys[0])
        y = model.simulate(keys[1], theta, baskets)
        return theta, y, model.log_likelihood(y, theta, baskets)

    theta, y, ours = jax.tree.map(np.float64, jax.jit(jax.vmap(draw))(keys((2000, 2))))
    rho, u = theta["rho"][:, None, None], np.exp(theta["log_u"])[:, None]
    utility = (theta["alpha"][:, None, None] * baskets ** rho[..., None]).sum(-1) ** (1 / rho)
    law = stats.norm(
        u * (utility[..., 0] - utility[..., 1]),
        0.005 * u * (1 + np.linalg.norm(baskets[:, 0] - baskets[:, 1], axis=-1)),
    )
    end = special.logit(1 - 2.0**-22)
    inside = abs(y) < end - 1e-5
    theirs = np.where(inside, law.logpdf(y), np.where(y > 0, law.logsf(end), law.logcdf(-end)))
    assert 0.2 < inside.mean() < 0.8
    assert np.quantile(abs(ours - theirs.sum(1)), 0.99) < 0.02
    assert stats.kstest(theta["alpha"][:, 0], stats.beta(1, 2).cdf).pvalue > 1e-5
