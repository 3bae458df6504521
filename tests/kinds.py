"""One model of each kind, and the calls on them. As a script, it rewrites the manual's tables.

In each, the outcome is `design * theta[0]` plus standard normal noise, and `theta[0]` is standard
normal. So they all have the same closed forms.
"""

import contextlib
import dataclasses
import functools
import pathlib
import re
from unittest import mock

import jax
import numpy as np
from helpers import KEY, normal
from jax.scipy.stats import norm
from scipy import stats

from jaxnest import design
from jaxnest._inference.amortised.trainer import Trainer
from jaxnest._inference.batching import TileCalls
from jaxnest._sampling.job import Job
from jaxnest.design._objectives import information
from jaxnest.design._policies import training
from jaxnest.design._sequential.study import SequentialStudy

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "support.md"
HALF = 0.5**0.5
CANDIDATES = np.float32([0.5, 1])


def gain(x):
    return np.log1p(np.square(x)) / 2


def first(theta):
    return theta[0]


def _prior(size, deviation=1.0):
    return {
        "prior": lambda key: deviation * normal(key, (size,)),
        "log_prior": lambda theta: norm.logpdf(theta, 0, deviation).sum(),
    }


def _reading(mean=lambda theta, x: x * theta[0], noise=1.0):
    return {
        "simulate": lambda key, theta, x: mean(theta, x) + noise * normal(key),
        "log_likelihood": lambda y, theta, x: norm.logpdf(y, mean(theta, x), noise),
    }


def plain():
    return design.Experiment(**_prior(1), **_reading())


def nuisance():
    return design.Experiment(
        **_prior(2),
        **_reading(lambda theta, x: x * theta[0] + HALF * theta[1], HALF),
        nuisance=lambda key, theta: theta.at[1].set(normal(key)),
    )


def population():
    return design.Experiment.population(
        **_prior(1),
        individual=lambda key, _: HALF * normal(key),
        log_individual=lambda offset, _: norm.logpdf(offset, 0, HALF),
        simulate=lambda key, theta, offset, x: x * theta[0] + offset + HALF * normal(key),
        log_likelihood=lambda y, theta, offset, x: norm.logpdf(y, x * theta[0] + offset, HALF),
        subjects=1,
    )


def field():
    return design.Experiment(**_prior(260), **_reading())


def draws():
    quantiles = stats.norm.ppf((np.arange(4096) + 0.5) / 4096)
    shuffled = np.random.default_rng(0).permutation(quantiles)
    return design.Experiment.from_draws(shuffled[:, None], **_reading())


def posterior():
    return design.update(KEY, design.Experiment(**_prior(1, 1 / HALF), **_reading()), HALF, 0.0)


def no_likelihood():
    return dataclasses.replace(plain(), log_likelihood=None)


KINDS = {
    x.__name__.replace("_", " "): functools.cache(x)
    for x in (plain, nuisance, population, field, draws, posterior, no_likelihood)
}


class SquaredError(design.Objective):
    def statistic(self, theta):
        return {"it": theta.ravel()[0]}

    def score(self, theta, mean):
        return -((theta.ravel()[0] - mean["it"]) ** 2)


def _own_proposal(model):
    shape = np.shape(model.prior(KEY))
    return design.Proposal(
        lambda key, *_: normal(key, shape), lambda theta, *_: norm.logpdf(theta).sum()
    )


def _ascended(model, **given):
    init, step = design.ascent(model, 0.9, steps=16, bounds=(0, 1), n=256, **given)
    return jax.lax.scan(lambda state, _: step(KEY, state), init(0.9), length=16)[0]


def _after_one_round(model, **given):
    study = design.sequential(model, CANDIDATES, rounds=1, particles=4096, **given)
    best = study.design(study.choose(KEY, state := study.init(KEY)))
    return study.update(KEY, state, best, model.simulate(KEY, model.prior(KEY), best))


