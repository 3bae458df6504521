"""Runs the docstrings' examples. Every public function has one, so CI runs these on each JAX."""

import doctest
import importlib
import pathlib
import pkgutil

import jax
import pytest

import jaxnest

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jaxnest.__path__, "jaxnest.")
]


@pytest.mark.parametrize(
    "module",
    [m for m in MODULES if ">>>" in pathlib.Path(m.__file__).read_text()],
    ids=lambda m: m.__name__,
)
def test_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
