"""The file of a belief. `docs/formats.md` describes it.

It holds no code, so the model is given again when it is read. The file has the model's log
densities at a few of the particles, and quantiles of the prior, by which another model is told
apart.
"""

import dataclasses
import os
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxnest import _archives
from jaxnest._cache import Cache
from jaxnest._inference.batching import drawn
from jaxnest._inference.mixtures.gaussian import GaussianMixture
from jaxnest._inference.model import log_prior, parameters, theta_shapes
from jaxnest._inference.smc.data import Data, RoundTable
from jaxnest._inference.smc.metropolis import Particles
from jaxnest._inference.smc.tempering import Population
from jaxnest._inference.transforms.bijector import Bijector
from jaxnest._reasons import Code, Reason
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import Numbers, PyTree, array_parts, flattened, taken
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.freezing import Round, with_frozen_prior
from jaxnest.design._model.outcomes import PredictiveCheck
from jaxnest.design._proposals.storage import form_of
from jaxnest.design._updating.beliefs import (
    Belief,
    ImportanceBelief,
    SMCBelief,
    unconstrained_prior,
)

_FORMAT = _archives.Format("belief", 1, "Call update on the study's record again.")
_PROBES = 8  # particles at which the model is compared
# A prior that has no density is known by these quantiles of so many draws.
_PRIOR_DRAWS, _LEVELS = 2**14, np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_SLACK = 0.03  # of those levels; it is five standard errors


class AnotherModel(ValueError):
    """The file holds a posterior of another model than the one that was given."""


class _OtherModel(Exception):
    """What in the file does not match the model."""


def save(path: str | os.PathLike[str], belief: Belief) -> None:
    """Replaces the file."""
    tables = [table.used for table in belief.data.tables]
    shapes = {_shapes(table.design) for table in tables}
    if len(shapes) < len(tables) or len(set(map(len, shapes))) > 1:
        raise ValueError(
            "This posterior cannot be saved: log_likelihood was not the same function in all of "
            "its rounds. Make what changed a number of the design."
        )
    probes = taken(belief.draws, slice(_PROBES))
    groups: dict[str, Any] = {
        "draws": _numbered(belief.draws),
        "prior": _prior_marks(belief.first, probes),
    }
    for index, (likelihood, table) in enumerate(zip(belief.data.likelihoods, tables, strict=True)):
        marks = _log_likelihoods(likelihood, table, probes)
        groups[f"rounds{index}"] = {"number": table.number, "log_likelihood": marks}
        for name in ("constants", "outcome", "design"):
            groups[f"{name}{index}"] = _numbered(getattr(table, name))
    header = {
        "form": form_of(belief.first),
        "tables": len(tables),
        "reasons": _as_rows(belief.reasons),
        "fit": list(map(float, belief.fit)),
    }
    if isinstance(belief, SMCBelief):
        population = belief.population
        header["population"] = {
            "log_evidence": float(population.log_evidence),
            "reasons": _as_rows(population.reasons),
            "possible_gain": float(population.possible_gain),
            "stayed": belief.stayed,
        }
        groups["particles"] = population.particles._asdict() | {"log_weights": belief.log_weights}
        groups["mixture"] = population.gmm._asdict()
        groups["chart"] = vars(belief.unconstrained.conditional.bijector)
    else:
        assert isinstance(belief, ImportanceBelief)
        header["importance"] = {"effective": float(belief.effective), "used": belief.used}
        groups |= {"atoms": _numbered(belief.atoms), "spacings": {"least": belief.spacings}}
    _archives.save(path, _FORMAT.to_bytes(header, groups))


def load(path: str | os.PathLike[str], experiment: Experiment, design: PyTree) -> Belief:
    """Returns the belief that a file holds, and refuses one of another model."""
    header, groups = _FORMAT.load(path, lambda *both: both)
    try:
        return _belief(header, groups, experiment, design)
    except _OtherModel as error:
        raise AnotherModel(
            f"The file {path} holds a posterior of another model: {error}. Pass the experiment "
            "that the first update was given, and a design like those of its rounds."
        ) from None
    except KeyError:
        raise ValueError(f"The file {path} is damaged. {_FORMAT.remedy}") from None


def _belief(
    header: dict[str, Any], groups: _archives.Groups, experiment: Experiment, design: PyTree
) -> Belief:
    first = with_frozen_prior(experiment)
    if (form := form_of(first)) != header["form"]:
        raise _OtherModel(f"it has {header['form']}, and this one has {form}")
    structure: PyTreeDef = jax.tree.structure(theta_shapes(first))
    draws = structure.unflatten(_archives.in_order(groups["draws"]))
    probes = taken(draws, slice(_PROBES))
    if not _is_same_prior(first, probes, groups["prior"]):
        raise _OtherModel("the prior differs")
    pairs = [_table(groups, index, experiment, design, probes) for index in range(header["tables"])]
    likelihoods, tables = zip(*pairs, strict=True)
    rounds = sum(len(table.number) for table in tables)
    data = Data(rounds, likelihoods, tuple(table.padded() for table in tables))
    common = first, data, draws, _as_reasons(header["reasons"])
    fit = PredictiveCheck(*header["fit"])
    if "importance" in header:
        atoms = structure.unflatten(_archives.in_order(groups["atoms"]))
        spacings = groups["spacings"]["least"]
        return ImportanceBelief(*common, atoms, **header["importance"], spacings=spacings, fit=fit)
    # The stored coordinates stay, even if this release would fit others.
    prior = unconstrained_prior(first).for_likelihoods(data.likelihoods)
    conditional = dataclasses.replace(prior.conditional, bijector=Bijector(**groups["chart"]))
    prior, figures = dataclasses.replace(prior, conditional=conditional), header["population"]
    population = Population(
        Particles(*(groups["particles"][name] for name in Particles._fields)),
        GaussianMixture(**groups["mixture"]),
        figures["log_evidence"],
        _as_reasons(figures["reasons"]),
        figures["possible_gain"],
    )
    log_weights = groups["particles"]["log_weights"]
    return SMCBelief(*common, prior, population, log_weights, figures["stayed"], Cache(4), fit=fit)


