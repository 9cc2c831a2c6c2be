#!/usr/bin/env python3
"""Measures what it costs to take a snapshot, to clone, and to work under snapshots and quotas. Needs root."""

import itertools
import os
import random
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import workloads
from rig import MIB, Cluster, Load, Row, Steps, chunk, run_parts, verify, write_file
from scale import FILES, FILES_PER_FOLDER, PAGE, create
from workloads import TITLES, timed

SNAPSHOTS = 100
COPY_MIB = 10 << 10
BLOCK = 64 << 10
RUNS = 3


def churn(folder: Path) -> Steps:
    """Creates, overwrites and removes files, and never syncs. Each step is one file."""
    folder.mkdir()
    for number in itertools.count():
        (folder / str(number % 500)).write_bytes(chunk(number)[: 1000 if number % 20 else MIB])
        (folder / str((number + 250) % 500)).unlink(missing_ok=True)
        yield


def taking(binary: Path) -> Iterator[Row]:
    with Cluster(binary, limit=3600) as cluster:
        mounts, made = [cluster.mount(name) for name in "ab"], 0
        for files in FILES // 10, FILES:
            create(mounts[0], [f"d{number // FILES_PER_FOLDER}/{number}" for number in range(made, files)])
            made, seconds = files, []
            loads = [Load(churn(mount / f"{mount.name}{files}")) for mount in mounts]
            for number in range(10):
                time.sleep(1)
                seconds.append(timed(lambda name=f"{files}-{number}": cluster.admin("snapshot", "create", name)))
            stall = max(load.stop().longest for load in loads)
            yield (
                f"A snapshot of {files:,} files, beside two busy mounts",
                f"{statistics.median(seconds):.2f} s, at most {max(seconds):.2f} s; their slowest call {stall:.2f} s",
            )
            seconds = [timed(lambda old=f"{files}-8", new=f"{files}-9": cluster.admin("snapshot", "diff", old, new)) for _ in range(2)]
            yield "`diff` of the last two", f"{seconds[1]:.2f} s; the first time {seconds[0]:.2f} s"


def copying(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        a, b = (cluster.mount(name) for name in "ab")
        written = write_file(a / "file", COPY_MIB)
        copied = timed(lambda: subprocess.run("cp file copy && sync copy", shell=True, cwd=b, check=True))
        verify(a / "copy", COPY_MIB)
        yield f"`cp` and `sync` of {COPY_MIB >> 10} GiB", f"{copied:.2f} s; writing it took {written:.0f} s"


def overwrite_each_block(path: Path, blocks: int) -> float:
    with open(path, "r+b", buffering=0) as file:
        start = time.monotonic()
        for block in random.Random(1).sample(range(blocks), blocks):
            os.pwrite(file.fileno(), chunk(block)[:PAGE], block * BLOCK)
            os.fsync(file.fileno())
        return time.monotonic() - start


def overwriting(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        path, mebibytes, ratios = cluster.mount("a", "cache=1M") / "file", 128, []
        for run in range(RUNS):
            path.unlink(missing_ok=True)
            write_file(path, mebibytes)
            own = overwrite_each_block(path, mebibytes * MIB // BLOCK)
            cluster.admin("snapshot", "create", str(run))
            ratios.append(own / overwrite_each_block(path, mebibytes * MIB // BLOCK))
        yield "The first synced overwrite of a shared block, to that of another", f"{statistics.median(ratios):.2f}"


def rates_with(binary: Path, snapshots: int, is_busy: bool = False) -> dict[str, float]:
    """A busy cluster also has a quota, and takes ten more snapshots while the workloads run."""
    with Cluster(binary) as cluster:
        a, b = (cluster.mount(name) for name in "ab")
        for number in range(SNAPSHOTS):
            create(a, [f"old/{number}-{file}" for file in range(20)])
            if number < snapshots:
                cluster.admin("snapshot", "create", str(number))

        def take_more() -> Steps:
            for number in range(snapshots, snapshots + 10 * is_busy):
                cluster.admin("snapshot", "create", str(number))
                yield

        if is_busy:
            cluster.admin("quota", "set", "/", "--size", "1TiB")
        taker = Load(take_more(), period=5)
        rates = workloads.run(a, b, workloads.Sizes())
        taker.stop()
        return rates


def shares(sides: dict[str, Callable[[], dict[str, float]]]) -> Iterator[Row]:
    """Runs the sides in turn, and gives each workload's median rate as a share of that on the first side."""
    runs = [{side: measure() for side, measure in sides.items()} for _ in range(RUNS)]
    for workload, title in TITLES.items():
        plain, *others = (statistics.median(run[side][workload] for run in runs) for side in sides)
        yield title, "; ".join(f"{rate / plain:.2f} {side}" for rate, side in zip(others, list(sides)[1:], strict=True))


def working(binary: Path) -> Iterator[Row]:
    """`CASFS_BASELINE` may name another build to compare with, such as one from before there were snapshots."""
    sides = {"plain": partial(rates_with, binary, 0), f"with {SNAPSHOTS} snapshots": partial(rates_with, binary, SNAPSHOTS)}
    if baseline := os.environ.get("CASFS_BASELINE"):
        sides["with the other build"] = partial(rates_with, Path(baseline).resolve(), 0)
    return shares(sides)


def busy(binary: Path) -> Iterator[Row]:
    return shares({"plain": partial(rates_with, binary, 0), "with a quota, while snapshots are taken": partial(rates_with, binary, SNAPSHOTS, True)})


if __name__ == "__main__":
    run_parts(__doc__, {"taking": taking, "copying": copying, "overwriting": overwriting, "working": working, "busy": busy})
