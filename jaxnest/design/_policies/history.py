"""Checks the outcomes that a policy is told of, quickly enough for a study in real time."""

import functools

import jax
import numpy as np

from jaxnest._inference.batching import drawn
from jaxnest._inference.model import parameters
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._trees import Numbers, PyTree, namespace, unflattened
from jaxnest.design._model.outcomes import out_of_range
from jaxnest.design._policies.study import AdaptiveStudy

_MAX_KNOWN = 2**16  # values that are remembered


class HistoryCheck:
    """Checks flat designs and outcomes that have a row for each round."""

    def __init__(self, study: AdaptiveStudy) -> None:
        self._study, self._ranges = study, study.outcomes.ranges()
        leaves = jax.tree.leaves(study.outcome_like)
        self._ends = np.cumsum([x.size for x in leaves])[:-1].tolist()
        self._is_flag = np.concatenate([np.full(x.size, x.dtype == bool) for x in leaves])
        self._known: set[tuple[int, float]] = set()  # places and values that have passed

    def is_out_of_range(self, outcomes: Numbers) -> Numbers:
        """Returns which numbers lie outside what the simulator's trace allows."""
        xp = namespace(outcomes)
        parts = zip(self._ranges, xp.split(outcomes, self._ends, 1), strict=True)
        return xp.concatenate([allowed.excludes(x) for allowed, x in parts], 1)

    def check(self, designs: np.ndarray, outcomes: np.ndarray) -> None:
        """Refuses an outcome that `simulate` cannot give."""
        for row, place in np.argwhere(self.is_out_of_range(outcomes))[:1]:
            allowed = self._ranges[np.searchsorted(self._ends, place, "right")]
            raise out_of_range(f"outcomes[{row}]", outcomes[row, place], allowed)
        if self._study.experiment.log_likelihood is None:
            return
        # A whole number is compared with simulated ones the first time that it is met.
        for row, (x, y) in enumerate(zip(designs, outcomes, strict=True)):
            places = np.flatnonzero((y == np.round(y)) & (np.abs(y) < 2**24) & ~self._is_flag)
            values = {(int(place), y[place]) for place in places}
            if not values <= self._known and len(self._known) < _MAX_KNOWN:
                with jax.core.eval_context():
                    design = jax.tree.leaves(unflattened(x, self._study.design_like))
                    self._study.outcomes.compared(f"outcomes[{row}]", y, self._thetas, design)
                self._known |= values

    @functools.cached_property
    def _thetas(self) -> PyTree:
        prior, n = functools.partial(parameters, self._study.experiment), self._study.outcomes.draws
        return compiled(lambda: drawn(prior, fixed_key(), n), runs_for="a moment")
