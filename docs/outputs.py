"""Remake the outputs that the manual shows: the pages' printed text and figures, and the notebooks' cells.

Usage: python docs/outputs.py [page or notebook ...]

A `text` block that follows a `python` block is its output. A figure in docs/figures is made by the page that saves a
file of its name. The tests make the same outputs, and fail where the stored ones differ.
"""

import io
import re
import shutil
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
NOTEBOOKS = sorted(DOCS.glob("notebooks/*.ipynb"))
# The code, and the output that may follow it.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
# Run before a notebook's own cells, so that the text stored beside each image describes it.
DESCRIBE_FIGURES = f"""
%matplotlib inline
import runpy
_outputs = runpy.run_path({str(DOCS / "outputs.py")!r})
get_ipython().display_formatter.formatters["text/plain"].for_type(
    _outputs["Figure"], lambda figure, printer, cycle: printer.text(_outputs["describe"](figure))
)
"""


def describe(figure):
    """Return a figure's words and the mean point of each line and band. Unlike pixels, these outlast an upgrade."""
    parts = []
    for ax in figure.axes:
        legend = ax.get_legend()
        texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts, *(legend.get_texts() if legend else [])]
        parts += [text.get_text() for text in texts]
        shapes = [line.get_xydata() for line in ax.lines]
        shapes += [path.vertices for collection in ax.collections for path in collection.get_paths()]
        for points in shapes:
            finite = points[np.isfinite(points).all(axis=1)]
            if len(finite):
                parts.append("({:z.2f}, {:z.2f})".format(*finite.mean(axis=0)))
    return " | ".join(filter(None, parts))


def run_page(page, folder):
    """Run a page's examples in a folder, and return the page with their outputs. Each PNG carries its description."""
    namespace = {}
    savefig = Figure.savefig

    def save_described(figure, name, **options):
        if str(name).endswith(".png"):
            options["metadata"] = {"Description": describe(figure)}
        savefig(figure, name, **options)

    def run(example):
        with redirect_stdout(io.StringIO()) as stream:
            exec(example[1], namespace)
        if example[2] is None:
            return example[0]
        printed = "\n".join(line.rstrip() for line in stream.getvalue().splitlines())
        return f"```python\n{example[1]}```\n\n```text\n{printed}\n```\n"

    with chdir(folder), patch.object(Figure, "savefig", save_described):
        text = EXAMPLE.sub(run, page.read_text("utf-8"))
    plt.close("all")
    return text


def shown_figures(page):
    """Return the names of the figures that a page shows."""
    return re.findall(r"\]\((?:docs/)?figures/(.*?)\)", page.read_text("utf-8"))


def run_notebook(path):
    """Return a notebook with new outputs."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(DESCRIBE_FIGURES))
    nbclient.execute(notebook, record_timing=False, coalesce_streams=True)
    del notebook.cells[0]
    return notebook


def remake(path):
    """Write the outputs of a page or notebook."""
    if path.suffix == ".ipynb":
        nbformat.write(run_notebook(path), path)
        return
    with TemporaryDirectory() as folder:
        path.write_text(run_page(path, folder), "utf-8", newline="\n")
        for figure in Path(folder).glob("*.png"):
            if figure.name in shown_figures(path):
                shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for path in [Path(name).resolve() for name in sys.argv[1:]] or [*PAGES, *NOTEBOOKS]:
        remake(path)