def _table(
    groups: _archives.Groups, index: int, experiment: Experiment, design: PyTree, probes: PyTree
) -> tuple[Frozen, RoundTable]:
    """Returns the likelihood of some stored rounds, with their table."""
    stored, outcomes, designs = (
        _archives.in_order(groups.get(f"{name}{index}", {}))
        for name in ("constants", "outcome", "design")
    )
    number, marks = (groups[f"rounds{index}"][name] for name in ("number", "log_likelihood"))
    numbers, restore = array_parts(design)
    if len(jax.tree.leaves(numbers)) != len(designs):
        raise _OtherModel(f"its designs have {len(designs)} arrays")
    functions = Round.of(experiment, theta_shapes(experiment), restore(taken(designs, 0)))
    if _shapes(functions.simulate.traced.result, 0) != _shapes(outcomes):
        raise _OtherModel(f"its outcomes have the shapes {_shapes(outcomes)}")
    assert functions.log_likelihood is not None
    likelihood, constants = functions.log_likelihood.parametrised()
    table = RoundTable(
        number, [np.repeat(x[None], len(number), 0) for x in constants], outcomes, designs
    )
    matches = _is_close(_log_likelihoods(likelihood, table, probes), marks)
    # A variable that the likelihood reads may have changed between rounds. The model must then be
    # that of one of them, and each round gets back the values that it had.
    if matches.any() and _shapes(stored) == _shapes(table.constants):
        restored = table._replace(constants=stored)
        if _is_close(_log_likelihoods(likelihood, restored, probes), marks).all():
            return likelihood, restored
    if not matches.all():
        raise _OtherModel(f"log_likelihood differs in round {number[matches.argmin()]}")
    return likelihood, table


def _log_likelihoods(likelihood: Frozen, table: RoundTable, probes: PyTree) -> np.ndarray:
    """Returns a row for each round, with a column for each probe."""

    def row(row: RoundTable, probes: PyTree) -> Numbers:
        return jax.vmap(lambda theta: likelihood(row.constants, row.outcome, theta, row.design))(
            probes
        )

    def rows(table: RoundTable, probes: PyTree) -> Numbers:
        return jax.lax.map(lambda x: row(x, probes), table)

    # Padded, so that saving after every round compiles nothing new.
    found = compiled(rows, table.padded(), probes, runs_for="a moment")
    return np.asarray(found)[: len(table.number)]


def _prior_marks(first: Experiment, probes: PyTree) -> dict[str, np.ndarray]:
    if first.log_prior is None:
        return {"quantiles": np.quantile(_prior_draws(first), _LEVELS, 0, method="lower")}
    each = jax.vmap(lambda theta: log_prior(first, theta))
    return {"log_prior": np.asarray(compiled(each, probes, runs_for="a moment"))}


def _is_same_prior(first: Experiment, probes: PyTree, marks: Any) -> bool:
    if first.log_prior is not None:
        return bool(_is_close(_prior_marks(first, probes)["log_prior"], marks["log_prior"]))
    # Another version of JAX may draw other numbers, so the laws are compared.
    draws, quantiles = _prior_draws(first)[:, None], marks["quantiles"][None]
    below, up_to = (draws < quantiles).mean(0), (draws <= quantiles).mean(0)
    return bool(((below - _SLACK < _LEVELS[:, None]) & (up_to + _SLACK > _LEVELS[:, None])).all())


def _prior_draws(first: Experiment) -> np.ndarray:
    def draw() -> Numbers:
        return drawn(lambda key: flattened(parameters(first, key))[:64], fixed_key(), _PRIOR_DRAWS)

    return np.asarray(compiled(draw, runs_for="a moment"))


def _is_close(found: np.ndarray, stored: np.ndarray) -> Numbers:
    """Compares log densities along the last axis, up to what other hardware may round otherwise."""
    return np.isclose(found, stored, 1e-4, 2e-3, equal_nan=True).all(-1)


def _numbered(tree: PyTree) -> dict[int, np.ndarray]:
    return dict(enumerate(jax.tree.leaves(tree)))


def _shapes(tree: PyTree, first_axis: int = 1) -> tuple[tuple[int, ...], ...]:
    return tuple(x.shape[first_axis:] for x in jax.tree.leaves(tree))


def _as_rows(reasons: tuple[Reason, ...]) -> list[list[str]]:
    return [[x.code.value, x.cause, x.remedy] for x in reasons]


def _as_reasons(rows: list[list[str]]) -> tuple[Reason, ...]:
    return tuple(Reason(Code(code), *text) for code, *text in rows)
