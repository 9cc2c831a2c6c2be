"""A throwaway cluster, and timed loads to put on it."""

import argparse
import itertools
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, Self

MIB = 1 << 20
GIB = 1 << 30
TIMEOUT_S = 120
NOISE = memoryview(random.Random(1).randbytes(2 * MIB))
INSIDE = "CASFS_BENCH_INSIDE"

Row = tuple[str, str]
Steps = Generator[None, None, None]


def enter_namespaces() -> None:
    """Runs this program again as the first process of its own namespaces, so that nothing outlives it."""
    if INSIDE not in os.environ:
        unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], os.environ | {INSIDE: "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def run_parts(description: str, parts: dict[str, Callable[[Path], Iterator[Row]]]) -> None:
    """The command line of a benchmark. Each part is given the program, and yields rows of one table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("casfs", nargs="?", type=Path, default=Path(__file__).resolve().parents[2] / "target/release/casfs")
    parser.add_argument("--only", choices=parts, action="append", help="run just this part; may be repeated")
    arguments = parser.parse_args()
    if not os.access(arguments.casfs, os.X_OK):
        sys.exit(f"{arguments.casfs} is not a program; run `cargo build --release`")
    if os.geteuid() != 0:
        sys.exit("this mounts filesystems and makes namespaces, so it needs root")
    enter_namespaces()
    print(f"Six nodes on {os.cpu_count()} cores, with their data in {tempfile.gettempdir()}\n\n| What | Measured |\n|---|---|")
    for part in arguments.only or parts:
        for what, figure in parts[part](arguments.casfs.resolve()):
            print(f"| {what} | {figure} |", flush=True)


def chunk(index: int) -> bytes:
    """What a file holds in its MiB number `index`."""
    start = index * 4099 % MIB
    return bytes(NOISE[start : start + MIB])


def write_file(path: Path, mebibytes: int) -> float:
    """Writes in place and syncs. Returns the seconds that it took."""
    start = time.monotonic()
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
        file.writelines(chunk(index) for index in range(mebibytes))
        file.flush()
        os.fsync(file.fileno())
    return time.monotonic() - start


def checked_reads(path: Path, mebibytes: int) -> Steps:
    with open(path, "rb", buffering=0) as file:
        for index in itertools.cycle(range(mebibytes)):
            if os.pread(file.fileno(), MIB, index * MIB) != chunk(index):
                raise RuntimeError(f"{path} has wrong bytes in MiB {index}")
            yield


def verify(path: Path, mebibytes: int) -> None:
    if path.stat().st_size != mebibytes * MIB:
        raise RuntimeError(f"{path} has the wrong size")
    for _ in itertools.islice(checked_reads(path, mebibytes), mebibytes):
        pass


class Load:
    """Takes steps on a thread, one every `period` seconds if it can, and times them."""

    def __init__(self, steps: Steps, period: float = 0) -> None:
        self.steps = 0
        self.longest = 0.0
        self.seconds = 0.0
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(steps, period), daemon=True)
        self._thread.start()

    def _run(self, steps: Steps, period: float) -> None:
        first = start = time.monotonic()
        try:
            for _ in steps:
                self.steps += 1
                took = time.monotonic() - start
                self.longest = max(self.longest, took)
                stopping = self._stopping.wait(max(0, period - took))
                start = time.monotonic()
                if stopping:
                    break
            steps.close()
        except (OSError, RuntimeError) as error:
            self._error = error
        self.longest = max(self.longest, time.monotonic() - start)
        self.seconds = time.monotonic() - first

    def stop(self) -> Self:
        self._stopping.set()
        self._thread.join(TIMEOUT_S)
        if self._thread.is_alive():
            raise TimeoutError(f"a call has been stuck for {TIMEOUT_S} s")
        if self._error:
            raise self._error
        return self


class Cluster:
    """Six nodes on one address, in a temporary folder. Past `limit` seconds it is killed, which frees any stuck call."""

    def __init__(self, binary: Path, limit: float = 1200, host: str = "127.0.0.1") -> None:
        self.binary = binary
        self._host = host
        self._temporary = tempfile.TemporaryDirectory(prefix="casfs-bench-")
        self.folder = Path(self._temporary.name)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._mounts: list[Path] = []
        self._watchdog = threading.Timer(limit, self._kill_all)
        self._watchdog.daemon = True

    def __enter__(self) -> Self:
        self._watchdog.start()
        self._run("init", "c", *(f"--node={self._host}:{7000 + number}" for number in range(1, 7)))
        for number in range(1, 7):
            self.start_node(f"node{number}")
        self.await_health()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._watchdog.cancel()
        self._kill_all()
        for mount in self._mounts:
            subprocess.run(["umount", "--lazy", "--no-canonicalize", mount], check=False, timeout=TIMEOUT_S)
        if error:
            subprocess.run(["tail", "-n", "10", *sorted(self.folder.glob("*.log"))], stdout=sys.stderr, check=False)
        self._temporary.cleanup()

    def _kill_all(self) -> None:
        for name in list(self.processes):
            self.kill(name)

    def _run(self, *arguments: str, check: bool = True) -> str:
        result = subprocess.run([self.binary, *arguments], cwd=self.folder, capture_output=True, text=True, check=False)
        if check and result.returncode != 0:
            raise RuntimeError(f"casfs {' '.join(arguments)}: {result.stdout}{result.stderr}")
        return result.stdout

    def _spawn(self, name: str, *arguments: str, network: str | None = None) -> None:
        enter = ["nsenter", f"--net=/run/netns/{network}"] if network else []
        with open(self.folder / f"{name}.log", "ab") as log:
            command = [*enter, self.binary, *arguments, "--report-readiness"]
            self.processes[name] = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE, stderr=log)

    def _await_ready(self, name: str) -> None:
        said = self.processes[name].stdout
        if not said or said.readline() != b"ready\n":
            raise RuntimeError(f"{name} has not started")

    def admin(self, *arguments: str, check: bool = True) -> str:
        return self._run(*arguments, "--config", "c/admin.toml", check=check)

    def start_node(self, name: str, await_ready: bool = False) -> None:
        self._spawn(name, "node", f"c/{name}")
        if await_ready:
            self._await_ready(name)

    def kill(self, name: str) -> None:
        process = self.processes.pop(name)
        process.send_signal(signal.SIGKILL)
        process.wait()

    def mount(self, name: str, *options: str, network: str | None = None) -> Path:
        path = self.folder / name
        path.mkdir()
        self._spawn(name, "mount", "-f", "c/client.toml", name, *(f"-o{option}" for option in options), network=network)
        self._mounts.append(path)
        self._await_ready(name)
        return path

    def await_health(self, seconds: int = TIMEOUT_S) -> None:
        self.admin("status", "--wait-healthy", str(seconds))

    def status(self) -> dict[str, Any]:
        report: dict[str, Any] = json.loads(self.admin("status", "--json", check=False))
        return report

    def node(self, name: str) -> dict[str, Any]:
        return next(node for node in self.status()["nodes"] if node["name"] == name)

    def leader(self) -> str:
        deadline = time.monotonic() + TIMEOUT_S
        while time.monotonic() < deadline:
            if leader := self.status()["leader"]:
                return str(leader)
            time.sleep(0.05)
        raise TimeoutError("there is no leader")

    def followers(self) -> list[str]:
        leader = self.leader()
        return [name for name in self.processes if name.startswith("node") and name != leader]

    def disk_bytes(self) -> int:
        # du fails, but still sums up, when a segment is removed while it looks.
        return int(subprocess.run(["du", "-sB1", self.folder / "c"], capture_output=True, check=False).stdout.split()[0])