CALLS = {
    "`eig`, `utility`": lambda model, **given: design.utility(KEY, model, 1.0, 1024, **given),
    "their gradients": lambda model, **given: design.utility_gradient(
        KEY, model, 1.0, 1024, **given
    ),
    "`optimize`": lambda model, **given: design.optimize(
        KEY, model, 0.9, steps=32, bounds=(0, 1), n=256, final_n=1024, **given
    ),
    "`compare`": lambda model, **given: design.compare(KEY, model, CANDIDATES, 1024, **given),
    "`choose`": lambda model, **given: design.choose(KEY, model, CANDIDATES, n=1024, **given),
    "`precision`": lambda model, **given: design.precision(
        KEY, model, 1.0, 1024, target=first, **given
    ),
    "`bracket`": lambda model, **given: design.bracket(KEY, model, 1.0, atol=0.1, **given),
    "`ascent`": _ascended,
    "`sequential`": _after_one_round,
    "`fit_policy`": lambda model, **given: design.fit_policy(
        KEY, model, 1.0, rounds=1, bounds=(1, 1), steps=1, **given
    ),
}
OBJECTIVES = {
    "`Information(target)`": design.Information(first),
    "`Variance`": design.Variance(first),
    "`Prediction`": design.Prediction(np.ones(1, np.float32)),
    "`Decision`": design.Decision(lambda theta: theta[0] * np.float32([0, 1])),
    "your `Objective`": SquaredError(),
    "`Linearised`": design.Linearised(),
}
PROPOSALS = {f'`"{x}"`': lambda _, x=x: x for x in ("prior", "laplace", "learned", "shared")}
PROPOSALS["your `Proposal`"] = _own_proposal
# The calls that have no such argument.
_WITHOUT = {"objective": ("`precision`", "`bracket`"), "proposal": ("`fit_policy`", "`sequential`")}
# What a call does once it has traced its estimator, or a step of its training.
_STOPS = (
    (Job, "__init__"),
    (TileCalls, "compile"),
    (Trainer, "train"),
    (training, "on_all_cores"),
    (SequentialStudy, "init"),
)


class _Traced(BaseException):
    """Ends a call before it compiles that."""


def refusal(*names):
    """Traces the call with these parts and the defaults for the others. Returns any error."""

    def named(table):
        return next((table[name] for name in names if name in table), None)

    model, given = (named(KINDS) or KINDS["plain"])(), {}
    if objective := named(OBJECTIVES):
        given["objective"] = objective
    if proposal := named(PROPOSALS):
        given["proposal"] = proposal(model)
    with contextlib.ExitStack() as stack:
        # This pilot is an estimate too, so the call would end there.
        stack.enter_context(
            mock.patch.object(information, "_sufficient_resolution", return_value=0.1)
        )
        for owner, method in _STOPS:
            stack.enter_context(mock.patch.object(owner, method, side_effect=_Traced))
        try:
            with contextlib.suppress(_Traced):
                (named(CALLS) or CALLS["`eig`, `utility`"])(model, **given)
        except ValueError as error:
            return str(error)
    return ""


def _cell(row, column, reasons):
    argument = "objective" if row in OBJECTIVES else "proposal" if row in PROPOSALS else None
    if column in _WITHOUT.get(argument, ()):
        return ""
    return (
        f"no ({reasons.setdefault(x, len(reasons) + 1)})" if (x := refusal(row, column)) else "yes"
    )


TABLES = {
    "kinds": ([*CALLS, *OBJECTIVES, *PROPOSALS], list(KINDS)),
    "calls": ([*OBJECTIVES, *PROPOSALS], list(CALLS)[1:]),
    "objectives": (list(PROPOSALS), list(OBJECTIVES)),
}


def page_with_fresh_tables():
    reasons, blocks, text = {}, {}, PAGE.read_text()
    for name, (rows, columns) in TABLES.items():
        cells = [[row, *(_cell(row, column, reasons) for column in columns)] for row in rows]
        lines = [["", *columns], ["---"] * (1 + len(columns)), *cells]
        blocks[name] = [f"| {' | '.join(line)} |" for line in lines]
    blocks["reasons"] = [f"{number}. {reason}" for reason, number in reasons.items()]
    for name, lines in blocks.items():
        start, rest = text.split(f"<!-- {name} -->\n")
        rest = re.split(f"(?=<!-- /{name} -->)", rest)[1]
        text = "\n".join([f"{start}<!-- {name} -->", *lines, rest])
    return text


if __name__ == "__main__":
    PAGE.write_text(page_with_fresh_tables())
