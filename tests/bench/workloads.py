#!/usr/bin/env python3
"""Times everyday work on one volume that is mounted twice, and prints the rates as one JSON object. Needs fio.

In the groups large, small and database, one program writes through the first mount and reads through the second, so
the writer's cache serves no read. In warm, it reads what it has read before. In busy, many programs use one mount,
and in shared, both mounts work in one folder or file. A write is timed until it is synced, and what is read back is
compared. In shared, a wrong result counts as 0.
"""

import argparse
import hashlib
import io
import json
import mmap
import multiprocessing
import os
import random
import sqlite3
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from shlex import quote
from typing import TypeVar

T = TypeVar("T")
MIB = 1 << 20
PAUSE_SECONDS = 2
PAGE = 4096
RECORD = 47008
TITLES = {
    "seq_write_mib_s": "sequential write, MiB/s",
    "seq_read_mib_s": "sequential read, MiB/s",
    "rand_read_4k_iops": "4 KiB random reads/s",
    "rand_write_4k_fsync_iops": "4 KiB synced writes/s",
    "untar_files_s": "untar, files/s",
    "ls_lR_files_s": "ls -lR, files/s",
    "read_tree_files_s": "read a tree, files/s",
    "rm_rf_files_s": "rm -rf, files/s",
    "sqlite_commits_s": "SQLite commits/s",
    "write_4k_mib_s": "4 KiB writes, MiB/s",
    "reread_4k_mib_s": "reread a file, MiB/s",
    "remap_mib_s": "reread a mapping, MiB/s",
    "reread_tree_files_s": "reread a tree, files/s",
    "restat_files_s": "du again, files/s",
    "shuffled_files_s": "8 shuffled readers, files/s",
    "synced_write_16_iops": "16 synced writers, writes/s",
    "saves_beside_stream_s": "saves/s beside a stream",
    "shared_create_files_s": "shared folder, files/s",
    "shared_write_mib_s": "interleaved writes, MiB/s",
    "shared_append_lines_s": "shared log, lines/s",
}


@dataclass
class Sizes:
    mib: int = 1024
    files: int = 4000
    seconds: int = 8


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def sh(folder: Path | str, command: str) -> bytes:
    return subprocess.run(["bash", "-o", "pipefail", "-c", command], cwd=folder, check=True, stdout=subprocess.PIPE).stdout


def fio(path: Path, side: str, mib: int, seconds: int, options: str) -> float:
    job = f"--name=j --filename={path.name} --bs=4k --size={mib}m --runtime={seconds} --time_based"
    out = sh(path.parent, f"fio {job} --group_reporting --output-format=json --rw=rand{side} {options}")
    return float(json.loads(out[out.index(b"{") :])["jobs"][0][side]["iops"])


def repeat_for(seconds: float, step: Callable[[int], object]) -> int:
    steps, end = 0, time.monotonic() + seconds
    while time.monotonic() < end:
        step(steps)
        steps += 1
    return steps


def together(jobs: list[Callable[[], T]]) -> tuple[list[T], float]:
    """Runs each job in a process of its own. Returns their results, and the seconds until the last has ended."""
    with multiprocessing.Pool(len(jobs)) as pool:
        start = time.monotonic()
        running = [pool.apply_async(job) for job in jobs]
        return [job.get() for job in running], time.monotonic() - start


def large_file(a: Path, b: Path, sizes: Sizes) -> dict[str, float]:
    pool = random.Random(2).randbytes(8 * MIB)
    starts = [index * 4099 % (7 * MIB) for index in range(sizes.mib)]

    def write() -> None:
        with open(a / "large", "wb", buffering=0) as file:
            file.writelines(memoryview(pool)[start : start + MIB] for start in starts)
            os.fsync(file.fileno())

    def read() -> None:
        buffer = bytearray(MIB)
        with open(b / "large", "rb", buffering=0) as file:
            if not all(file.readinto(buffer) == MIB and pool.startswith(buffer, start) for start in starts):
                raise RuntimeError("the large file read back wrong")

    writing = timed(write)
    time.sleep(PAUSE_SECONDS)
    return {
        "seq_write_mib_s": sizes.mib / writing,
        "seq_read_mib_s": sizes.mib / timed(read),
        "rand_read_4k_iops": fio(b / "large", "read", sizes.mib, sizes.seconds, "--direct=1 --numjobs=4"),
        "rand_write_4k_fsync_iops": fio(a / "large", "write", sizes.mib, sizes.seconds, "--fsync=1"),
    }


