"""MUSE against known values and QuantLib, and the brackets."""

import json

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import basket, cold, fresh, installed, race, settings, shown, size, timed
from jaxnest.models import Market

KEY = jax.random.key(0)


def independent_normals():
    rows = [["dates", "true value", "MUSE", "best of each path", "5-ary trees"]]
    rng = np.random.default_rng(0)
    for dates in range(2, 8):
        contract = jn.models.independent_normals(dates)
        muse = jn.run(
            KEY,
            jn.stopping.problem(*contract),
            max_n=size(4e7 / 4.7 ** (dates - 1)),
            method=jn.READ(base=3),
        )
        tree = rng.standard_normal((1000, *[5] * (dates - 1)))
        for _ in range(dates - 1):
            tree = np.maximum(rng.standard_normal(tree.shape[:-1]), tree.mean(-1))
        hindsight = rng.standard_normal((size(1e6), dates)).max(1).mean()
        rows.append(
            [dates, f"{contract.truth:.4f}", shown(muse), f"{hindsight:.3f}", f"{tree.mean():.3f}"]
        )
    return rows


def baskets():
    rows = [["assets", "dates", "published", "ours", "seconds, with compilation"]]
    cases = [
        (5, 3, 2.161, 0.004),
        (10, 3, 0.985, 0.002),
        (20, 3, 0.355, 0.001),
        (100, 3, 0.0043, 1e-4),
        (1000, 3, 0, 0),
        (5, 4, 2.284, 0.065),
    ]
    for assets, dates, value, error in cases:
        problem = basket(assets, dates)
        goal = {"atol": 1.96 * error} if error and not settings["quick"] else {"max_n": size(2e4)}
        seconds, result = cold(
            lambda: jn.run(KEY, problem, method=problem.method, progress=False, **goal)
        )
        ours = shown(result) + f", from {result.n:,} replicates" * (not error)
        rows.append([assets, dates, f"{value} ± {error}", ours, f"{seconds:.0f}"])
    return rows


def brackets():
    cases = {
        "max-call, 2 assets": (jn.models.max_call(Market(assets=2, dividend=0.1)), "13.902"),
        "max-call, 5 assets": (
            jn.models.max_call(Market(assets=5, dividend=0.1)),
            "26.109 to 26.292",
        ),
        "put, 50 dates": (
            jn.models.put(Market(spot=36, rate=0.06), strike=40, years=1, dates=50),
            "4.478",
        ),
        "put, strike 50": (jn.models.put(Market(), strike=50, years=1, dates=10), "0.000336"),
    }
    rows = [["contract", "reference", "95% bracket", "width", "seconds, with compilation"]]
    for name, (contract, reference) in cases.items():
        options = {"rtol": 0.02, "base": 4} if settings["quick"] else {}
        seconds, bounds = cold(
            lambda: jn.stopping.bracket(KEY, *contract, progress=False, **options)
        )
        low, high = bounds.interval()
        rows.append(
            [
                name,
                reference,
                f"{low:.5g} to {high:.5g}" + " (flagged)" * (not bounds.reliable),
                f"{high / low - 1:.2%}",
                f"{seconds:.0f}",
            ]
        )
    return rows


def quantlib_basket(samples, seed, points="pseudorandom", calibration=2048):
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.0, 0.05)
    )
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
    )
    asset = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, volatility)
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), 5)
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    process = ql.StochasticProcessArray([asset] * 5, np.eye(5).tolist())
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(
            process,
            points,
            timeSteps=3,
            requiredSamples=samples,
            seed=seed,
            antitheticVariate=points == "pseudorandom",
            nCalibrationSamples=calibration,
        )
    )
    error = option.errorEstimate() if points == "pseudorandom" else np.nan
    return jn.Estimate(option.NPV(), error, samples, samples)


def against_quantlib():
    problem, n = basket(), size(2**19)

    def run(n):
        return lambda key: jn.run(key, problem, max_n=n, method=problem.method, progress=False)

    contenders = {
        "`estimate` under `jit`": jax.jit(lambda key: jn.estimate(key, problem, n)),
        "`run`, 2 x 10^7 replicates": run(40 * n),
        "`run`, 10^6, which compiles no loop": run(2 * n),
    }
    if installed("QuantLib"):
        contenders["QuantLib"] = lambda key: quantlib_basket(
            size(1e5), 1 + int(jax.random.key_data(key)[1])
        )
    seconds, results = race(contenders)
    costs = {
        name: seconds[name] * np.median([r.stderr**2 for r in results[name]]) for name in contenders
    }
    rows = [
        [
            "5-asset basket put",
            "value",
            "variance x time, microseconds",
            "over QuantLib",
        ]
    ]
    for name, cost in costs.items():
        ratio = (
            f"{cost / costs['QuantLib']:.2f}"
            if "QuantLib" in costs
            else "QuantLib is not installed"
        )
        rows.append(
            [name, f"{np.mean([r.mean for r in results[name]]):.3f}", f"{cost * 1e6:.1f}", ratio]
        )
    return rows


def sobol_basket(key):
    return jn.estimate(key, basket(), size(2**20))


def against_low_discrepancy():
    """QuantLib's Sobol points are not scrambled, so its error is known only from the true value."""
    truth = jn.run(KEY, basket(), max_n=size(2**26), method=basket().method)
    title = f"5-asset basket put, {shown(truth)}"
    rows = [[title, "value", "its error", "seconds", "with compilation"]]
    contenders = {(ours := "`estimate`, 2^20 replicates"): sobol_basket}
    sizes = (12, 11), (16, 11), (16, 16), (18, 18)  # 2^11 is its default for the regression
    for paths, fitted in sizes if installed("QuantLib") else ():
        name = f"QuantLib, 2^{paths} paths, fitted on 2^{fitted}"
        contenders[name] = lambda _, paths=paths, fitted=fitted: quantlib_basket(
            size(2**paths), 1, "lowdiscrepancy", size(2**fitted)
        )
    seconds, results = race(contenders, 3)
    for name, found in results.items():
        error = np.mean([(x.mean - truth.mean) ** 2 for x in found]) ** 0.5
        first = f"{fresh(__name__):.1f}" if name == ours else ""
        rows.append([name, f"{found[0].mean:.4f}", f"{error:.4f}", f"{seconds[name]:.2f}", first])
    return rows


def tables():
    yield against_quantlib()
    yield against_low_discrepancy()
    yield independent_normals()
    yield baskets()
    yield brackets()


if __name__ == "__main__":  # our first call, in a process of its own
    print(json.dumps(timed(sobol_basket, KEY)[0]))
