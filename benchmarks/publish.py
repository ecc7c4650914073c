"""Write measured rows into the docs, and copy the headline figures into the README.

A table's place on a page is the comment ``<!-- NAME -->``.
"""

import re
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).parents[1]
BENCHMARKS = ROOT / "docs" / "benchmarks.md"
REPRODUCTIONS = ROOT / "docs" / "reproductions.md"
FIGURES = ROOT / "docs" / "figures"
README = ROOT / "README.md"

Table = list[dict[str, str]]
# The README's best cases: the table, the start of the row's label there, and the README's label.
BEST_CASES = [
    ("nmf", "Geometric mean", "NMF, mean of seven data sets"),
    (
        "nmf_counts",
        "Kullback-Leibler, geometric",
        "Kullback-Leibler NMF, 7 data sets (2 estimated)",
    ),
    ("nnls", "Uniform, 2,800", "NNLS, uniform 2,800 x 2,000"),
    ("nnls", "50,000 targets", "NNLS, 50,000 targets"),
    ("qp", "Dense, 4,000", "Dense QP, 4,000 variables, 10 equalities"),
]


def format_line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def format_table(table: Table) -> str:
    lines = [format_line(table[0]), "|---" * len(table[0]) + "|"]
    return "\n".join(lines + [format_line(row.values()) for row in table])


def _find(page: str, name: str) -> re.Match:
    found = re.search(rf"<!-- {name} -->\n(?:\n((?:\|.*\n)+))?", page)
    if found is None:
        raise ValueError(f"The page has no comment <!-- {name} -->.")
    return found


def read_table(path: Path, name: str) -> Table:
    text = _find(path.read_text(), name)[1] or ""
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return [dict(zip(lines[0], cells, strict=True)) for cells in lines[2:]]


def write_table(path: Path, name: str, table: Table) -> None:
    page = path.read_text()
    start, end = _find(page, name).span()
    path.write_text(f"{page[:start]}<!-- {name} -->\n\n{format_table(table)}\n{page[end:]}")


def _update_readme() -> None:
    best = []
    for name, start, label in BEST_CASES:
        for row in read_table(BENCHMARKS, name):
            if row["Workload"].startswith(start):
                speedup = row["Speed-up"]
                if "To the same loss" in row:
                    speedup += f" ({row['To the same loss']} to the same loss)"
                peer = row.get("Peer", "scikit-learn")
                best.append({"Best cases": label, "Peer": peer, "Speed-up": speedup})
    shown = "Problems", "Peer", "Typical", "Worst"
    maps = [{column: row[column] for column in shown} for row in read_table(BENCHMARKS, "maps")]
    for name, table in {"maps": maps, "best cases": best}.items():
        if table:
            write_table(README, name, table)


def publish(name: str, table: Table, *, whole: bool) -> None:
    """Replace a table, or unless `whole` only its rows that have these labels."""
    kept = [] if whole else read_table(BENCHMARKS, name)
    by_label = {next(iter(row.values())): row for row in kept + table}
    write_table(BENCHMARKS, name, list(by_label.values()))
    _update_readme()
