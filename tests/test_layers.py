"""The shape of the package: which way imports point, and what it leaves alone."""

import ast
import pathlib
import subprocess
import sys

import pytest

import jaxnest as jn

APPLICATIONS = ["design", "means", "stopping", "truncation", "voi"]
HEIGHTS = {
    "_engine": 0,
    "_methods": 1,
    "_running": 2,
    **dict.fromkeys(APPLICATIONS, 3),
    "models": 4,
    "plots.py": 4,
}
PACKAGE = pathlib.Path(jn.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", HEIGHTS)
def test_imports_point_downward_and_at_public_jax(part):
    paths = [PACKAGE / part] if part.endswith(".py") else list((PACKAGE / part).glob("*.py"))
    assert paths
    for path in paths:
        for module in imports(path):
            top, _, rest = module.partition(".")
            assert not module.startswith("jax._")
            if top == "jaxnest":
                assert HEIGHTS.get(rest.partition(".")[0], 4) <= HEIGHTS[part], (path, module)


def test_importing_needs_no_extra_and_starts_no_backend():
    code = """
import sys, jax
before = dict(jax.config.values)
sys.modules.update(matplotlib=None, numpyro=None, pandas=None)
import jaxnest
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend is up
try:
    jaxnest.plots.ranking({})
except ImportError as error:
    print(error)
"""
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in finished.stdout, finished.stderr
