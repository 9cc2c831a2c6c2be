#!/usr/bin/env python3
"""Times everyday work on one volume that is mounted twice, and prints the rates as one JSON object. Needs fio.

All is written through the first mount and read through the second, so the writer's cache serves no read.
A write is timed until it is synced, and what is read back is compared.
"""

import argparse
import hashlib
import io
import json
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
from pathlib import Path
from shlex import quote

MIB = 1 << 20
PAUSE_SECONDS = 2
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

    def fio(folder: Path, side: str, options: str) -> float:
        job = f"--name=j --filename=large --bs=4k --size={sizes.mib}m --runtime={sizes.seconds} --time_based"
        out = sh(folder, f"fio {job} --group_reporting --output-format=json --rw=rand{side} {options}")
        return float(json.loads(out[out.index(b"{") :])["jobs"][0][side]["iops"])

    writing = timed(write)
    time.sleep(PAUSE_SECONDS)
    return {
        "seq_write_mib_s": sizes.mib / writing,
        "seq_read_mib_s": sizes.mib / timed(read),
        "rand_read_4k_iops": fio(b, "read", "--direct=1 --numjobs=4"),
        "rand_write_4k_fsync_iops": fio(a, "write", "--fsync=1"),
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


GROUPS = {"large": large_file, "small": small_files, "database": database}


def run(first: Path, second: Path, sizes: Sizes, only: Iterable[str] = GROUPS) -> dict[str, float]:
    a, b = (mount.absolute() / f"workloads-{os.getpid()}" for mount in (first, second))
    a.mkdir()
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
