"""The shape of the package: which way imports point, and what it leaves alone."""

import ast
import graphlib
import pathlib
import subprocess
import sys

import pytest

import jaxnest as jn

HELPERS = [
    "_files",
    "_archives",
    "_trees",
    "_nodes",
    "_cache",
    "_untraceable",
    "_key_reuse",
    "_settings",
    "_checks",
    "_reasons",
    "_tracing",
]
CORE = ["_engine", "_problem", "_estimators", "_results", "_sampling", "_running"]
APPLICATIONS = ["design", "means", "risk", "stopping", "truncation", "voi"]
ORDER = [*HELPERS, *CORE, "_toolkit", "_inference", *APPLICATIONS, "models", "plots", "_pickles"]
PACKAGE = pathlib.Path(jn.__file__).parent
PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    tree = ast.parse(PATHS[module].read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in PATHS else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("module", sorted(set(PATHS) - {"jaxnest"}))
def test_imports_point_downward_and_at_public_jax(module):
    part = module.split(".")[1]
    allowed = ORDER[: ORDER.index(part) + 1]
    if ORDER.index(part) > ORDER.index("_toolkit"):
        allowed = [name for name in allowed if name not in CORE]
    for other in imports(module):
        assert not other.startswith("jax._")
        if other.startswith("jaxnest."):
            assert other.split(".")[1] in allowed, other
        assert other != "jaxnest" or part in ("models", "plots")


def test_no_import_cycles_and_one_thread_pool():
    graph = {module: set(imports(module)) for module in PATHS if module != "jaxnest"}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert set(graph) <= set(order)
    assert [m for m in graph if "concurrent.futures" in graph[m]] == ["jaxnest._sampling.threads"]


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
