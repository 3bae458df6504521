"""The gallery. As a MkDocs hook, this makes a page of each notebook, from its stored outputs.

As a script, it runs the notebooks that it is given, or all. It stores their outputs, and copies the
figure of the cell that is tagged `thumbnail` to `figures/gallery`.
"""

import base64
import pathlib
import re
import sys
import tempfile

import nbformat
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

DOCS = pathlib.Path(__file__).resolve().parent
_LINK = re.compile(r"\.\./examples/(\w+)\.ipynb")  # which works in the repository too
NAMES = list(dict.fromkeys(_LINK.findall((DOCS / "gallery.md").read_text())))


def _path(name):
    return DOCS.parent / "examples" / f"{name}.ipynb"


def on_files(files, config):
    """Adds the pages and their figures. A page leaves out the cell that installs jaxnest."""
    for name in NAMES:
        notebook = nbformat.read(_path(name), as_version=4)
        notebook.cells = [x for x in notebook.cells if "install" not in x.metadata.get("tags", ())]
        text, found = MarkdownExporter().from_notebook_node(notebook, {"unique_key": name})
        text += f"\nThis page is `examples/{name}.ipynb`, which also runs on Colab.\n"
        for path, content in {f"{name}.md": text, **found["outputs"]}.items():
            files.append(File.generated(config, f"gallery/{path}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """Points each link to a notebook at its page."""
    return _LINK.sub(r"gallery/\1.md", markdown)


def rerun(name):
    """Runs a notebook, and rewrites its outputs and its thumbnail."""
    import nbclient

    notebook = nbformat.read(_path(name), as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    for cell in (x for x in notebook.cells if x.cell_type == "code"):
        # Progress bars and logged warnings. A result prints its own warnings.
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
        if "thumbnail" in cell.metadata.get("tags", ()):
            picture = base64.b64decode(cell.outputs[-1].data["image/png"])
            (DOCS / "figures" / "gallery" / f"{name}.png").write_bytes(picture)
    nbformat.write(notebook, _path(name))


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        rerun(name)
