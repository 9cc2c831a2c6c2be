#!/usr/bin/env python3
"""Times work that other mounts or other calls get in the way of, each against the same work alone. Needs root."""

import itertools
import os
import random
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rig import MIB, Cluster, Row, run_parts, verify, write_file
from workloads import append_lines, repeat_for, sh, source_tree, timed, together

SECONDS = 3
FILES = 4000
READ_MIB = 512
MOUNTS = 8
PAIRS = 5000
QUIET_SECONDS = 2.5


@contextmanager
def running(folder: Path, command: str) -> Iterator[None]:
    """Runs a command over and over, until the block has ended."""
    script = f"trap 'kill $!; wait; exit' TERM; while :; do {command} & wait; done"
    with subprocess.Popen(["bash", "-c", script], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as loop:
        time.sleep(1)
        try:
            yield
        finally:
            loop.terminate()


def lookers(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster, tempfile.TemporaryDirectory() as scratch:
        a, b, tar = cluster.mount("a"), cluster.mount("b"), Path(scratch) / "tree.tar"
        source_tree(tar, FILES)
        sh(a, "git init -q . && touch log")

        def append() -> float:
            return 1 / append_lines(a / "log", 0, SECONDS)

        def untar() -> float:
            return timed(lambda: sh(a, f"tar xf {tar} && sync ."))

        def remove() -> float:
            time.sleep(QUIET_SECONDS)
            return timed(lambda: sh(a, "rm -rf tree && sync ."))

        works = {"Appending": append, "untar": untar, "rm -rf": remove}
        alone = {what: work() for what, work in works.items()}
        with running(b, "tail -f -s 0.01 log"):
            yield "Appending beside `tail -f`", f"{append() / alone['Appending']:.1f} times as long"
        untar()
        sh(a, "git add tree")
        remove()
        for command in ("du -s .", "git --no-optional-locks status -uall"):
            with running(b, command):
                for what, work in works.items():
                    yield f"{what} beside `{command}`", f"{work() / alone[what]:.1f} times as long"


def growing_file(binary: Path) -> Iterator[Row]:
    def read(path: Path) -> float:
        with open(path, "rb", buffering=0) as file:
            return READ_MIB / timed(lambda: [len(file.read(MIB // 8)) for _ in range(8 * READ_MIB)])

    with Cluster(binary) as cluster:
        a, b = cluster.mount("a"), cluster.mount("b")
        for name in ("still", "growing"):
            write_file(a / name, READ_MIB)
        alone = read(b / "still")
        verify(b / "still", READ_MIB)
        with running(a, "bash -c 'while echo a line; do :; done' >>growing"):
            beside = read(b / "growing")
        yield "Reading a file that another mount appends to", f"{beside:.0f} MiB/s, {beside / alone:.2f} of {alone:.0f}"


def steps_and_longest(step: Callable[[int], object]) -> tuple[int, float]:
    times: list[float] = []
    return repeat_for(SECONDS, lambda number: times.append(timed(partial(step, number)))), max(times)


def create(folder: Path, rank: int) -> tuple[int, float]:
    return steps_and_longest(lambda number: (folder / f"{rank}.{number}").write_bytes(b"x" * 3901))


def log(folder: Path, rank: int) -> tuple[int, float]:
    with open(folder / "log", "ab", buffering=0) as file:
        return steps_and_longest(lambda number: file.write(b"%d %097d\n" % (rank, number)))


def crowd(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster:
        mounts = [cluster.mount(f"m{number}") for number in range(MOUNTS)]
        # The first time, seven of the mounts have no connections yet, and all their memory is new.
        for what, job in {"in one folder": create, "on one log": log, "in one folder again": create}.items():
            rates = []
            for count in (1, MOUNTS):
                name = f"{count} {what}"
                (mounts[0] / name).mkdir()
                results, seconds = together([partial(job, mount / name, rank) for rank, mount in enumerate(mounts[:count])])
                rates.append(sum(steps for steps, _ in results) / seconds)
            longest = max(longest for _, longest in results)
            yield f"Eight mounts {what}", f"{rates[1]:.0f}/s, {rates[1] / rates[0]:.2f} of one mount's rate; the longest call {longest:.2f} s"


def truncates(binary: Path) -> Iterator[Row]:
    def calls_per_second(path: Path, writes: Iterator[int], sizes: Iterator[int | None]) -> float:
        with open(path, "wb", buffering=0) as file:
            start = time.monotonic()
            for offset, size in itertools.islice(zip(writes, sizes, strict=False), PAIRS):
                os.pwrite(file.fileno(), b"x" * 100, offset)
                if size is None:
                    os.pwrite(file.fileno(), b"y" * 100, offset + 50)
                else:
                    file.truncate(size)
            os.fsync(file.fileno())
            return 2 * PAIRS / (time.monotonic() - start)

    def anywhere(seed: int) -> Iterator[int]:
        return iter(partial(random.Random(seed).randrange, MIB // 4), None)

    shapes = {"at the end": lambda: (itertools.count(0, 50), itertools.count(50, 50)), "anywhere in 256 KiB": lambda: (anywhere(1), anywhere(2))}
    with Cluster(binary) as cluster:
        mount = cluster.mount("a")
        for what, shape in shapes.items():
            alone = calls_per_second(mount / f"alone {what}", shape()[0], itertools.repeat(None))
            mixed = calls_per_second(mount / what, *shape())
            yield f"Small writes and truncates in turn, {what}", f"{mixed:.0f} calls/s, {mixed / alone:.2f} of the writes alone"


if __name__ == "__main__":
    run_parts(__doc__, {"lookers": lookers, "growing": growing_file, "crowd": crowd, "truncates": truncates})
