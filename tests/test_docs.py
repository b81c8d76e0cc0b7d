"""The manual runs, shows what the code prints today, and describes every public name."""

import ast
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from outputs import NOTEBOOKS, PAGES, run_notebook, run_page, shown_figures
from PIL import Image

import fidsurv

ROOT = Path(__file__).parents[1]
PACKAGE = Path(fidsurv.__file__).parent
WITH_EXAMPLES = sorted(path for path in PACKAGE.rglob("*.py") if ">>> " in path.read_text("utf-8"))
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
STALE = "If the change is meant, run python docs/outputs.py"


def assert_same_output(shown, made):
    """Words must agree, and numbers to 2% and a last digit: another machine's rounding can change seeded draws."""
    assert re.sub(NUMBER, " # ", shown).split() == re.sub(NUMBER, " # ", made).split(), STALE
    for old, new in zip(re.findall(NUMBER, shown), re.findall(NUMBER, made), strict=True):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent if "." in old else 0
        assert abs(float(old) - float(new)) <= 0.02 * abs(float(old)) + 1.01 * last_digit, (old, new, STALE)


@pytest.mark.parametrize(
    "made", ["low 11 0.87 (0.36 to 1.97)", "low 12 0.87 (0.36 to 2.07)", "low 11 0.87 (0.36 to ∞)"]
)
def test_a_stale_output_is_noticed(made):
    shown = "low 11 0.87 (0.36 to 2.07)"
    assert_same_output(shown, "low  11 0.88 (0.35 to 2.11)")
    with pytest.raises(AssertionError):
        assert_same_output(shown, made)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_show_what_their_examples_give(page, tmp_path):
    assert_same_output(page.read_text("utf-8"), run_page(page, tmp_path))
    for name in set(shown_figures(page)) & {path.name for path in tmp_path.iterdir()}:
        with Image.open(ROOT / "docs" / "figures" / name) as shown, Image.open(tmp_path / name) as made:
            assert_same_output(shown.text.get("Description", ""), made.text["Description"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def cell_text(cell):
    """Return what a cell shows, but for warnings: they name paths, and differ with the install."""
    outputs = [output for output in cell.get("outputs", []) if output.get("name") != "stderr"]
    return "\n".join(output.get("text") or output["data"]["text/plain"] for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_show_what_their_cells_give(path):
    stored = nbformat.read(path, as_version=4)
    for shown, made in zip(stored.cells, run_notebook(path).cells, strict=True):
        assert_same_output(cell_text(shown), cell_text(made))
    outputs = [output for cell in stored.cells for output in cell.get("outputs", [])]
    images = [output["data"] for output in outputs if "image/png" in output.get("data", {})]
    assert images and not any(image["text/plain"].startswith("<Figure") for image in images)
    assert not any(output.get("name") == "stderr" for output in outputs)


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_docstring_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    # With no globals, an example must import what it uses, as a reader's copy must.
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcome = doctest.testmod(importlib.import_module(name), globs={"__name__": name}, optionflags=flags)
    plt.close("all")
    assert outcome.attempted and not outcome.failed


def test_the_demo_prints_both_answers():
    printed = subprocess.run(
        [sys.executable, "-m", "fidsurv"], capture_output=True, text=True, check=True, cwd=ROOT
    ).stdout
    assert all(text in printed for text in ("PHReg", "simulated", "rebuilt", "Separation", "Efficacy"))
    assert "Efficacy 79.0%, one-sided 95% limit -9.6%, one-sided p 0.0566" in printed and " 0.000\n" not in printed


def test_every_public_name_has_a_docstring_for_the_reference():
    public = [getattr(module, name) for module in (fidsurv, fidsurv.datasets) for name in module.__all__]
    for cls in filter(inspect.isclass, list(public)):
        public += [member for name, member in inspect.getmembers(cls) if not name.startswith("_")]
    described = [item for item in public if callable(item) or isinstance(item, property)]
    assert len(described) > 100
    assert [item for item in described if not inspect.getdoc(item)] == []


def test_imports_run_down_the_map():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs" / "code-map.md").read_text("utf-8"), re.MULTILINE)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    depth |= dict.fromkeys(["typing", "_types", "_exceptions", "_version"], len(rows))
    for path in (ROOT / "fidsurv").rglob("[!_]*.py"):
        check_imports(path, depth)
    for path in (ROOT / "fidsurv").glob("_[!_]*.py"):
        check_imports(path, depth)


def check_imports(path, depth):
    own = path.relative_to(ROOT / "fidsurv").parts[0].removesuffix(".py")
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fidsurv"):
            assert depth[node.module.split(".")[1]] >= depth[own], (path, node.module)
        if isinstance(node, ast.Import) and depth[own] >= depth["_survival"]:
            assert node.names[0].name != "pandas", path


def test_importing_loads_nothing_optional():
    code = "import sys, fidsurv; print({'matplotlib', 'joblib', 'tqdm', 'arviz', 'dask'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT).stdout.strip() == "set()"
    )