def source_tree(path: Path, files: int) -> None:
    """Writes a tar that is shaped like source code: 20 files a folder, with a median of 3 KiB."""
    chance = random.Random(1)
    with tarfile.open(path, "w") as tar:
        for number in range(files):
            data = chance.randbytes(min(int(chance.lognormvariate(8, 1.3)), 400_000))
            info = tarfile.TarInfo(f"tree/d{number // 400}/d{number // 20}/f{number}.c")
            info.size, info.mtime = len(data), 1_700_000_000
            tar.addfile(info, io.BytesIO(data))


def small_files(a: Path, b: Path, sizes: Sizes) -> dict[str, float]:
    digest = "find tree -type f | LC_ALL=C sort | xargs cat | sha256sum"
    with tempfile.TemporaryDirectory() as scratch:
        source_tree(Path(scratch) / "tree.tar", sizes.files)
        expected = sh(scratch, f"tar xf tree.tar && {digest}").decode().strip()
        seconds = {"untar": timed(lambda: sh(a, f"tar xf {quote(scratch)}/tree.tar && sync -f . && sync ."))}
    time.sleep(PAUSE_SECONDS)
    seconds["ls_lR"] = timed(lambda: sh("/", f"ls -lR {quote(str(b))}/tree"))
    seconds["read_tree"] = timed(lambda: sh(b, f'[ "$({digest})" = {quote(expected)} ]'))
    seconds["rm_rf"] = timed(lambda: sh(a, "rm -rf tree && sync ."))
    return {f"{name}_files_s": sizes.files / took for name, took in seconds.items()}


def database(a: Path, b: Path, sizes: Sizes) -> dict[str, float]:
    with closing(sqlite3.connect(a / "db.sqlite", isolation_level=None)) as db:
        db.execute("create table t(v)")
        commits, start = 0, time.monotonic()
        while time.monotonic() - start < sizes.seconds:
            db.execute("insert into t values (?)", (hashlib.sha256(bytes(commits)).hexdigest(),))
            commits += 1
        rate = commits / (time.monotonic() - start)
    time.sleep(PAUSE_SECONDS)
    with closing(sqlite3.connect(b / "db.sqlite")) as db:
        if db.execute("select count(*) from t").fetchone() != (commits,):
            raise RuntimeError("the database read back wrong")
    return {"sqlite_commits_s": rate}


def warm(a: Path, b: Path, sizes: Sizes) -> dict[str, float]:
    mib, files = 48, sizes.files // 4
    data, pages = random.Random(3).randbytes(mib * MIB), range(0, mib * MIB, PAGE)
    with tempfile.TemporaryDirectory() as scratch:
        source_tree(Path(scratch) / "tree.tar", files)
        sh(a, f"mkdir warm && tar xf {quote(scratch)}/tree.tar -C warm && sync .")

    def write() -> None:
        with open(a / "warm.bin", "wb", buffering=0) as file:
            file.writelines(data[at : at + PAGE] for at in pages)
            os.fsync(file.fileno())

    def read(_: int) -> None:
        with open(b / "warm.bin", "rb", buffering=0) as file:
            if not all(data.startswith(file.read(PAGE) or b"short", at) for at in pages):
                raise RuntimeError("a warm read was wrong")

    def touch_mapping(_: int) -> None:
        with open(b / "warm.bin", "rb") as file, mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE, mmap.PROT_READ) as mapping:
            if any(mapping[at] != data[at] for at in pages):
                raise RuntimeError("a mapped read was wrong")

    def passes_per_second(step: Callable[[int], object]) -> float:
        step(0)
        start = time.monotonic()
        return repeat_for(sizes.seconds / 3, step) / (time.monotonic() - start)

    writing, tree = timed(write), quote(str(b / "warm"))
    time.sleep(PAUSE_SECONDS + 1)
    return {
        "write_4k_mib_s": mib / writing,
        "reread_4k_mib_s": mib * passes_per_second(read),
        "remap_mib_s": mib * passes_per_second(touch_mapping),
        "reread_tree_files_s": files * passes_per_second(lambda _: sh("/", f"grep -rc needle {tree} || test $? = 1")),
        "restat_files_s": files * passes_per_second(lambda _: sh("/", f"du -s {tree}")),
    }


def sample(folder: Path, number: int) -> tuple[Path, bytes]:
    return folder / f"samples/{number % 20}/{number}.jpg", random.Random(number).randbytes(1000) * 110


def read_samples(folder: Path, numbers: list[int]) -> bool:
    return all(path.read_bytes() == data for path, data in map(partial(sample, folder), numbers))


def stream(path: Path, seconds: float) -> int:
    data = random.Random(4).randbytes(MIB)
    with open(path, "wb", buffering=0) as file:
        return repeat_for(seconds, lambda _: file.write(data))


