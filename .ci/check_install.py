"""Check an installed fidsurv: its extensions, the README's example and the demo.

Usage: python .ci/check_install.py compiled|numpy
"""

import importlib
import io
import re
import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path

import fidsurv

README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
NUMBER = r"\d+\.?\d*"


def first_block(language: str) -> str:
    """Return the README's first block of code in a language."""
    return re.findall(rf"^```{language}\n(.*?)^```", README, re.DOTALL | re.MULTILINE)[0]


def check_extensions(expected: str) -> None:
    """Fail unless all are built, or none: they are optional, so pip says nothing when one fails to build."""
    package = Path(fidsurv.__file__).parent
    sources = list(package.rglob("*.pyx"))
    assert sources, f"No Cython source in {package}."
    for source in sources:
        name = ".".join(source.relative_to(package.parent).with_suffix("").parts)
        try:
            importlib.import_module(name)
        except ModuleNotFoundError:
            assert expected == "numpy", f"{name} was not built."
        else:
            assert expected == "compiled", f"{name} was built."


def check_example() -> None:
    """Fail unless the README's example prints the README's table, to the Monte Carlo error of its estimates."""
    with redirect_stdout(io.StringIO()) as stream:
        exec(first_block("python"), {})
    printed = stream.getvalue()
    shown = first_block("text")
    print(printed)
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split()
    for ours, theirs in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        assert abs(float(ours) - float(theirs)) <= 0.011 + 0.03 * float(theirs), (ours, theirs)


if __name__ == "__main__":
    print(f"fidsurv {fidsurv.__version__} in {Path(fidsurv.__file__).parent}, on Python {sys.version}")
    check_extensions(sys.argv[1])
    check_example()
    runpy.run_module("fidsurv", run_name="__main__")
