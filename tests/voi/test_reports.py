"""Labelled tables, weak inputs, and what analysts report."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SEED, assert_estimates
from scipy import special

import jaxnest as jn
from jaxnest import voi

ROWS = 4000
RNG = np.random.default_rng(SEED)
INPUTS = pd.DataFrame(RNG.normal([1, 0, 0], [1, 2, 1], (ROWS, 3)), columns=["p1", "p2", "noise"])
COSTS = pd.DataFrame({"cost old": 0.0, "cost new": INPUTS.p2})
EFFECTS = pd.DataFrame({"QALY old": 0.0, "QALY new": INPUTS.p1})
BENEFIT = voi.net_benefit(COSTS, EFFECTS, 1)
FRAME = pd.DataFrame(BENEFIT, columns=BENEFIT.columns)
PEOPLE = {"incidence": 1000, "horizon": 2, "discount_rate": 0.25}  # 1,800 of them


def normal_value(mean, spread):
    z = abs(mean) / spread
    return spread * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z))


def test_rows_in_another_order_are_never_paired_by_position():
    shuffled, stack = INPUTS.sort_values("noise"), voi.net_benefit(COSTS, EFFECTS, [1, 2])
    kept = BENEFIT, stack, stack[0], -2 * BENEFIT, BENEFIT[:, ::-1], copy.deepcopy(BENEFIT)
    for benefit in *kept, pickle.loads(pickle.dumps(BENEFIT)), dict(FRAME):
        for inputs in shuffled, shuffled.p2, dict(shuffled):
            with pytest.raises(ValueError, match="different row indexes"):
                voi.evppi(benefit, inputs)
    with pytest.raises(ValueError, match="different row indexes"):
        voi.evppi(BENEFIT, {"a": INPUTS.p1, "b": shuffled.p2})
    numbered = [x.assign(Iteration=np.arange(ROWS) + 1) for x in (COSTS, INPUTS)]
    with pytest.raises(ValueError, match="row numbers"):
        voi.rank(
            voi.net_benefit(numbered[0], EFFECTS, 1),
            numbered[1].sort_values("p1", ignore_index=True),
        )
    alike = voi.evppi(BENEFIT[shuffled.index.to_numpy()], shuffled.p2)
    assert alike.mean == pytest.approx(voi.evppi(BENEFIT, INPUTS.p2).mean)


def test_net_benefit_is_still_an_array():
    assert type(BENEFIT.max()) is type(BENEFIT[0, 1]) is np.float64
    assert type(BENEFIT.mean(0)) is type(BENEFIT[:, 0]) is np.ndarray
    assert (BENEFIT[:, 1] == INPUTS.p1 - INPUTS.p2).all()
    assert BENEFIT.T[::-1].shape == (2, ROWS)


@pytest.mark.parametrize(
    ("costs", "effects"),
    [("old new", "new old"), ("cost_old cost_new", "new.QALY old.QALY"), ("c1 c2", "e2 e1")],
)
def test_options_are_matched_by_name(costs, effects):
    reversed_effects = EFFECTS.iloc[:, ::-1].set_axis(effects.split(), axis=1)
    found = voi.net_benefit(COSTS.set_axis(costs.split(), axis=1), reversed_effects, 1)
    assert (found == BENEFIT).all()
    with pytest.raises(ValueError, match="different orders"):
        voi.net_benefit(COSTS, EFFECTS.set_axis(["QALY new", "QALY usual"], axis=1), 1)


def test_row_numbers_are_no_option_and_no_parameter(caplog):
    count, evpi = np.arange(ROWS) + 1, voi.evpi(BENEFIT).mean
    for column in {"Unnamed: 0": count - 1}, {"Nummer": count}, {"sim": RNG.permutation(3 * count)}:
        assert voi.evpi(FRAME.assign(**column)).mean == evpi
        assert set(voi.rank(BENEFIT, INPUTS.assign(**column))) == set(INPUTS)
    assert "'sim' holds row numbers" in caplog.text
    with pytest.raises(ValueError, match="column 0 looks like row numbers"):
        voi.evpi(np.column_stack([count, BENEFIT]))
    with pytest.raises(ValueError, match="looks like row numbers"):
        voi.net_benefit(*(np.column_stack([count, x]) for x in (COSTS, EFFECTS)), 2)
    assert not voi.evpi(np.column_stack([count, BENEFIT[:, 1]])).reliable
    assert not voi.evppi(BENEFIT, np.column_stack([count, INPUTS.p2])).reliable
    whole = pd.DataFrame({"trial": RNG.permutation(9000)[:20], "usual": 4500})
    assert voi.evpi(whole).mean > 0


@pytest.mark.parametrize(("lead", "slope"), [(0, 0.03), (0.05, 0.06), (0.15, 0.08), (1, 0.2)])
def test_a_weak_inputs_interval_covers_its_value(lead, slope):
    rng, covered = np.random.default_rng(SEED), []
    for _ in range(100):
        x, noise = rng.normal(size=(2, 500))
        found = voi.evppi(np.column_stack([lead + slope * x + noise, 0 * x]), x)
        assert 0 < found.stderr < 0.07
        covered.append(abs(found.mean - normal_value(lead, slope)) < 1.96 * found.stderr)
    assert np.mean(covered) > 0.87


def test_an_option_that_wins_every_row_may_still_lose():
    assert voi.evpi(FRAME + np.array([0, 20])).stderr > 0


def test_losses():
    for measure in voi.evpi, lambda *x, **k: voi.evsi(*x, INPUTS.p2, **k):
        three = FRAME.assign(other=INPUTS.noise)
        assert measure(-three, losses=True).mean == measure(three).mean != measure(-three).mean


def test_the_summary():
    table = voi.summary(
        voi.net_benefit(COSTS, EFFECTS, [1, 2]),
        INPUTS,
        groups={"cost": "p2", "both": ["p1", "p2"]},
        studies={4: INPUTS.p2 + 2 * INPUTS.noise},
    )
    assert table.of.tolist() == ["all inputs", "cost", "both", 4] * 2
    price = table.willingness_to_pay
    spreads = np.where(table.of == "cost", 2, np.where(table.of == 4, 2**0.5, np.hypot(price, 2)))
    assert (abs(table.value - normal_value(price, spreads)) < 4.5 * table.stderr).all()
    assert table.stderr.max() < 0.03
    assert table.reliable.all()
    np.testing.assert_allclose(voi.population_value(table, **PEOPLE).high, 1800 * table.high)
    assert voi.summary(FRAME, INPUTS).of.tolist() == ["all inputs", *INPUTS]


def test_the_frontier_need_not_be_the_likeliest_option():
    skewed = pd.DataFrame({"gamble": np.exp(INPUTS.noise), "safe": 1.3, "twin": 1.3})
    table = voi.acceptability(skewed.drop(columns="twin"))
    assert abs(table.probability[0] - special.ndtr(-np.log(1.3))) < 4.5 * table.stderr[0] < 0.04
    assert table.frontier.tolist() == [True, False]
    assert voi.acceptability(skewed).probability[1] == table.probability[1] / 2
    certain = voi.acceptability(voi.net_benefit(COSTS + np.array([0, 99]), EFFECTS, [1, 2]))
    assert certain.option.tolist() == ["old", "new"] * 2
    assert certain.high[1] == pytest.approx(3.84 / ROWS, rel=0.01)


def test_the_population_and_the_best_size():
    assert voi.population_value(2, **PEOPLE) == pytest.approx(3600)
    uneven = {"incidence": [10, 20, 40], "horizon": 2.5, "discount_rate": 0, "delay": 0.5}
    assert voi.population_value(1, **uneven) == 5 + 20 + 20
    curve = voi.evsi_curve(
        BENEFIT, {n: INPUTS.p2 + 4 * INPUTS.noise / n**0.5 for n in (1, 16, 256)}
    )
    study = voi.enbs(curve, **PEOPLE, fixed_cost=100, cost_per_participant=3)
    assert (study.best, study.tied, study.at_the_edge) == (16, [], False)
    assert_estimates(study.values[16], 1800 * normal_value(1, 4 / 5**0.5) - 148, 40)
    assert voi.enbs(curve, **PEOPLE, fixed_cost=1e4, cost_per_participant=3).best == 0
    assert "Try larger" in str(voi.enbs(curve, **PEOPLE, cost_per_participant=0))
    several = {1: jn.Estimate(np.array([0.0, 1]), np.full(2, 0.1), 9, 9)}
    study = voi.enbs(several, **PEOPLE, cost_per_participant=3)
    assert (study.best, study.tied) == ([0, 1], [[1], []])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: voi.population_value(1, **PEOPLE | {"discount_rate": 3.5}), "such as 0.035"),
        (lambda: voi.population_value(1, **PEOPLE | {"incidence": [1, 2, 3]}), "each of the 2"),
        (lambda: voi.enbs({}, **PEOPLE, cost_per_participant=1), "curve must"),
        (lambda: voi.summary(BENEFIT, INPUTS, groups={"a": ["p3"]}), "no column 'p3'"),
        (lambda: voi.acceptability(np.stack([FRAME] * 2)), "willingness_to_pay must label the 2"),
        (lambda: voi.evpi(BENEFIT, losses="yes"), "losses must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("mask", [[0, 1, 1], [False, True, True], np.array([True, False, False])])
def test_a_mask_is_not_taken_for_a_groups_columns(mask):
    inputs = np.random.default_rng(0).normal(size=(500, 3))
    with pytest.raises(ValueError, match="looks like a mask"):
        voi.summary(inputs[:, :2], inputs, groups={"some": mask})
