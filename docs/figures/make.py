"""Draw the figures of docs/reporting.md by running its examples, and the forest plot of the README."""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import fidsurv

HERE = Path(__file__).resolve().parent
blocks = re.findall(r"^```python\n(.*?)^```", (HERE.parent / "reporting.md").read_text("utf-8"), re.DOTALL | re.M)
with TemporaryDirectory() as folder, chdir(folder):
    exec("\n".join(blocks), {})
    for figure in Path().glob("*.png"):
        shutil.copy(figure, HERE)

results = fidsurv.phreg_fiducial("time ~ dose + site", fidsurv.datasets.load_dose_trial(), status="event")
results.plot_forest().figure.savefig(HERE / "forest.png", dpi=150)
