"""Tables as the docs show them."""

import re


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(table):
    """Return a frame as Markdown, with the first column on the left and numbers to three figures."""
    rule = ["---"] + ["--:"] * (table.shape[1] - 1)
    rows = [list(table), rule, *([_cell(value) for value in row] for row in table.astype(object).to_numpy())]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def write_tables(page, tables):
    """Put each table between its pair of marks in a page."""
    text = page.read_text("utf-8")
    for name, table in tables.items():
        before, mark, _, after = re.fullmatch(f"(.*)(<!-- table {name} -->)(.*?)(<!-- end -->.*)", text, re.S).groups()
        text = f"{before}{mark}\n\n{markdown(table)}\n\n{after}"
    page.write_text(text, "utf-8")
