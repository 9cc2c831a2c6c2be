#!/usr/bin/env python3
"""Measures what a failure costs: stalls, the rate of a rebuild, and how soon space returns. Needs root."""

import itertools
import os
import random
import shutil
import signal
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from rig import GIB, MIB, Cluster, Load, Row, Steps, checked_reads, chunk, run_parts, verify, write_file

TRIALS = int(os.environ.get("CASFS_TRIALS", "5"))
PAGE = 4096
SMALL_CACHE = "cache=1M"
PACE_BYTES = 10 * MIB
SPACE_TIMEOUT_S = 120


def small_writes(path: Path) -> Steps:
    with open(path, "wb", buffering=0) as file:
        for turn in itertools.count():
            os.pwrite(file.fileno(), chunk(turn)[:PAGE], turn % 256 * PAGE)
            os.fsync(file.fileno())
            yield


def small_reads(path: Path) -> Steps:
    with open(path, "rb", buffering=0) as file:
        pages = os.fstat(file.fileno()).st_size // PAGE
        while True:
            index, offset = divmod(random.randrange(pages) * PAGE, MIB)
            if os.pread(file.fileno(), PAGE, index * MIB + offset) != chunk(index)[offset : offset + PAGE]:
                raise RuntimeError(f"{path} has wrong bytes in MiB {index}")
            yield


def stream(path: Path) -> Steps:
    """Its last step is an fsync, which shows a stall that write-behind has hidden."""
    with open(path, "wb", buffering=0) as file:
        try:
            for index in itertools.count():
                file.write(chunk(index))
                yield
        finally:
            os.fsync(file.fileno())


def stall_trial(binary: Path, streaming: bool, victim: str | None, how: signal.Signals) -> dict[str, float]:
    """The longest step of each load. A fresh cluster keeps one trial's repair and deletions out of the next."""
    with Cluster(binary) as cluster:
        writer = cluster.mount("writer")
        if streaming:
            loads = {"streaming write": Load(stream(writer / "stream"))}
        else:
            write_file(writer / "cold", 64)
            reader = cluster.mount("reader", SMALL_CACHE)
            loads = {
                "4 KiB write and fsync": Load(small_writes(writer / "small"), period=0.005),
                "4 KiB uncached read": Load(small_reads(reader / "cold"), period=0.005),
            }
        time.sleep(0.5 + random.random() / 2)
        node = cluster.leader() if victim == "leader" else random.choice(cluster.followers())
        for load in loads.values():
            load.longest = 0
        if victim:
            cluster.processes[node].send_signal(how)
        # A frozen node is given up on only at QUIC's idle timeout, and a mount's trust in its leases
        # ends later still; either could stall a call. A stream would fill the disk meanwhile.
        time.sleep(4 if streaming else 11)
        return {name: load.stop().longest for name, load in loads.items()}


def stalls(binary: Path) -> Iterator[Row]:
    faults = [("no fault", None, signal.SIGCONT)] + [
        (f"{victim} {verb}", victim, how)
        for victim in ("non-leader", "leader")
        for verb, how in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP))
    ]
    for streaming, (fault, victim, how) in itertools.product((False, True), faults):
        results = [stall_trial(binary, streaming, victim, how) for _ in range(TRIALS)]
        for load in results[0]:
            seconds = [result[load] for result in results]
            yield f"Longest stall: {load}, {fault}", f"worst {max(seconds):.3f} s, median {statistics.median(seconds):.3f} s"


def rebuild(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        writer, reader = cluster.mount("writer"), cluster.mount("reader", SMALL_CACHE)
        write_rate = GIB / write_file(writer / "big", 1024)
        yield "Sequential write of 1 GiB, with fsync", f"{write_rate / MIB:.0f} MiB/s"
        cluster.await_health()
        lost = cluster.node("node3")
        cluster.kill("node3")
        shutil.rmtree(cluster.folder / "c/node3")
        cluster.leader()

        period = MIB / PACE_BYTES
        reads, writes = Load(checked_reads(reader / "big", 1024), period), Load(stream(writer / "during"), period)
        start = time.monotonic()
        cluster.admin("cluster", "replace", "node3", "--with", lost["address"], "--out", "c/successor", "--yes")
        cluster.start_node("successor")
        cluster.await_health(600)
        seconds = time.monotonic() - start
        for load in (reads, writes):
            load.stop()

        successor = next(node for node in cluster.status()["nodes"] if node["address"] == lost["address"] and node["up"])
        if successor["element_bytes"] < lost["element_bytes"]:
            raise RuntimeError(f"the cluster is called healthy, but {successor} holds less than {lost} did")
        checker = cluster.mount("checker")
        verify(checker / "big", 1024)
        verify(checker / "during", writes.steps)
        # What was written meanwhile is not counted as rebuilt.
        yield "Rebuild, from `cluster replace` until healthy", f"{seconds:.1f} s"
        yield "Rebuild, file bytes", f"{GIB / seconds / MIB:.0f} MiB/s, {GIB / seconds / write_rate:.2f} of the write rate"
        own_rate = lost["element_bytes"] / seconds
        yield "Rebuild, the node's own element bytes", f"{own_rate / MIB:.0f} MiB/s, {own_rate / write_rate:.2f} of the write rate"
        for name, load in (("Reads", reads), ("Writes", writes)):
            yield f"{name} meanwhile, verified", f"{load.steps / load.seconds:.1f} MiB/s, longest stall {load.longest:.3f} s"


def watch_disk(cluster: Cluster, what: str, goal_gib: float) -> Iterator[Row]:
    """Samples disk use for two minutes, or until it is under the goal and has stopped falling."""
    start, samples = time.monotonic(), list[tuple[float, float]]()
    while not samples or samples[-1][0] < SPACE_TIMEOUT_S:
        samples.append((time.monotonic() - start, cluster.disk_bytes() / GIB))
        recent = [gib for _, gib in samples[-30:]]
        if len(recent) == 30 and recent[-1] < goal_gib and max(recent) - min(recent) < 0.002:
            break
        time.sleep(0.5)
    shown = [samples[index] for index in (0, 4, 10, 20, 40, 80, 160) if index < len(samples)]
    yield f"Disk use {what}", ", ".join(f"{gib:.2f} GiB at {seconds:.0f} s" for seconds, gib in shown)
    reached = next((f"after {seconds:.1f} s" for seconds, gib in samples if gib < goal_gib), "not reached")
    yield f"Disk use {what}: under {goal_gib} GiB", reached
    yield f"Disk use {what}: in the end", f"{samples[-1][1]:.3f} GiB at {samples[-1][0]:.0f} s"


def space(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        path = cluster.mount("writer") / "big"
        for _ in range(3):
            write_file(path, 1024)
        yield from watch_disk(cluster, "after writing 1 GiB three times", 1.7)
        path.unlink()
        yield from watch_disk(cluster, "after rm", 0.2)


if __name__ == "__main__":
    run_parts(__doc__, {"stalls": stalls, "rebuild": rebuild, "space": space})
