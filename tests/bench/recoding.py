#!/usr/bin/env python3
"""Measures a change of layout against writing the same data. Needs root."""

from collections.abc import Iterator
from pathlib import Path

from rig import Cluster, Row, run_parts, verify, write_file
from workloads import timed

MEBIBYTES = 4096


def recoding(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        written = write_file(cluster.mount("a") / "file", MEBIBYTES)
        for width in "5", "6":
            cluster.admin("cluster", "layout", "--width", width, "--yes")
            seconds = timed(lambda: cluster.await_health(600))
            yield f"Coding 4 GiB anew for N={width}", f"{MEBIBYTES / seconds:.0f} MiB/s, {written / seconds:.2f} of the write rate"
        verify(cluster.mount("b") / "file", MEBIBYTES)


if __name__ == "__main__":
    run_parts(__doc__, {"recoding": recoding})
