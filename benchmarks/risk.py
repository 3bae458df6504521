"""Nested risk: the time to 2%, beside uniform nested Monte Carlo that is tuned by the truth."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxnest as jn
from benchmarks.common import cold, settings, shown, timed

KEY = jax.random.key(0)
GAMMA, PUT = jn.models.short_gamma(), jn.models.long_put()
Z = np.linspace(-6, 6, 4000)
# Each scenario as a function of a standard normal, and the level of its loss.
CASES = {
    "short gamma": (GAMMA, Z, 2 * special.ndtr(abs(Z)) - 1, [0.025, 0.001]),
    "long put": (PUT, 100 * np.exp(0.06 / 52 + 0.2 * Z / 52**0.5), special.ndtr(Z), [0.01, 0.001]),
}


def uniform_seconds(name, chance, error):
    """To this root-mean-square error, at the best inner size, which a user would not know."""
    model, scenarios, levels, _ = CASES[name]
    threshold, weights = model.value_at_risk(1 - chance), np.exp(-(Z**2) / 2)
    losses = np.array([model.value_at_risk(level) for level in levels])
    draws = jax.vmap(jax.vmap(model.loss, (0, None)), (None, 0))
    noise = np.asarray(draws(jax.random.split(KEY, 4096), scenarios).std(1)) + 1e-9
    inner = np.round(2 ** np.arange(4, 20, 0.1) / 64 + 0.5) * 64
    above = special.ndtr((losses - threshold)[None] * np.sqrt(inner[:, None]) / noise[None])
    bias = above @ weights / weights.sum() - chance
    outer = np.where(abs(bias) < error, chance * (1 - chance) / (error**2 - bias**2), np.inf)
    best = np.argmin(inner * outer)
    problem = jn.Nested(
        [
            jn.Stage(
                lambda key, _: model.outer(key), lambda _, mean: jnp.float32(mean > threshold)
            ),
            jn.Stage(model.loss, lambda x: x),
        ]
    )
    options = {"method": jn.NestedMC(int(inner[best])), "progress": False}
    runs = [timed(lambda: jn.run(KEY, problem, max_seconds=2, **options)) for _ in range(3)]
    return outer[best] * min(seconds / result.n for seconds, result in runs), int(inner[best])


def chances(rtol):
    header = ["loss", "true chance", "`exceedance`", "seconds, with compilation"]
    rows = [[*header, "uniform: inner draws", "seconds", "sooner"]]
    for name, (model, *_, wanted) in CASES.items():
        for chance in wanted:
            threshold = model.value_at_risk(1 - chance)
            seconds, result = cold(lambda: jn.risk.exceedance(KEY, *model, threshold, rtol=rtol))
            uniform, inner = uniform_seconds(name, chance, result.stderr)
            against = f"{inner:,}", f"{uniform:,.0f}", f"{uniform / seconds:.0f}x"
            rows.append([name, chance, shown(result), f"{seconds:.0f}", *against])
    return rows


def tables():
    yield chances(0.2 if settings["quick"] else 0.02)
