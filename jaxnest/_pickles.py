"""Lets pickles find classes in the modules that they were in when they were written."""

import importlib
import sys
import types

_MOVED = {
    "_methods.diagnostics": {"_sampling.diagnostics": "Diagnostics Levels"},
    "_methods.estimate": {"_results.estimate": "Estimate Origin"},
    "_methods.layers": {
        "_estimators.layers": "Report SingleTerm BaseAndCorrection "
        "IndependentBase=IndependentBaseTerm"
    },
    "_methods.levels": {"_estimators.levels": "Law"},
    "_methods.method": {
        "_estimators.method": "READ NestedMC _Published IndependentBase",
        "_estimators.scheme": "Scheme",
    },
    "_methods.problem": {"_problem.nested": "Nested Stage"},
    "_methods.program": {"_problem.program": "Layout"},
    "_methods.summary": {"_results.summary": "Summary"},
    "_estimators.layers": {"_estimators.layers": "IndependentBase=IndependentBaseTerm"},
    "design._experiment": {"design._model.experiment": "Experiment"},
    "design._optimization": {
        "design._optimization.result": "Optimum",
        "design._optimization.loop": "History",
    },
    "design._proposals": {"design._proposals.users": "Proposal"},
    "design._proposals.mixtures": {"design._proposals.users": "Proposal"},
    "design._gain.bounds": {"design._gain.bounds": "Bracket=GainBracket"},
    "design._gain.shared": {"design._estimators.estimator": "Comparison"},
    "design._gain.comparison": {"design._estimators.estimator": "Comparison"},
    "design._objectives.precision": {"design._evaluating.precision": "Precision"},
    "stopping._bounds": {"stopping._bounds": "Bracket=ValueBracket"},
    "design._learning": {},
    "design._learning.learned": {"design._proposals.learned": "_unpickled"},
}


def register() -> None:
    """Makes the old module names importable."""
    for old, homes in {"_methods": {}, **_MOVED}.items():
        alias = sys.modules.setdefault(f"jaxnest.{old}", types.ModuleType(f"jaxnest.{old}"))
        for home, names in homes.items():
            module = importlib.import_module(f"jaxnest.{home}")
            for name in names.split():  # "old=new" if it was renamed too
                setattr(alias, name.split("=")[0], getattr(module, name.split("=")[-1]))
