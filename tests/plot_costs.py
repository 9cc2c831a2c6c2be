#!/usr/bin/env python3
"""Rewrites docs/costs.svg and the tables of docs/algorithms.md from reports of `casfs bench costs --json`."""
import argparse
import json
import re
from pathlib import Path
from typing import Any

Report = dict[str, Any]
DOCS = Path(__file__).resolve().parent.parent / "docs"
COSTS = ("write", "read", "stored")
MODES = (("shortcuts_off", "#9db7d5"), ("shortcuts_on", "#1f5fa8"))
PANEL_WIDTH, PANEL_HEIGHT, BAR_SPAN = 290, 215, 185


def title(report: Report) -> str:
    return f"N = {report['width']}, f = {report['tolerate']}"


def table(report: Report) -> str:
    lines = [f"**{title(report)}**", "", "| | | paper | payload | total | payload with shortcuts | total with shortcuts |", "|---|---|--:|--:|--:|--:|--:|"]
    for row in report["algorithms"]:
        columns = [row["paper"], *(row[mode][part] for mode, _ in MODES for part in ("payload", "total"))]
        for cost in COSTS:
            name = row["algorithm"].upper() if cost == "write" else ""
            label = "stored for each version" if cost == "stored" and row["stored_per_version"] else cost
            lines.append(f"| {name} | {label} | " + " | ".join(f"{column[cost]:.2f}" for column in columns) + " |")
    return "\n".join(lines)


def panel(report: Report, cost: str, left: int, top: int) -> str:
    scale = BAR_SPAN / max(row[mode]["total"][each] for row in report["algorithms"] for mode, _ in MODES for each in COSTS)
    shapes = [f'<text x="58" y="14" font-weight="bold">{cost}, {title(report)}</text>']
    for index, row in enumerate(report["algorithms"]):
        y = 26 + 36 * index
        star = "*" if cost == "stored" and row["stored_per_version"] else ""
        shapes.append(f'<text x="52" y="{y + 18}" text-anchor="end">{row["algorithm"].upper()}{star}</text>')
        for offset, (mode, colour) in zip((0, 14), MODES, strict=True):
            value = row[mode]["total"][cost]
            shapes.append(f'<rect x="58" y="{y + offset}" width="{value * scale:.1f}" height="13" fill="{colour}"/>')
            shapes.append(f'<text x="{63 + value * scale:.1f}" y="{y + offset + 11}">{value:.2f}</text>')
        shapes.append(f'<rect x="{57 + row["paper"][cost] * scale:.1f}" y="{y - 2}" width="2" height="16"/>')
    return f'<g transform="translate({left} {top})">\n' + "\n".join(shapes) + "\n</g>"


def plot(reports: list[Report]) -> str:
    width, height = 20 + 3 * PANEL_WIDTH, 40 + len(reports) * PANEL_HEIGHT
    legend = "Total bytes per byte of value. Light: shortcuts off. Dark: shortcuts on. Black tick: the paper's formula. *For each version."
    panels = [panel(report, cost, 10 + x * PANEL_WIDTH, 36 + y * PANEL_HEIGHT) for y, report in enumerate(reports) for x, cost in enumerate(COSTS)]
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">',
        f'<rect width="{width}" height="{height}" fill="white"/>', f'<text x="16" y="20">{legend}</text>', *panels, "</svg>\n",
    ])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", type=Path, nargs="+")
    reports = [json.loads(path.read_text()) for path in parser.parse_args().reports]
    (DOCS / "costs.svg").write_text(plot(reports))
    page, tables = DOCS / "algorithms.md", "\n\n".join(map(table, reports))
    page.write_text(re.sub(r"(?s)(<!-- costs -->\n).*(<!-- /costs -->)", lambda match: f"{match[1]}{tables}\n{match[2]}", page.read_text()))


main()
