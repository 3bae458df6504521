"""The time to a relative error of 1%, against nested Monte Carlo with draws from the prior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn
from benchmarks.common import race, settings, size

ERROR, BATCH = 0.01, 2**17  # relative; and the inner draws that the baseline makes at once
SIZES = 2 ** np.arange(4, 15)


def peak(theta):
    absorption, elimination, volume = jnp.exp(theta)
    return 400 / volume * (absorption / elimination) ** (elimination / (elimination - absorption))


def cases():
    drug, logistic = jn.models.pharmacokinetics(), jn.models.logistic_regression()
    times = np.array([[0.5], [6.0], [24.0]], np.float32)
    runs = np.random.default_rng(0).uniform(-0.5, 0.5, (16, 1, 4)).astype(np.float32)
    for name, model, target, future in (
        ("pharmacokinetics", drug, lambda theta: peak(theta) - 17, times),
        ("logistic regression", logistic, lambda theta: theta[0] - 0.5, runs),
    ):
        yield name, model, jn.design.Variance(target)
        yield name, model, jn.design.Prediction(future)
        yield name, model, jn.design.Decision(lambda x, target=target: jnp.array([0, target(x)]))


def nested_values(model, objective):
    """Gives the value of one outcome at each inner size. It is told the prior's mean."""
    design = jnp.asarray(model.start, np.float32)
    if not isinstance(objective, jn.design.Prediction):
        keys = jax.random.split(jax.random.key(0), 2**22)
        centre = jax.jit(jax.vmap(lambda k: objective.statistic(model.prior(k))))(keys).mean(0)

    def one(key, sizes):
        keys = jax.random.split(key, 5)
        theta = model.prior(keys[0])
        y = model.simulate(keys[1], theta, design)
        thetas = jax.vmap(model.prior)(jax.random.split(keys[2], max(sizes)))
        log_weights = jax.vmap(model.log_likelihood, (None, 0, None))(y, thetas, design)
        if isinstance(objective, jn.design.Prediction):
            future = jax.random.choice(keys[3], jnp.asarray(objective.designs))
            z = model.simulate(keys[4], theta, future)
            others = jax.vmap(model.log_likelihood, (None, 0, None))(z, thetas, future)
            total = lambda x, m: jax.nn.logsumexp(x[:m]) - np.log(m)  # noqa: E731
            terms = log_weights + others, log_weights, others
            return jnp.stack(
                [total(terms[0], m) - total(terms[1], m) - total(terms[2], m) for m in sizes]
            )
        values = jax.vmap(objective.statistic)(thetas)
        means = [jnp.tensordot(jax.nn.softmax(log_weights[:m]), values[:m], 1) for m in sizes]
        if isinstance(objective, jn.design.Variance):
            return jnp.stack([(x - centre) ** 2 for x in means])
        return jnp.stack([x.max() - x[centre.argmax()] for x in means])

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def values(key, n, sizes):
        batch = max(BATCH // max(sizes), 1)
        return jax.lax.map(lambda k: one(k, sizes), jax.random.split(key, n), batch_size=batch)

    return values


def tuned(values, truth):
    """Returns the inner size and the outcomes that reach the error with the fewest draws."""
    table = np.asarray(values(jax.random.key(0), size(4096), tuple(SIZES.tolist())), np.float64)
    # Each size against the largest, on the same draws. That one's own bias is half the next one's.
    means = table.mean(0)
    bias = means - means[-1] + (means[-2] - means[-1])
    room = (ERROR * truth) ** 2 - bias**2
    needed = np.where(room > 0, table.var(0) / np.where(room > 0, room, 1), np.inf)
    best = np.argmin(needed * SIZES) if np.isfinite(needed).any() else -1
    return int(SIZES[best]), needed[best]


def tables():
    rows = [
        [
            "model",
            "objective",
            "value",
            "inner draws of NMC",
            "its seconds",
            "outcomes",
            "seconds",
            "less variance x time",
        ]
    ]
    for name, model, objective in cases():
        call = functools.partial(
            jn.design.utility, experiment=model, design=model.start, objective=objective
        )
        truth = float(call(jax.random.key(0), n=size(2**17)).mean)
        values = nested_values(model, objective)
        inner, outcomes = tuned(values, truth)
        n = 64  # the time for more than the most that are timed is scaled from theirs
        while n < size(2**15) and call(jax.random.key(1), n=n).stderr > ERROR * truth:
            n *= 2
        timed_outcomes = size(2**21 // inner)
        contenders = {
            "nested": lambda key: values(key, timed_outcomes, (inner,)),
            "ours": jax.jit(lambda key: call(key, n=n).mean),
        }
        seconds, results = race(contenders, 3 if settings["quick"] else 24)
        theirs = seconds["nested"] * outcomes / timed_outcomes
        ours = seconds["ours"] * np.var(results["ours"], ddof=1) / (ERROR * truth) ** 2
        figures = f"{truth:.4g}", f"{inner:,}", f"{theirs:.3g}", f"{n:,}", f"{ours:.3g}"
        rows.append([name, type(objective).__name__, *figures, f"{theirs / ours:.1f}x"])
    yield rows
