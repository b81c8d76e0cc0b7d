import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from samples import cohort, fit, tiny, tiny_separated

from fidsurv import datasets
from fidsurv._results.report.digits import p_text


def notes(results):
    return " ".join(results.summary().extra_txt)


@pytest.mark.parametrize(
    "p,is_bound,text",
    [(0.4247, False, "0.42"), (0.0496, False, "0.0496"), (0.00042, False, "0.00042"), (1.9e-6, False, "1.9e-06")]
    + [(0.000488, True, "<0.0005"), (2e-300, True, "<2e-300"), (0.049996, False, "0.049996"), (1, False, "1.0")],
)
def test_p_values_as_text(p, is_bound, text):
    assert p_text(p, is_bound) == text


def test_digits_suit_the_interval(data):
    def printed(unit):
        text = fit("time ~ x", data.assign(x=data["z"] * unit)).summary().as_text()
        return next(line for line in text.splitlines() if line.startswith("x ")).split()[1:]

    table = fit("time ~ z", data).summary_frame().iloc[0]
    assert printed(1)[0] == f"{table['coef']:.2f}" and printed(1)[-1] == f"{table['hr_upper']:.2f}"
    assert (
        printed(1000)[0] == f"{table['coef'] / 1000:.5f}" and printed(1000)[-1] == f"{table['hr_upper'] ** 0.001:.5f}"
    )


def test_the_size_of_the_error_is_stated():
    exact = fit("time ~ treated", datasets.load_malawi(), "event")
    assert "No random number enters the figures" in notes(exact) and not exact.monte_carlo_error().to_numpy().any()
    results = fit("time ~ a + z", tiny(), n_draws=400, interval="mid")
    limits, errors = results.conf_int(), results.monte_carlo_error()
    assert f"at most {(errors[['lower', 'upper']].T / (limits[1] - limits[0])).max(axis=None):.1%} of" in notes(results)
    assert "z is within three" in " ".join(results.summary(alpha=results.pvalues["z"] + 0.001).extra_txt)
    assert not {"kkt", "paper"} & set(fit("time ~ arm + z", cohort(150)).summary().as_text().replace("'", " ").split())


def test_a_bound_is_marked():
    results = fit("time ~ arm + np.exp(z)", cohort(400), link="linear", n_draws=100)
    assert results.pvalue_is_bound.tolist() == (results.draws.apply(np.sign).nunique() == 1).tolist() != [False] * 2
    assert " <0.02 " in results.summary().as_text()


def test_separation_has_one_note_and_explains_a_surprise():
    data = pd.DataFrame({"time": [1, 2] + [3] * 42, "status": [1, 1] + [0] * 42, "arm": list("a" * 40 + "bbcc")})
    said = notes(fit("time ~ arm", data, n_draws=2000))
    assert said.count("Separation") == 1 and "no lower limit on arm[T.b], arm[T.c]" in said
    assert "arm[T.b], arm[T.c] points away" in said and "points away" not in notes(fit("time ~ a", tiny_separated()))


def test_latex_is_one_table(data, tmp_path):
    data["site"] = data["site"].map({"A": "$x$", "B": "[*] <b>", "C": "a_b & 5% \\"})
    latex = fit("time ~ site + z", data).summary(title="50% #1").as_latex("fit")
    assert latex.count(r"\begin{tabular}") == latex.count(r"\begin{table}") == 1 and "Num. events: " in latex
    assert {line.replace(r"\&", "").count("&") for line in latex.splitlines() if line.endswith(r" \\")} == {6}
    if shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}")
        subprocess.run(
            ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True, timeout=60
        )
