#!/usr/bin/env python3
"""Runs the workloads with a node down, over a slower link and with two writers, beside the plain case. Needs root."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import workloads
from rig import MIB, Cluster, Row, chunk, run_parts, verify

Rates = dict[str, float]
SHARED_MIB = 512
LINK_MIB = 128
NODES_ADDRESS = "192.0.2.1"
# A tap device on each side, and wirefilter between them. Not every kernel has netem.
LINK = f"""
ip netns add far; ip tuntap add near mode tap; ip tuntap add far mode tap
vde_switch --daemon --hub --tap near --sock "$PWD/hub" --pidfile "$PWD/hub.pid"
setsid -f sh -c 'echo $$ >wire.pid; sleep infinity | wirefilter -v "$PWD/hub":tap://far -d '"$1"
sleep 1; ip link set far netns far
ip addr add {NODES_ADDRESS}/24 dev near; ip link set near up
ip -n far addr add 192.0.2.2/24 dev far; ip -n far link set far up
"""
UNLINK = 'kill -9 -"$(cat wire.pid)" "$(cat hub.pid)"; ip -n far link del far; ip link del near; ip netns del far'


def compared(what: str, rates: Rates, plain: Rates) -> Iterator[Row]:
    for name, rate in rates.items():
        yield f"{what}: {workloads.TITLES[name]}", f"{rate:.0f}, {rate / plain[name]:.2f} of {plain[name]:.0f}"


def on_loopback(binary: Path, without_a_node: bool = False) -> Rates:
    with Cluster(binary) as cluster:
        mounts = cluster.mount("a"), cluster.mount("b")
        if without_a_node:
            cluster.kill(cluster.followers()[0])
        return workloads.run(*mounts, workloads.Sizes(seconds=4), only=("large", "small", "database"))


def degraded(binary: Path) -> Iterator[Row]:
    plain = on_loopback(binary)
    yield from compared("One node down", on_loopback(binary, without_a_node=True), plain)
    subprocess.run(["ip", "link", "set", "lo", "mtu", "1500"], check=True)
    yield from compared("MTU 1500", on_loopback(binary), plain)
    subprocess.run(["ip", "link", "set", "lo", "mtu", "65536"], check=True)


def over_a_link(binary: Path, one_way_ms: int) -> Rates:
    cluster = Cluster(binary, host=NODES_ADDRESS)
    quietly = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    subprocess.run(["bash", "-ec", LINK, "link", str(one_way_ms)], cwd=cluster.folder, check=True, **quietly)
    with cluster:
        try:
            mounts = (cluster.mount(name, network="far") for name in "ab")
            return workloads.run(*mounts, workloads.Sizes(mib=LINK_MIB, seconds=2), only=("large", "small"))
        finally:
            subprocess.run(["bash", "-c", UNLINK], cwd=cluster.folder, check=False)


def distance(binary: Path) -> Iterator[Row]:
    if subprocess.run(["sh", "-c", "command -v vde_switch && command -v wirefilter"], capture_output=True, check=False).returncode:
        sys.exit("install what Debian calls vde-switch and vde-wirefilter")
    os.makedirs("/run/netns", exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run/netns"], check=True)
    near = over_a_link(binary, 0)
    yield from compared("2 ms added", over_a_link(binary, 1), near)


def write_range(path: Path, first: int, end: int) -> None:
    file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    for index in range(first, end):
        os.pwrite(file, chunk(index), index * MIB)
    os.fsync(file)
    os.close(file)


def sharing(binary: Path) -> Iterator[Row]:
    with Cluster(binary) as cluster, ThreadPoolExecutor() as threads:
        a, b, half = cluster.mount("a"), cluster.mount("b"), SHARED_MIB // 2
        alone = 0.0
        for what, writers in {
            "One mount writes one file": [(a / "alone", 0, SHARED_MIB)],
            "Two mounts write a file each": [(a / "first", 0, half), (b / "second", 0, half)],
            "Two mounts write half of one file each": [(a / "both", 0, half), (b / "both", half, SHARED_MIB)],
        }.items():
            start = time.monotonic()
            list(threads.map(lambda writer: write_range(*writer), writers))
            rate = SHARED_MIB / (time.monotonic() - start)
            alone = alone or rate
            verify(writers[-1][0], writers[-1][2])
            yield what, f"{rate:.0f} MiB/s, {rate / alone:.2f} of one mount's rate"


if __name__ == "__main__":
    run_parts(__doc__, {"degraded": degraded, "distance": distance, "sharing": sharing})
