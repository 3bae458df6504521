"""Simulated observers in adaptive studies: `sequential`, a grid, and the host's own loop.

All methods get the same observers and the same uniform numbers for their answers. Each study is
judged by its exact posterior, which 2^17 weighted draws of the prior give.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from benchmarks.common import cold, settings, timed

ROUNDS = 20
# An intensity and, with five parameters, a second feature of the stimulus.
STIMULI = {
    2: np.float32([[x, 0] for x in np.linspace(-3, 3, 51)]),
    5: np.float32([[x, other] for x in np.linspace(-3, 3, 17) for other in (-1, 0, 1)]),
}
GRIDS = {2: [32, 64], 5: [7, 13]}  # points for each parameter


def chance(theta, stimulus):
    """A threshold and a slope. The other three move the threshold, and set the two lapse rates."""
    theta = jnp.concatenate([theta, jnp.zeros(5 - len(theta))])
    low, high = 0.05 * jax.nn.sigmoid(theta[3:])
    distance = stimulus[0] - theta[0] - 0.5 * theta[2] * stimulus[1]
    return low + (1 - low - high) * jax.nn.sigmoid(jnp.exp(1.5 + 0.5 * theta[1]) * distance)


def observer(size):
    return jn.design.Experiment(
        lambda key: jax.random.normal(key, (size,)),
        lambda key, theta, x: jax.random.uniform(key) < chance(theta, x),
        lambda y, theta, x: jnp.log(jnp.where(y, chance(theta, x), 1 - chance(theta, x))),
        lambda theta: norm.logpdf(theta).sum(),
    )


def table_of(thetas):
    """The chance of a yes, for each stimulus and theta."""
    table = jax.jit(jax.vmap(jax.vmap(chance, (0, None)), (None, 0)))
    return np.asarray(table(thetas, STIMULI[thetas.shape[1]]))


def by_particles(thetas, uniforms):
    study = jn.design.sequential(observer(size := thetas.shape[1]), STIMULI[size], rounds=ROUNDS)

    def one(key, theta, uniforms):
        def turn(state, given):
            choice_key, update_key = jax.random.split(given[0])
            stimulus = study.design(index := study.choose(choice_key, state))
            y = given[1] < chance(theta, stimulus)
            return study.update(update_key, state, stimulus, y), (index, y)

        keys = jax.random.split(key, 1 + ROUNDS)
        state, record = jax.lax.scan(turn, study.init(keys[0]), (keys[1:], uniforms))
        return *record, state.mean, state.reliable

    call = jax.jit(jax.vmap(one))
    return lambda: call(jax.random.split(jax.random.key(0), len(thetas)), thetas, uniforms)


def by_grid(points, thetas, uniforms):
    """Each likelihood and entropy is worked out once, so a choice is two products with a matrix."""
    axis = np.linspace(-1, 1, points, dtype=np.float32) * min(0.5 * points, 4)
    grid = np.array(list(itertools.product(axis, repeat=thetas.shape[1])))
    yes, truths = table_of(grid), table_of(thetas)
    entropies, prior = (
        special.entr(yes) + special.entr(1 - yes),
        special.softmax(-(grid**2).sum(1) / 2),
    )

    def one(truth, uniforms):
        posterior, record = prior, []
        for uniform in uniforms:
            overall = yes @ posterior
            index = (
                special.entr(overall) + special.entr(1 - overall) - entropies @ posterior
            ).argmax()
            record.append((index, y := uniform < truth[index]))
            posterior = posterior * (yes[index] if y else 1 - yes[index])
            posterior = np.maximum(posterior / posterior.sum(), 1e-30)  # subnormal numbers are slow
        return *np.array(record).T, posterior @ grid, True

    return lambda: tuple(map(np.array, zip(*map(one, truths.T, uniforms), strict=True)))


def on_the_host(thetas, uniforms):
    model, stimuli, truths = observer(size := thetas.shape[1]), STIMULI[size], table_of(thetas)

    def one(key, truth, uniforms):
        belief, record = model, []
        for keys, uniform in zip(jax.random.split(key, (ROUNDS, 2)), uniforms, strict=True):
            (index,) = jn.design.choose(keys[0], belief, stimuli, n=256).indices
            record.append((index, y := uniform < truth[index]))
            belief = jn.design.update(keys[1], belief, stimuli[index], y)
        return *np.array(record).T, belief.mean, belief.reliable

    keys = jax.random.split(jax.random.key(0), len(thetas))
    return lambda: tuple(map(np.array, zip(*map(one, keys, truths.T, uniforms), strict=True)))


def judged(draws, indices, answers, means):
    """Each study's gain, and its error in the threshold's mean over that posterior's deviation."""
    yes, found = table_of(draws), []
    logs = np.log([1 - yes, yes])
    for chosen, y, mean in zip(indices, np.asarray(answers, int), means, strict=True):
        weights = special.softmax(logs[y, chosen].sum(0, dtype=float))
        centre = weights @ draws[:, 0]
        spread = np.sqrt(weights @ (draws[:, 0] - centre) ** 2)
        found.append(
            (np.log(len(draws)) - special.entr(weights).sum(), (mean[0] - centre) / spread)
        )
    return np.transpose(found)


def tables():
    rng, share = np.random.default_rng(0), 0.01 if settings["quick"] else 1
    columns = (
        "studies",
        "s for them",
        "ms a round",
        "gain",
        "less `sequential`'s",
        "error",
        "flagged",
    )
    rows = [["parameters", "method", *columns]]
    for size in 2, 5:
        thetas = rng.normal(size=(1000, size)).astype(np.float32)
        uniforms = rng.random((1000, ROUNDS), np.float32)
        sobol = stats.qmc.MultivariateNormalQMC(np.zeros(size), seed=0)
        draws, own = sobol.random(2**17).astype(np.float32), None
        methods = [("`sequential` under `vmap`", by_particles, 1000)]
        for points in GRIDS[size]:
            name, count = f"a grid of {points}^{size}", 1000 if points**size < 1e5 else 200
            methods.append((name, lambda *x, points=points: by_grid(points, *x), count))
        for name, method, count in methods + [("`choose` and `update`", on_the_host, 40)] * (
            size == 2
        ):
            count = max(int(count * share), 2)
            given, made = (thetas[:count], uniforms[:count]), []
            first, result = cold(
                lambda m=method, x=given, made=made: made.append(m(*x)) or made[0]()
            )
            again = first if method is on_the_host else timed(made[0])[0]
            *record, reliable = jax.device_get(result)
            gains, errors = judged(draws, *record)
            own = gains if own is None else own
            figures = [f"{x.mean():.3f} ± {stats.sem(x):.3f}" for x in (gains, gains - own[:count])]
            times = f"{count:,}", f"{first:.1f}", f"{1e3 * again / count / ROUNDS:.3g}"
            verdict = f"{np.sqrt(np.mean(errors**2)):.3f}", f"{1 - np.mean(reliable):.1%}"
            rows.append([size, name, *times, figures[0], figures[1] * (gains is not own), *verdict])
    yield rows
