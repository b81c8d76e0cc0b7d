"""The summary table, in which users' text stays text."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from fidsurv._inference.fit import Fit
from fidsurv._inputs.analysis import Analysis
from fidsurv._results.notes import notes

_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}"}
)
_P_COLUMNS = ("p", "P>|t|")


def _number(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


class FiducialSummary(summary2.Summary):
    """A statsmodels Summary whose `tables` hold numbers. They are formatted and escaped when it is shown."""

    def __init__(self, p_floor: float) -> None:
        super().__init__()
        self._p_floor = p_floor

    def _p_value(self, p: float) -> str:
        if not p <= self._p_floor * (1 + 1e-9):
            return f"{p:.4f}" if not p < 1e-4 else f"{p:.1e}"
        digits = max(4, -int(np.floor(np.log10(self._p_floor))))
        return f"<{np.ceil(self._p_floor * 10**digits) / 10**digits:.{digits}f}"

    def _shown(self, escape: Callable[[str], str]) -> summary2.Summary:
        shown = summary2.Summary()
        for table, settings in zip(self.tables, self.settings, strict=True):
            cells = {
                escape(str(name)): [escape(self._p_value(v) if name in _P_COLUMNS else _number(v)) for v in column]
                for name, column in table.items()
            }
            shown.add_df(pd.DataFrame(cells, index=[escape(str(label)) for label in table.index]), **settings)
        shown.title, shown.extra_txt = escape(self.title or ""), list(map(escape, self.extra_txt))
        return shown

    def as_text(self) -> str:
        """Return plain text."""
        return str(self._shown(str).as_text())

    def as_html(self) -> str:
        """Return HTML. The classes keep a notebook from reading dollar signs as mathematics."""
        shown = self._shown(lambda text: html.escape(text, quote=False))
        title = f"<p><strong>{shown.title}</strong></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{title}\n{shown.as_html()}\n</div>'

    def as_latex(self, label: str = "") -> str:
        """Return a LaTeX table, which needs the booktabs package."""
        shown = self._shown(lambda text: text.translate(_LATEX))
        lines = [r"\begin{table}", rf"\caption{{{shown.title}}}", rf"\label{{{label}}}"]
        for table, settings in zip(shown.tables, shown.settings, strict=True):
            headers, stubs = (
                list(axis) if settings[key] else None
                for axis, key in ((table.columns, "header"), (table.index, "index"))
            )
            # The text is escaped already; statsmodels would do it again, and only in part.
            lines.append(
                SimpleTable(table.to_numpy(), headers, stubs).as_latex_tabular(
                    replacements={}, data_aligns=settings["align"]
                )
            )
        return "\n".join([*lines, " \\newline\n".join(shown.extra_txt), r"\end{table}"])

    def _repr_latex_(self) -> None:
        """Offer notebooks HTML alone: they would typeset a LaTeX table as mathematics."""


def build_summary(
    analysis: Analysis,
    fit: Fit,
    table: pd.DataFrame,
    p_floor: float,
    alpha: float,
    yname: str | None,
    title: str | None,
) -> FiducialSummary:
    """Lay out a tidy table as PHReg lays out its own. A column "t" is kept, for scripts that read PHReg's."""
    spec, counts, scale = analysis.spec, analysis.counts, analysis.model.scale
    facts = {
        "Model:": scale.model,
        "Dependent variable:": (yname or spec.response) + (f" ({spec.time_unit})" if spec.time_unit else ""),
        "Ties:": spec.ties.capitalize(),
        "Interval:": fit.interval,
        "Sampler:": fit.law.report.method
        + (", SCS" if fit.law.report.scs_first else ", local" if analysis.model.local else ""),
        "Sample size:": str(counts.rows),
        "Num. events:": str(counts.events),
        "Rows dropped:": str(counts.dropped),
        "Draws:": str(len(fit.law.draws.finite)),
        "Effective size:": f"{np.nanmin(fit.law.diagnostics[:, :2]):.0f}",
    }
    if "strata" in spec.given:
        facts["Num strata:"] = str(counts.strata)
    limits: Sequence[str] = ("hr_lower", "hr_upper") if scale.ratio else ("lower", "upper")
    digits = max(3, len(f"{alpha / 2:.10f}".rstrip("0")) - 2)
    labels = {
        "coef": scale.coefficient,
        "se": f"{scale.coefficient} SE",
        "hr": "HR",
        "t": "t",
        "p": "P>|t|" if "t" in table else "p",
    }
    labels |= dict(zip(limits, (f"[{alpha / 2:.{digits}f}", f"{1 - alpha / 2:.{digits}f}]"), strict=True))
    summary = FiducialSummary(p_floor)
    summary.add_dict(facts, align="l")
    summary.add_df(table[[name for name in labels if name in table]].rename(columns=labels))
    summary.add_title(title or "Results: PHRegFiducial")
    for note in notes(analysis, fit):
        summary.add_text(note)
    return summary
