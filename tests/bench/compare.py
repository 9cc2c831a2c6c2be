#!/usr/bin/env python3
"""Runs the workloads on casfs and on other filesystems in turn, and prints the medians as a table. Needs root.

Run `tests/bench/peer install` first. It exits with 1 where a ratio to the best of the others misses the target that
the project has set itself.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
from pathlib import Path

from workloads import TITLES

HERE = Path(__file__).resolve().parent
NAMES = {"casfs": "casfs", "gluster": "GlusterFS", "ceph": "CephFS", "moosefs": "MooseFS", "juicefs": "JuiceFS", "seaweedfs": "SeaweedFS"}
COLOURS = dict(zip(NAMES, ("#1f5fa8", "#d9822b", "#b5413c", "#8a8a8a", "#adadad", "#cfcfcf"), strict=True))
TARGETS = dict(zip(TITLES, (1.25, 1, 1.75, 0.75, 4, 1.25, 2, 1.75, 1.25, 1.25, 0.9, 0.9, 1, 0.5, 1.25, 2, 2, 2, 1, 1.25), strict=True))
COLUMNS, PANEL_WIDTH, BAR_SPAN, BAR_PITCH = 4, 280, 140, 16
Medians = dict[str, dict[str, float]]


def measure(names: list[str], runs: int) -> Medians:
    results: dict[str, list[dict[str, float]]] = {name: [] for name in names}
    for run in range(runs):
        for name in names:
            out = subprocess.check_output([HERE / "peer", name, HERE / "workloads.py"], text=True).splitlines()[-1]
            print(f"run {run + 1} of {runs}, {name}: {out}", file=sys.stderr)
            results[name].append(json.loads(out))
    return {workload: {name: statistics.median(run[workload] for run in results[name]) for name in names} for workload in TITLES}


def ratio(rates: dict[str, float]) -> float:
    best = max(rate for name, rate in rates.items() if name != "casfs")
    return rates["casfs"] / best if best else math.inf


def table(medians: Medians, names: list[str]) -> str:
    rows = [["", *(NAMES[name] for name in names), "to the best", "our target"], ["---"] + ["--:"] * (len(names) + 2)]
    for workload, rates in medians.items():
        ratios = ratio(rates), TARGETS[workload]
        rows.append([TITLES[workload], *(f"{rate:.0f}" if rate else "wrong" for rate in rates.values()), *(f"{each:.2f}" for each in ratios)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def chart(medians: Medians, names: list[str]) -> str:
    height = 36 + BAR_PITCH * len(names)
    size = f'width="{COLUMNS * PANEL_WIDTH}" height="{math.ceil(len(medians) / COLUMNS) * height + 8}"'
    shapes = [f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">', f'<rect {size} fill="white"/>']
    for index, (workload, rates) in enumerate(medians.items()):
        left, top = 85 + index % COLUMNS * PANEL_WIDTH, 20 + index // COLUMNS * height
        shapes.append(f'<text x="{left}" y="{top}" font-weight="bold">{TITLES[workload]}</text>')
        for row, (name, rate) in enumerate(rates.items()):
            y, width = top + 8 + row * BAR_PITCH, BAR_SPAN * rate / max(rates.values())
            shapes.append(
                f'<text x="{left - 5}" y="{y + 11}" text-anchor="end">{NAMES[name]}</text>'
                f'<rect x="{left}" y="{y}" width="{width:.1f}" height="13" fill="{COLOURS[name]}"/>'
                f'<text x="{left + width + 4:.1f}" y="{y + 11}">{round(rate, None if rate >= 10 else 1) or "wrong"}</text>'
            )
    return "\n".join([*shapes, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--peer", choices=list(NAMES)[1:], action="append", help="compare with just this one; may be repeated")
    parser.add_argument("--chart", type=Path, metavar="SVG", help="also draw the medians into this file")
    arguments = parser.parse_args()
    names = [name for name in NAMES if name == "casfs" or name in (arguments.peer or NAMES)]
    if arguments.runs < 1:
        parser.error("this needs at least one run")
    medians = measure(names, arguments.runs)
    print(table(medians, names))
    if arguments.chart:
        arguments.chart.write_text(chart(medians, names))
    if short := [TITLES[workload] for workload, rates in medians.items() if ratio(rates) < TARGETS[workload]]:
        sys.exit(f"below the target: {'; '.join(short)}")


if __name__ == "__main__":
    main()
