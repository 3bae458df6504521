"""How often the 95% intervals of `risk` and `stopping.value` cover the truth."""

import jax

import jaxnest as jn
from benchmarks.common import settings
from tests import contracts, portfolios


def covered(call, truth, count):
    keys = jax.random.split(jax.random.key(0), 2 if settings["quick"] else count)
    results = list(map(call, keys))
    hits = sum(abs(x.mean - truth) <= 1.96 * x.stderr for x in results)
    flagged = sum(not x.reliable for x in results)
    return f"{hits} of {len(keys)}" + f", {flagged} flagged" * bool(flagged)


def risks():
    rows = [["loss, at the level 0.9", "`exceedance`", "`value_at_risk`", "`expected_shortfall`"]]
    known = {"short gamma": jn.models.short_gamma(), "long put": jn.models.long_put()}
    for name, model in (known | portfolios.OWN).items():
        quantile = model.value_at_risk(0.9)
        rows.append([name])
        for measure, given, truth, keys in [
            (jn.risk.exceedance, quantile, 0.1, 40 if name in known else 20),
            (jn.risk.value_at_risk, 0.9, quantile, 20),
            (jn.risk.expected_shortfall, 0.9, model.expected_shortfall(0.9), 20),
        ]:
            rows[-1].append(covered(lambda k: measure(k, *model, given, rtol=0.2), truth, keys))
    return rows


def values():
    rows = [["process", "dates", "`stopping.value`, at `rtol=0.005`"]]
    known = {"max-call": jn.models.max_call(jn.models.Market(assets=2, dividend=0.1))}
    for name, case in (known | {name: make() for name, make in contracts.OWN.items()}).items():
        count = 5
        share = covered(lambda k: jn.stopping.value(k, *case, rtol=0.005), case.truth, count)
        rows.append([name, case.dates, share])
    return rows


def tables():
    yield risks()
    yield values()
