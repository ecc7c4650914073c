"""Run benchmarks and print them as Markdown tables."""

import argparse
import dataclasses
import importlib
import json
from pathlib import Path

from benchmarks import harness
from benchmarks.harness import HEADER, MissingDataError, Row, format_row

GROUPS = ("nmf", "nmf_variants", "nnls", "qp", "multiplicative", "imaging", "scaling_out")


def run_group(group: str, names: list[str], repeats: int) -> list[Row]:
    module = importlib.import_module(f"benchmarks.{group}")
    print(f"\n## {group}\n\n{HEADER}")
    rows: list[Row] = []
    for name in names or module.WORKLOADS:
        try:
            measured = module.WORKLOADS[name](repeats)
        except MissingDataError as error:
            print(f"| {name} | skipped: {error} |")
            continue
        rows += measured
        print("\n".join(map(format_row, measured)), flush=True)
    if rows and not names and hasattr(module, "summarise"):
        summary = module.summarise(rows)
        rows += summary
        print("\n".join(map(format_row, summary)))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("group", nargs="?", choices=GROUPS, help="default: every group")
    parser.add_argument("workloads", nargs="*", help="default: all of the group's")
    parser.add_argument("--list", action="store_true", help="name the workloads and stop")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--pause", type=float, default=0, help="seconds to idle before each call")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write GROUP.json there")
    arguments = parser.parse_intermixed_args()
    harness.PAUSE_SECONDS = arguments.pause

    for group in [arguments.group] if arguments.group else GROUPS:
        known = importlib.import_module(f"benchmarks.{group}").WORKLOADS
        if unknown := sorted(set(arguments.workloads) - set(known)):
            parser.error(f"{group} has no workload {unknown[0]!r}; it has {', '.join(known)}")
        if arguments.list:
            print(f"{group}: {' '.join(known)}")
            continue
        rows = run_group(group, arguments.workloads, arguments.repeats)
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            records = [dataclasses.asdict(row) for row in rows]
            text = json.dumps(records, indent=1, default=lambda number: number.item())
            (arguments.save / f"{group}.json").write_text(text)


if __name__ == "__main__":
    main()
