"""Turns the differences between designs into shares of the best design's runs."""

import jax
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.model import as_design
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import PyTree
from jaxnest.design._estimators.estimator import Comparison
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.population import cohort_of
from jaxnest.design._objectives.linearised import linearised
from jaxnest.design._objectives.objective import Objective

_SHARES = np.geomspace(1e-6, 1, 61, dtype=np.float32)
_DRAWS = 256  # of theta; only the shape of a curve rests on them


def efficiencies(
    experiment: Experiment, objective: Objective | None, best: PyTree, found: Comparison
) -> np.ndarray | None:
    """Returns the share of the best design's information with which it matches each design.

    The linearised objective says how the best value falls with that share. It is scaled to end on
    the estimated value. The result is None if there is no such curve.
    """
    best = as_design(best)
    try:
        experiment = prepared(experiment, best, None, linearised=True)
        utility = linearised(objective)._utility(experiment)
        plan = utility.plan(best, None)
        assert plan.fisher is not None
        if cohort_of(experiment) and not plan.fisher.is_closed_form:
            return None  # it would take longer than the comparison

        def curve(design: PyTree) -> Array:
            keys = jax.random.split(fixed_key(0x082EFA98), _DRAWS)
            return each(lambda key: utility.values(key, design, plan, _SHARES), keys).mean(0)  # type: ignore[no-any-return]

        values = np.asarray(compiled(lambda: curve(best), runs_for="a moment"), float)
    except Exception:  # a refusal, or an error of the model's, which must not lose the comparison
        return None
    top = float(found.gain.mean[found.best])
    if not (np.isfinite(values).all() and values[-1] > 0 and top > 0):
        return None
    rising = np.maximum.accumulate(values) * top / values.max()
    wanted = top - np.maximum(np.asarray(found.behind.mean, float), 0)
    shares = np.exp(np.interp(wanted, rising, np.log(_SHARES, dtype=float), left=-np.inf))
    return np.where(wanted < top, shares, np.where(np.isnan(wanted), np.nan, 1))
