"""Put saved results into docs/benchmarks.md, and draw the README's chart.

Run ``python -m benchmarks --save FOLDER``, and then ``python -m benchmarks.publish FOLDER``.
"""

import json
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.__main__ import GROUPS
from benchmarks.harness import HEADER, Row, format_row

DOCS = Path(__file__).parents[1] / "docs"
CHARTED = {"nmf": "NMF, beside scikit-learn", "nnls": "NNLS, beside the fastest peer"}


def replace_table(page: str, group: str, rows: list[Row]) -> str:
    table = "\n".join([HEADER, *map(format_row, rows)])
    pattern = rf"(<!-- {group} -->\n)(?:\n(?:\|.*\n)+)?"
    page, count = re.subn(pattern, lambda match: f"{match[1]}\n{table}\n", page)
    if count != 1:
        raise ValueError(f"docs/benchmarks.md needs one marker for {group}")
    return page


def draw(results: dict[str, list[Row]]) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    for ax, (group, title) in zip(axes, CHARTED.items(), strict=True):
        rows = [row for row in results[group] if row.must is not None]
        rows.sort(key=lambda row: row.speedup)
        labels = [row.workload.replace("`", "") for row in rows]
        bars = ax.barh(labels, [row.speedup - 1 for row in rows], left=1, height=0.7)
        ax.bar_label(bars, [f"{row.speedup:.1f}x" for row in rows], padding=3, fontsize=9)
        ax.set(xscale="log", xlim=(0.8, 400), xlabel="times faster", title=title)
        ax.set_xticks([1, 10, 100], ["1", "10", "100"])
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "speed.png", dpi=90)


def main(folder: Path) -> None:
    results = {
        group: [Row(**record) for record in json.loads(path.read_text())]
        for group in GROUPS
        if (path := folder / f"{group}.json").exists()
    }
    page = (DOCS / "benchmarks.md").read_text()
    for group, rows in results.items():
        page = replace_table(page, group, rows)
    (DOCS / "benchmarks.md").write_text(page)
    if CHARTED.keys() <= results.keys():
        draw(results)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
