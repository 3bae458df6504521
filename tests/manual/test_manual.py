"""Runs everything that a reader might copy, at small sizes. `make test-docs` calls this."""

import re
import runpy

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from pages import FILES, ROOT, with_fresh_outputs

NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
PAGES = [path for path in FILES if "```python" in path.read_text()]


@pytest.fixture(autouse=True)
def _as_a_reader(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNEST_QUICK", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    plt.close("all")


def test_no_code_hides_in_a_block_that_is_not_run():
    for path in FILES:
        for language, block in re.findall(r"```(\w*).*?\n(.*?)```", path.read_text(), re.DOTALL):
            assert language == "python" or not re.search(r"\b(jn|jax)\.[\w.]+\(", block), path


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.optimised] * (x.stem in ("stopping", "risk")))
        for x in PAGES
    ],
)
def test_code_blocks_print_what_is_shown(page):
    """The numbers may differ, since draws depend on the machine's rounding and on JAX's version."""

    def words(text):
        return re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?|\s", "", text)

    assert words(with_fresh_outputs(page)) == words(page.read_text()), "Run `make outputs`."


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda x: x.name)
def test_example(path):
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.name)
def test_notebook(path, monkeypatch):
    if path.stem == "benchmark":  # which draws a lot
        monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")

    def files():
        return {x: x.stat().st_mtime for x in [*FILES, *path.parent.glob("*.*")]}

    before = files()
    nbclient.execute(nbformat.read(path, as_version=4), cwd=path.parent, timeout=900)
    assert files() == before


def test_the_gallery_shows_every_notebook_with_its_outputs():
    index = (ROOT / "docs" / "gallery.md").read_text()
    for path in NOTEBOOKS:
        cells = nbformat.read(path, as_version=4).cells
        if path.stem != "benchmark":  # whose outputs are those of the reader's machine
            assert f"figures/gallery/{path.stem}.png" in index
            assert all(x.execution_count for x in cells if x.cell_type == "code"), "make gallery"
