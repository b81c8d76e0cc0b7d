"""A table of text whose labels stay text in HTML, LaTeX and Excel."""

from __future__ import annotations

import unicodedata
from typing import Any

import pandas as pd

_GREEK = {chr(code): unicodedata.name(chr(code)).split()[-1].lower() for code in range(ord("α"), ord("ω") + 1)}
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    # After a line's end, a bracket or a star would be read as part of that command.
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
    # What pdflatex does not know by itself.
    | {"∞": r"$\infty$", "≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "≠": r"$\ne$", "≈": r"$\approx$"}
    | {letter: f"$\\{name}$" for letter, name in _GREEK.items()}
    | {"λ": r"$\lambda$", "ο": "o", "Δ": r"$\Delta$"}
)


def latex_text(text: object) -> str:
    """Return text that LaTeX prints as it is written."""
    return str(text).translate(_LATEX)


class PaperTable(pd.DataFrame):
    """A DataFrame of text. Its `to_latex` and `to_excel` take pandas' arguments, and keep every label as text."""

    @property
    def _constructor(self) -> type[PaperTable]:
        return PaperTable

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """Write a tabular for the booktabs package. With ``escape=False``, the labels are taken to be LaTeX."""
        table = pd.DataFrame(self)
        if options.pop("escape", True) is not False:
            table = table.map(latex_text).rename(index=latex_text, columns=latex_text)
        return table.to_latex(buf, **{"escape": False, "multirow": False} | options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """Write a sheet in which a label that starts with = is text, not a formula."""
        if not isinstance(excel_writer, pd.ExcelWriter):
            own = {
                name: options.pop(name) for name in ("engine", "storage_options", "engine_kwargs") if name in options
            }
            with pd.ExcelWriter(excel_writer, **own) as writer:
                return self.to_excel(writer, sheet_name, **options)
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(sheet_name) or excel_writer.book.add_worksheet(sheet_name)
            sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
        super().to_excel(excel_writer, sheet_name=sheet_name, **options)
        if excel_writer.engine == "openpyxl":
            texts = {text for part in (self, *(axis.to_frame() for axis in self.axes)) for text in part.to_numpy().flat}
            for row in excel_writer.sheets[sheet_name].iter_rows():
                for cell in row:
                    if cell.data_type in "fe" and cell.value in texts:
                        cell.data_type, cell.quotePrefix = "s", True

    def __repr__(self) -> str:
        return str(self.to_string())

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading dollar signs as mathematics.
        return str(self.to_html(border=0, classes="tex2jax_ignore mathjax_ignore"))