def save(folder: Path, number: int) -> None:
    """Saves a small file as an editor does."""
    with open(folder / "draft", "wb", buffering=0) as file:
        file.write(b"%08d" % number * 256)
        os.fsync(file.fileno())
    os.rename(folder / "draft", folder / "saved")


def busy(a: Path, b: Path, sizes: Sizes) -> dict[str, float]:
    numbers = list(range(sizes.files // 2))
    for path, data in map(partial(sample, a), numbers):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    sh(a, "sync .")
    time.sleep(PAUSE_SECONDS)
    random.Random(5).shuffle(numbers)
    are_right, reading = together([partial(read_samples, b, numbers[reader::8]) for reader in range(8)])
    if not all(are_right):
        raise RuntimeError("a sample read back wrong")
    sh(a, "head -c 256M /dev/urandom >disk.img && sync disk.img")
    synced_writes = fio(a / "disk.img", "write", 256, sizes.seconds, "--fsync=1 --numjobs=16")
    (_, saves), _ = together([partial(stream, a / "stream", sizes.seconds), partial(repeat_for, sizes.seconds, partial(save, a))])
    return {"shuffled_files_s": len(numbers) / reading, "synced_write_16_iops": synced_writes, "saves_beside_stream_s": saves / sizes.seconds}


def create_files(folder: Path, rank: int, seconds: float) -> int:
    count = repeat_for(seconds, lambda number: (folder / f"{rank}.{number}").write_bytes(bytes([rank + 1]) * 3901))
    sh(folder, "sync .")
    return count


def record(rank: int, number: int) -> tuple[bytes, int]:
    """Its bytes and its offset. Those of four writers alternate."""
    return bytes([rank + 1]) * RECORD, (4 * number + rank) * RECORD


def write_records(path: Path, rank: int, seconds: float) -> int:
    with open(path, "r+b", buffering=0) as file:
        count = repeat_for(seconds, lambda number: os.pwrite(file.fileno(), *record(rank, number)))
        os.fsync(file.fileno())
    return count


def append_lines(path: Path, rank: int, seconds: float) -> int:
    with open(path, "ab", buffering=0) as file:
        count = repeat_for(seconds, lambda number: file.write(b"%d %097d\n" % (rank, number)))
        os.fsync(file.fileno())
    return count


def shared(a: Path, b: Path, sizes: Sizes) -> dict[str, float]:
    """The first two are shaped like IO500's mdtest-hard and ior-hard."""

    def rate(job: Callable[[Path, int, float], int], name: str, is_right: Callable[[Path, list[int]], bool]) -> float:
        counts, seconds = together([partial(job, (a, b)[rank % 2] / name, rank, sizes.seconds / 2) for rank in range(4)])
        time.sleep(PAUSE_SECONDS)
        return sum(counts) / seconds if is_right(b / name, counts) else 0

    def has_records(path: Path, counts: list[int]) -> bool:
        records = (record(rank, number) for number in range(max(counts)) for rank in range(4) if number < counts[rank])
        with open(path, "rb", buffering=0) as file:
            return all(os.pread(file.fileno(), RECORD, offset) == data for data, offset in records)

    sh(a, "mkdir pool && touch records log")
    time.sleep(PAUSE_SECONDS)
    return {
        "shared_create_files_s": rate(create_files, "pool", lambda path, counts: len(os.listdir(path)) == sum(counts)),
        "shared_write_mib_s": rate(write_records, "records", has_records) * RECORD / MIB,
        "shared_append_lines_s": rate(append_lines, "log", lambda path, counts: len(set(path.read_bytes().splitlines())) == sum(counts)),
    }


GROUPS = {"large": large_file, "small": small_files, "database": database, "warm": warm, "busy": busy, "shared": shared}


def run(first: Path, second: Path, sizes: Sizes, only: Iterable[str] = GROUPS) -> dict[str, float]:
    a, b = (mount.absolute() / f"workloads-{os.getpid()}" for mount in (first, second))
    a.mkdir()
    # Some of the other filesystems show a new name only after a second.
    time.sleep(PAUSE_SECONDS)
    rates = {name: rate for group in only for name, rate in GROUPS[group](a, b, sizes).items()}
    subprocess.run(["rm", "-rf", a], check=True)
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mounts", type=Path, nargs=2)
    parser.add_argument("--only", choices=GROUPS, action="append", help="run just this group; may be repeated")
    arguments = parser.parse_args()
    print(json.dumps(run(*arguments.mounts, Sizes(), arguments.only or GROUPS)))


if __name__ == "__main__":
    main()
