"""The manual runs, covers every public name, and describes the code as it is."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import fidsurv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    plt.close("all")
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    # The only shell commands are the README's two, which .ci/run runs.
    assert len(blocks(page, "sh")) == 2 * (page.name == "README.md")


def test_the_readme_shows_real_output(capsys):
    exec(blocks(PAGES[0], "python")[0], {})
    shown, printed = blocks(PAGES[0], "text")[0], capsys.readouterr().out
    # The last digits of a seeded run can differ between machines.
    assert re.findall(r"[A-Za-z]+", shown) == re.findall(r"[A-Za-z]+", printed)
    numbers = [[float(number) for number in re.findall(r"\d+\.?\d*", text)] for text in (shown, printed)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.15, abs=0.02) and len(numbers[0]) > 30


@pytest.mark.parametrize("path", sorted((ROOT / "docs" / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path):
    notebook = nbclient.execute(nbformat.read(path, as_version=4))
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_the_demo_prints_both_answers():
    printed = subprocess.run(
        [sys.executable, "-m", "fidsurv"], capture_output=True, text=True, check=True, cwd=ROOT
    ).stdout
    assert all(text in printed for text in ("PHReg", "simulated", "rebuilt", "Separation", "Efficacy"))
    assert "Efficacy 79.0%, one-sided 95% limit -9.6%, one-sided p 0.0566" in printed and " 0.000\n" not in printed


def test_the_reference_covers_every_public_name():
    classes = [
        fidsurv.PHRegFiducial,
        fidsurv.FiducialResults,
        fidsurv.Contrast,
        fidsurv.SubgroupResults,
        fidsurv.PooledResults,
    ]
    members = {name for cls in classes for base in cls.__mro__ if "fidsurv" in base.__module__ for name in vars(base)}
    public = {*fidsurv.__all__, *fidsurv.datasets.__all__, *(name for name in members if not name.startswith("_"))}
    assert public <= set(
        re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", (ROOT / "docs" / "api.md").read_text("utf-8"))))
    )


def test_imports_run_down_the_map():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs" / "code-map.md").read_text("utf-8"), re.MULTILINE)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    depth |= dict.fromkeys(["_types", "_exceptions", "_version"], len(rows))
    for path in (ROOT / "fidsurv").rglob("[!_]*.py"):
        check_imports(path, depth)
    for path in (ROOT / "fidsurv").glob("_[!_]*.py"):
        check_imports(path, depth)


def check_imports(path, depth):
    own = path.relative_to(ROOT / "fidsurv").parts[0].removesuffix(".py")
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fidsurv"):
            assert depth[node.module.split(".")[1]] >= depth[own], (path, node.module)
        if isinstance(node, ast.Import) and depth[own] >= depth["_inference"]:
            assert node.names[0].name != "pandas", path


def test_importing_loads_nothing_optional():
    code = "import sys, fidsurv; print({'matplotlib', 'joblib', 'tqdm', 'arviz', 'dask'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT).stdout.strip() == "set()"
    )
