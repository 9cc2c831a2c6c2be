#!/usr/bin/env python3
"""Compares the cost of each operation at full size with that at a tenth, and measures memory, restarts and idling. Needs root."""

import os
import random
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from rig import MIB, Cluster, Row, chunk, run_parts, verify, write_file

FILES = 1_000_000
CROWD = 200_000
LARGE_MIB = 20 << 10
FILES_PER_FOLDER = 1000
SAMPLE = 5000
PAGE = 4096
Costs = dict[str, float]


def seconds_each(count: int, work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return (time.monotonic() - start) / count


def create(root: Path, names: list[str]) -> None:
    data = chunk(0)[:1000]
    for folder in {os.path.dirname(name) for name in names}:
        (root / folder).mkdir(exist_ok=True)
    for name in names:
        file = os.open(f"{root}/{name}", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        os.write(file, data)
        os.close(file)
    subprocess.run(["sync", root], check=True)


def read(root: Path, names: list[str]) -> None:
    data = chunk(0)[:1000]
    if any((root / name).read_bytes() != data for name in names):
        raise RuntimeError("a small file has wrong bytes")


def remove(root: Path, names: list[str]) -> None:
    for name in names:
        os.unlink(f"{root}/{name}")
    subprocess.run(["sync", root], check=True)


def many_files(cluster: Cluster, share: int) -> Costs:
    files, crowd = FILES // share, CROWD // share
    spread = [f"d{number // FILES_PER_FOLDER}/{number}" for number in range(files - crowd)]
    crowded = [f"crowd/{number}" for number in range(crowd)]
    writer, reader = cluster.mount("writer"), cluster.mount("reader")
    sample = random.Random(1).sample(spread + crowded, SAMPLE)
    return {
        "create, 1000 files a folder": seconds_each(len(spread), lambda: create(writer, spread)),
        "create, in one folder": seconds_each(crowd, lambda: create(writer, crowded)),
        "list that folder with attributes, on another mount": seconds_each(
            crowd, lambda: [entry.stat() for entry in os.scandir(reader / "crowd")]
        ),
        "read a random file, on another mount": seconds_each(SAMPLE, lambda: read(reader, sample)),
        "remove a random file": seconds_each(SAMPLE, lambda: remove(writer, sample)),
    }


def large_file(cluster: Cluster, share: int) -> Costs:
    mebibytes = LARGE_MIB // share
    writer, reader = cluster.mount("writer"), cluster.mount("reader")

    def read_pages(mount: Path) -> None:
        with open(mount / "large", "rb", buffering=0) as file:
            for _ in range(4 * SAMPLE):
                os.pread(file.fileno(), PAGE, random.randrange(mebibytes * MIB // PAGE) * PAGE)

    def from_the_disk(work: Callable[[], object], count: int) -> float:
        """The smaller file would fit in the page cache, for the nodes and for the mount, and the larger would not."""
        for path in [reader / "large", *cluster.folder.glob("c/*/data/elements-*.log")]:
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return seconds_each(count, work)

    return {
        "write 1 MiB": write_file(writer / "large", mebibytes) / mebibytes,
        "read 1 MiB, from the disk": from_the_disk(lambda: verify(reader / "large", mebibytes), mebibytes),
        "read 4 KiB at random, from the disk": from_the_disk(partial(read_pages, reader), 4 * SAMPLE),
        "the same, on a new mount": from_the_disk(partial(read_pages, cluster.mount("newcomer")), 4 * SAMPLE),
    }


def peak_mib(cluster: Cluster, names: list[str]) -> int:
    statuses = (Path(f"/proc/{cluster.processes[name].pid}/status").read_text() for name in names)
    return max(int(status.split("VmHWM:")[1].split()[0]) for status in statuses) >> 10


def restart(cluster: Cluster) -> float:
    """From the start of a voter that was killed until it answers."""
    name = next(node["name"] for node in cluster.status()["nodes"] if node["role"] == "voter")
    cluster.kill(name)
    return seconds_each(1, lambda: cluster.start_node(name, await_ready=True))


def at_two_sizes(measure: Callable[[Cluster, int], Costs], what: str) -> Callable[[Path], Iterator[Row]]:
    def part(binary: Path) -> Iterator[Row]:
        with Cluster(binary) as cluster:
            tenth = measure(cluster, 10)
        with Cluster(binary, limit=3600) as cluster:
            for name, cost in measure(cluster, 1).items():
                yield f"{what}: {name}", f"{cost * 1e6:.0f} µs, {cost / tenth[name]:.2f} of the cost at a tenth"
            nodes = [name for name in cluster.processes if name.startswith("node")]
            yield f"{what}: peak memory", f"mount {peak_mib(cluster, ['writer', 'reader'])} MiB, node {peak_mib(cluster, nodes)} MiB"
            yield f"{what}: restart after `kill -9`", f"{restart(cluster):.2f} s"

    return part


def idle(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        write_file(cluster.mount("writer") / "file", 64)
        time.sleep(10)

        def busy_seconds() -> float:
            threads = (thread for process in cluster.processes.values() for thread in Path(f"/proc/{process.pid}/task").iterdir())
            return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9

        time.sleep(10)
        before = busy_seconds()
        time.sleep(20)
        yield "Six idle nodes and a mount", f"{(busy_seconds() - before) * 100 / 20:.1f}% of a core"


if __name__ == "__main__":
    run_parts(__doc__, {"files": at_two_sizes(many_files, "A million files"), "large": at_two_sizes(large_file, "20 GiB"), "idle": idle})
