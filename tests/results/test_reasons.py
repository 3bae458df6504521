"""Reasons have stable codes, and remedies that the call which gave them can follow."""

import dataclasses
import functools
import importlib
import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
import pytest
from helpers import KEY, normal
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest import Code, design, risk, stopping, voi
from jaxnest._reasons import Reason

GAINS = design.eig, design.bracket, design.compare, design.choose, design.optimize
GIVEN_BY = {
    "_results.reliability": (jn.estimate, stopping.sensitivities, *GAINS),
    "_running.goal": (jn.run, risk.exceedance, stopping.value, design.compare),
    "risk._loop": (risk.exceedance, risk.value_at_risk, risk.expected_shortfall),
    "stopping._value": (stopping.value,),
    "stopping._bounds": (stopping.bracket, stopping.sensitivities),
    "design._gain.checks": (*GAINS, design.Policy.bracket),
    "design._gain.contrastive": (design.eig, design.compare, design.choose),
    "design._gradients.checks": (design.eig_gradient, design.optimize),
    "design._policies.policy": (design.fit_policy,),
    "design._updating.beliefs": (design.update, *GAINS),
    "_inference.smc.tempering": (design.update, *GAINS),
    "_inference.draws.priors": (design.update, *GAINS),
    "voi._grid": (voi.sparse_grid, voi.evppi),
}


def assert_can_follow(remedy, call):
    """Each function that it names exists, and `call` takes each argument that it names."""
    for path in re.findall(r"jaxnest\.([\w.]*\w)", remedy):
        functools.reduce(getattr, path.split("."), jn)
    for name, path in re.findall(r"Raise (\w+) in jaxnest\.([\w.]*\w)", remedy):
        assert name in inspect.signature(functools.reduce(getattr, path.split("."), jn)).parameters
    own = re.sub(r"Raise \w+ in jaxnest|\(.*?\)", "", remedy)
    named = re.findall(r"(\w+)=|[Rr]aise (\w+)|\b(atol|rtol|max_seconds)\b", own)
    assert {"".join(x) for x in named} <= set(inspect.signature(call).parameters), remedy


@pytest.mark.parametrize("module", GIVEN_BY)
def test_each_fixed_remedy_suits_the_calls_that_give_it(module):
    found = [
        x
        for x in vars(importlib.import_module(f"jaxnest.{module}")).values()
        if isinstance(x, Reason)
    ]
    assert found
    for reason in found:
        for call in GIVEN_BY[module]:
            assert_can_follow(reason.remedy, call)


def test_a_remedy_that_cannot_be_followed_is_seen():
    for remedy in 'Use bound="lower".', "Raise base.", "Use method=READ(base=2).":
        with pytest.raises(AssertionError):
            assert_can_follow(remedy, design.choose)


def field(size, log_prior=True):
    """Its first numbers are seen almost exactly. A thousand come from a loop, so no fit serves."""

    def in_a_loop(key):
        return jax.lax.map(normal, jax.random.split(key, size))

    return design.Experiment(
        in_a_loop if size >= 1000 else lambda key: normal(key, (size,)),
        lambda key, theta, _: theta[:4] + 0.01 * normal(key, (4,)),
        lambda y, theta, _: norm.logpdf(y, theta[:4], 0.01).sum(),
        (lambda theta: norm.logpdf(theta).sum()) if log_prior else None,
    )


@pytest.mark.parametrize(
    ("size", "log_prior", "advised", "never"),
    [
        (1000, True, "Proposal of your own", "learned|laplace|log_prior"),
        pytest.param(300, True, 'proposal="laplace"', "learned|log_prior", marks=pytest.mark.long),
        pytest.param(150, True, 'proposal="laplace"', "learned|log_prior", marks=pytest.mark.long),
        pytest.param(4, True, 'proposal="learned"', "log_prior", marks=pytest.mark.long),
        pytest.param(4, False, "log_prior", "proposal=", marks=pytest.mark.long),
    ],
)
def test_a_gain_advises_only_proposals_that_its_model_allows(size, log_prior, advised, never):
    result = design.eig(KEY, field(size, log_prior), None, 200, proposal="prior")
    assert result.codes[0] in (Code.missed_posterior, Code.slow_decay, Code.heavy_tails)
    assert advised in " ".join(str(result).split())
    assert not re.search(never, " ".join(result.reasons))
    assert str(result).count("\n  - ") == 1
    for reason in result.reasons:
        assert_can_follow(reason.remedy, design.eig)


@pytest.mark.parametrize("proposal", ["learned", "laplace"])
def test_a_refusal_does_not_point_to_another_refusal(proposal):
    with pytest.raises(ValueError, match="Proposal of your own") as error:
        design.eig(KEY, field(1000), None, 200, proposal=proposal)
    assert not re.search('"learned"|"laplace"|log_prior', str(error.value))


@pytest.mark.long
def test_choose_advises_no_argument_that_it_lacks():
    result = design.choose(KEY, field(4, log_prior=False), jnp.ones(1), n=256).estimate
    assert Code.missed_posterior in result.codes
    for reason in result.reasons:
        assert_can_follow(reason.remedy, design.choose)


def test_the_main_cause_leads_and_its_code_survives_jit_merge_and_pickle():
    model = posteriors.noisy(lambda theta, x: theta * x, 1.0, normal, None)
    model = dataclasses.replace(model, simulate=lambda key, theta, x: theta + 4 * normal(key))
    result = jax.jit(lambda x: design.eig(KEY, model, x, 20))(1.0)
    for same in result, jn.merge(result), pickle.loads(pickle.dumps(result)):
        assert same.codes[0] == same.reasons[0].code == Code.likelihood_mismatch
        assert Code.too_few_draws in same.codes
    text = " ".join(str(result).split())
    assert f"UNRELIABLE. {result.reasons[0]} See .reasons for:" in text
    assert "too_few_draws" in text
    assert "are too few" not in text


def test_a_plain_mean_is_not_told_to_raise_a_base():
    pareto = jn.Nested([jn.Stage(lambda key, _: jax.random.pareto(key, 0.5), lambda x: x)])
    result = jn.estimate(KEY, pareto, 5000)
    assert result.codes == (Code.heavy_tails,)
    assert "base" not in result.reasons[0]
    assert np.isfinite(result.mean)


def test_each_code_is_in_the_manual():
    assert all(f"{code.name}:" in Code.__doc__ and code.value == code.name for code in Code)
