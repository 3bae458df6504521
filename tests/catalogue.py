"""Every public estimator on one family of models, each with a true value that SciPy finds.

The model is `X = shift + scale (Z + jump B)`, with `Z` standard normal and `B` a rare event. Its
functions read one NumPy array, which `Model.set` changes in place. So compiled code is reused, and
a cache that is keyed on a function's identity is found out.

Each experiment repeats its reading `REPEATS` times, and has the true value of one reading whose
noise has `1 / REPEATS` of their variance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from helpers import KEY, SEED, normal
from jax.scipy import stats as jax_stats
from jax.scipy.special import ndtri
from scipy import optimize, special, stats

import jaxnest as jn

N, REPEATS, FIELD = 2**18, 3, 300
Z = np.linspace(-9, 9, 3601)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


class Answer(NamedTuple):
    """A result beside its true value. `unit` is the size against which its error must be small."""

    mean: float
    stderr: float
    reliable: bool
    truth: float
    unit: float

    @staticmethod
    def of(result, truth, unit):
        return Answer(float(result.mean), float(result.stderr), result.reliable, truth, unit)

    @staticmethod
    def between(bounds, truth, unit):
        low, high = bounds.interval(0.99999)
        return Answer((low + high) / 2, (high - low) / 9, bounds.reliable, truth, unit)


class Model:
    def __init__(self):
        self.numbers = np.zeros(4, np.float32)

    def set(self, scale=1.0, shift=0.0, chance=0.0, jump=0.0):
        self.numbers[:] = scale, shift, chance, jump
        self.scale, self.shift, self.chance, self.jump = map(float, self.numbers)
        return self

    def traced(self, index):
        return jnp.asarray(self.numbers)[index]

    def placed(self, standard):
        return self.traced(1) + self.traced(0) * standard

    def event(self, key):
        return self.traced(3) * jax.random.bernoulli(jax.random.fold_in(key, 1), self.traced(2))

    def draw(self, key):
        return self.placed(normal(jax.random.fold_in(key, 0)) + self.event(key))

    def noisy(self, key, x):
        return x + self.traced(0) * normal(key)

    def readings(self, key, x, design):
        return x + self.traced(0) * REPEATS**0.5 / design * normal(key, (REPEATS,))

    def log_likelihood(self, y, x, design):
        return jax_stats.norm.logpdf(y, x, self.traced(0) * REPEATS**0.5 / design).sum()

    def log_prior(self, x):
        z, chance = (x - self.traced(1)) / self.traced(0), self.traced(2)
        parts = jnp.log1p(-chance) - z**2 / 2, jnp.log(chance) - (z - self.traced(3)) ** 2 / 2
        return jnp.logaddexp(*parts) - jnp.log(self.traced(0)) - np.log(2 * np.pi) / 2

    @functools.cached_property
    def experiment(self):
        return jn.design.Experiment(self.draw, self.readings, self.log_likelihood, self.log_prior)

    def expectation(self, fn):
        """Of a function of `Z + jump B`."""
        return WEIGHTS @ ((1 - self.chance) * fn(Z) + self.chance * fn(Z + self.jump))

    def answer(self, result, standard):
        return Answer.of(result, self.shift + self.scale * standard, self.scale)

    def tail(self, z):
        return (1 - self.chance) * stats.norm.sf(z) + self.chance * stats.norm.sf(z - self.jump)

    def gain(self, design=1.0):
        """The event is 0, or so far out that an outcome always shows it."""
        entropy = special.entr([self.chance, 1 - self.chance]).sum()
        return np.log1p(design**2) / 2 + entropy


def positive_part(m):
    stages = [
        jn.Stage(
            lambda key, _: m.draw(key), lambda _, x: jnp.maximum(x, m.traced(1)), smooth=False
        ),
        jn.Stage(m.noisy, lambda x: x),
    ]
    return jn.Nested(stages), m.expectation(lambda z: np.maximum(z, 0))


def estimate(m):
    problem, truth = positive_part(m)
    return m.answer(jn.estimate(KEY, problem, N), truth)


def run(m):
    problem, truth = positive_part(m)
    return m.answer(jn.run(KEY, problem, atol=0.1 * m.scale), truth)


def gradient(m):
    def problem(factor):
        return jn.Nested([jn.Stage(lambda key, _: m.draw(key), lambda x: factor * x)])

    return m.answer(jn.estimate(KEY, jn.gradient(problem, 1.0), N), m.chance * m.jump)


def of_mean(m):
    return m.answer(jn.estimate(KEY, jn.of_mean(m.draw, lambda x: x), N // 16), m.chance * m.jump)


def self_normalised(m):
    problem = jn.means.self_normalised(lambda key: (normal(key) / 4, m.draw(key)))
    return m.answer(jn.estimate(KEY, problem, N // 16), m.chance * m.jump)


def minimum(m):
    problem = jn.means.minimum(m.draw, lambda theta, x: (theta - x) ** 2, m.shift + m.scale)
    result = jn.estimate(KEY, problem, 1000)
    figures = float(result.mean["argmin"]), float(result.stderr["argmin"]), result.reliable
    return Answer(*figures, m.shift + m.scale * m.chance * m.jump, m.scale)


def chain(m):
    problem = jn.truncation.chain(lambda key, x, t: m.draw(key), lambda x: x, np.float32(0), 16)
    return m.answer(jn.estimate(KEY, problem, N // 8), m.chance * m.jump)


def integral(m):
    def fn(u):
        return m.placed(ndtri(jnp.maximum(u[0], 1e-7)) + m.traced(3) * (u[1] < m.traced(2)))

    return m.answer(jn.estimate(KEY, jn.truncation.integral(fn, 4), N), m.chance * m.jump)


def exceedance(m):
    result = jn.risk.exceedance(KEY, m.draw, m.noisy, m.shift + 2 * m.scale, rtol=0.1)
    return Answer.of(result, m.tail(2), 0.1)


def _quantile(m):
    return optimize.brentq(lambda z: m.tail(z) - 0.05, 0, 5)


def value_at_risk(m):
    result = jn.risk.value_at_risk(KEY, m.draw, m.noisy, 0.95, atol=0.1 * m.scale)
    return m.answer(result, _quantile(m))


def expected_shortfall(m):
    result = jn.risk.expected_shortfall(KEY, m.draw, m.noisy, 0.95, atol=0.1 * m.scale, rtol=0.1)
    quantile = _quantile(m)
    return m.answer(result, quantile + m.expectation(lambda z: np.maximum(z - quantile, 0)) / 0.05)


def contract(m):
    """The event is known at date 1, and pays only at date 2, where no regression can see it."""

    def step(key, state, t):
        return normal(key), jnp.where(t == 1, m.event(key), state[1])

    def reward(state, t):
        return m.placed(state[0] + (t == 2) * state[1])

    truth = WEIGHTS @ ((1 - m.chance) * np.maximum(Z, 0) + m.chance * np.maximum(Z, m.jump))
    return (step, reward, (0.0, 0.0), 2), truth


def _features(state, t):
    return state[0]


def stopping_problem(m):
    process, truth = contract(m)
    return m.answer(
        jn.estimate(KEY, jn.stopping.problem(*process), N, method=jn.READ(base=32)), truth
    )


def stopping_value(m):
    process, truth = contract(m)
    return m.answer(jn.stopping.value(KEY, *process, atol=0.2 * m.scale, features=_features), truth)


def stopping_bracket(m):
    process, truth = contract(m)
    bounds = jn.stopping.bracket(
        KEY, *process, rtol=0.05, max_seconds=4, base=16, features=_features
    )
    return Answer.between(bounds, m.shift + m.scale * truth, m.scale)


def sensitivities(m):
    def make_contract(factor):
        return lambda key, x, t: m.draw(key), lambda x, t: factor * x, 0.0, 1

    return m.answer(jn.stopping.sensitivities(KEY, make_contract, 1.0, N), m.chance * m.jump)


def _draws(m, n):
    rng = np.random.default_rng(SEED)
    return m.shift + m.scale * (rng.normal(size=n) + m.jump * (rng.random(n) < m.chance))


def _table(m):
    x = _draws(m, N // 2)
    truth = m.scale * (m.expectation(lambda z: np.maximum(z, 0)) - m.chance * m.jump)
    return np.column_stack([x, np.full_like(x, m.shift)]), truth, m.scale


def evpi(m):
    table, *rest = _table(m)
    return Answer.of(jn.voi.evpi(table), *rest)


def evppi(m):
    table, *rest = _table(m)
    return Answer.of(jn.voi.evppi(table, table[:, 0]), *rest)


def voi_problem(m):
    problem = jn.voi.problem(
        m.draw,
        lambda x: jnp.stack([m.traced(1), x]),
        lambda key, x: x,
        posterior=m.noisy,
        current=0,
    )
    truth = m.scale * m.expectation(lambda z: np.maximum(z, 0))
    return Answer.of(jn.estimate(KEY, problem, N // 2), truth, m.scale)


def eig(m, **options):
    return Answer.of(jn.design.eig(KEY, m.experiment, 1.0, N // 16, **options), m.gain(), 1)


def eig_learned(m):
    proposal = jn.design.fit_proposal(KEY, m.experiment, 1.0, steps=50)
    return eig(m, proposal=proposal)


def population(m):
    """A subject's effect doubles the variance of its readings' mean, and there are two subjects."""
    study = jn.design.Experiment.population(
        prior=m.draw,
        log_prior=m.log_prior,
        individual=m.noisy,
        log_individual=lambda level, x: jax_stats.norm.logpdf(level, x, m.traced(0)),
        simulate=lambda key, _, level, design: m.readings(key, level, design),
        log_likelihood=lambda y, _, level, design: m.log_likelihood(y, level, design),
        subjects=2,
    )
    return Answer.of(jn.design.eig(KEY, study, 1.0, N // 32), m.gain(), 1)


def field(m):
    """The readings see a field's mean. The event offsets them all, so far that it always shows."""

    def simulate(key, x, design):
        return m.readings(jax.random.fold_in(key, 0), x.mean() + m.traced(0) * m.event(key), design)

    def log_likelihood(y, x, design):
        usual, offset = (
            m.log_likelihood(y, x.mean() + m.traced(0) * jump, design) for jump in (0, m.traced(3))
        )
        return jnp.logaddexp(jnp.log1p(-m.traced(2)) + usual, jnp.log(m.traced(2)) + offset)

    def prior(key):
        return m.placed(normal(key, (FIELD,)) * FIELD**0.5)

    experiment = jn.design.Experiment(prior, simulate, log_likelihood)
    return Answer.of(jn.design.eig(KEY, experiment, 1.0, N // 64), np.log(2) / 2, 1)


def from_draws(m):
    experiment = jn.design.Experiment.from_draws(_draws(m, 4096), m.readings, m.log_likelihood)
    return Answer.of(jn.design.eig(KEY, experiment, 1.0, N // 32), m.gain(), 1)


def prediction(m):
    """Two outcomes have a correlation of a half, and both show the event."""
    objective = jn.design.Prediction(np.ones(1, np.float32))
    result = jn.design.utility(KEY, m.experiment, 1.0, N // 16, objective=objective)
    return Answer.of(result, m.gain(3**-0.5), 1)


def precision(m):
    report = jn.design.precision(KEY, m.experiment, 1.0, N // 16)
    figures = float(report.after[0]), float(report.after_stderr[0]), report.reliable
    return Answer(*figures, m.scale * 0.5**0.5, m.scale)


def eig_gradient(m):
    return Answer.of(jn.design.eig_gradient(KEY, m.experiment, 1.0, N // 16), 0.5, 1)


def design_bracket(m):
    bounds = jn.design.bracket(KEY, m.experiment, 1.0, atol=0.1, max_seconds=4, proposal="prior")
    return Answer.between(bounds, m.gain(), 1)


def compare(m):
    gain = jn.design.compare(KEY, m.experiment, np.float32([1, 2]), 4000).gain
    return Answer(gain.mean[1], gain.stderr[1], gain.reliable, m.gain(2), 1)


def choose(m):
    return Answer.of(jn.design.choose(KEY, m.experiment, np.float32([1, 2])).estimate, m.gain(2), 1)


def optimize_design(m):
    options = {"steps": 40, "n": 256, "final_n": N // 16, "bounds": (1, 2), "proposal": "prior"}
    return Answer.of(jn.design.optimize(KEY, m.experiment, 1.7, **options).estimate, m.gain(2), 1)


def variance(m):
    """The outcome shows the event, and halves the rest of the variance."""
    truth = m.scale**2 * (0.5 + m.jump**2 * m.chance * (1 - m.chance))
    result = jn.design.utility(KEY, m.experiment, 1.0, N // 16, objective=jn.design.Variance())
    return Answer.of(result, truth, m.scale**2)


def decision(m):
    objective = jn.design.Decision(lambda x: jnp.array([m.placed(0.5), x]))
    informed = m.expectation(lambda z: np.maximum(np.where(z < 10, z / 2**0.5, z), 0.5))
    truth = m.scale * (informed - max(0.5, m.chance * m.jump))
    result = jn.design.utility(KEY, m.experiment, 1.0, N // 16, objective=objective)
    return Answer.of(result, truth, m.scale)


def update(m):
    """The outcome points to the event, if there is one."""
    y = np.full(REPEATS, m.shift + m.scale * (m.jump + 2))
    belief = jn.design.update(KEY, m.experiment, 1.0, y)
    truth = m.shift + m.scale * (m.jump + 1)
    return Answer(float(belief.mean), 0.015 * m.scale, belief.reliable, truth, m.scale)


def sequential(m):
    """The outcome points to the event, if there is one."""
    y = np.full(REPEATS, m.shift + m.scale * (m.jump + 2))
    study = jn.design.sequential(m.experiment, np.float32([0.1, 1]), rounds=1, particles=4096)
    state = study.init(KEY)
    state = study.update(KEY, state, study.design(study.choose(KEY, state)), y)
    truth = m.shift + m.scale * (m.jump + 1)
    return Answer(float(state.mean), 0.02 * m.scale, bool(state.reliable), truth, m.scale)


def fit_policy(m):
    """The bounds leave one design, so that the gain is known however well it trains."""
    policy = jn.design.fit_policy(KEY, m.experiment, 1.0, rounds=2, bounds=(1, 1), steps=20)
    return Answer.between(policy.bracket(KEY, atol=0.2, max_seconds=8), m.gain(2**0.5), 1)


QUICK = [estimate, gradient, value_at_risk, evpi]
LONG = [
    *(run, of_mean, self_normalised, minimum, chain, integral, exceedance, expected_shortfall),
    *(stopping_problem, stopping_value, stopping_bracket, sensitivities, evppi, voi_problem),
    *(eig, eig_gradient, design_bracket, compare, choose, optimize_design, update, sequential),
    *(variance, decision, prediction, precision, population, field, from_draws),
]
TRAINED = [eig_learned, fit_policy]
