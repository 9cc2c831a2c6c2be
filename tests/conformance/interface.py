"""Prints what scripts can rely on in a build of casfs, one fact a line: flags, exit codes, JSON fields and metrics.

Each release's facts are kept in tests/fixtures, and every later build has to print them all. Run it as root,
in an empty folder, in network and mount namespaces of its own:  interface.py PROGRAM
"""
import json
import re
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

PROGRAM = sys.argv[1]
ADMIN = "--config c/admin.toml"
NODE_METRICS, MOUNT_METRICS = "127.0.0.1:9700", "127.0.0.1:9701"
MOUNT_OPTIONS = """allow_other ro rw suid nosuid dev nodev exec noexec sync async page_cache durable_close cache=1M inode_cache=1M timeout=1
    subdir=d metrics=127.0.0.1:1 log=f defaults auto noauto nofail _netdev nouser noatime nodiratime relatime default_permissions
    x-systemd.automount comment=c direct_io inode32 bg user users snapshot=s""".split()  # noqa: SIM905 - a list of words reads better
facts: set[str] = set()


def run(arguments: str, program: str = PROGRAM) -> subprocess.CompletedProcess[str]:
    return subprocess.run([program, *arguments.split()], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=400, check=False)


def note_help(command: str, program: str = PROGRAM, name: str = "casfs") -> None:
    """Notes a command's flags and arguments, and those of its subcommands."""
    text, whole = run(f"{command} --help", program).stdout, f"{name} {command}".strip()
    facts.add(f"command {whole}")
    for short, long, value in re.findall(r"^ {2,6}(?:(-\w)(?:, )?)?(--[\w-]+)?( <\S+>)?(?:\.\.\.)?(?:  |$)", text, re.MULTILINE):
        facts.update(f"flag {whole} {flag}{' VALUE' if value else ''}" for flag in (short, long) if flag)
    facts.update(f"variable {whole} {variable}" for variable in re.findall(r"\[env: (\w+)=", text))
    for choices in re.findall(r"\[possible values: ([^]]+)]", text):
        facts.update(f"choice {whole} {choice}" for choice in choices.split(", "))
    # What has to be given may never grow.
    usage = re.search(r"^Usage: \S+(.*)", text, re.MULTILINE)
    assert usage, text
    facts.add(f"required {whole}: {re.sub(r'<[^>]+>', 'VALUE', usage[1].replace(' [OPTIONS]', '').removeprefix(f' {command}')).strip()}".strip())
    listed = re.search(r"^Commands:\n((?:  .*\n)+)", text, re.MULTILINE)
    for subcommand in re.findall(r"^  (\S+)", listed[1] if listed else "", re.MULTILINE):
        if subcommand != "help":
            note_help(f"{command} {subcommand}".strip())


def fields(value: Any, path: str) -> Iterator[str]:
    """Every field, and the type of those that have a value."""
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, f"{path}[]")
    elif value is not None:
        yield f"{path} is {type(value).__name__}"


def note(situation: str, arguments: str, program: str = PROGRAM) -> None:
    """Runs a command, and notes its exit code and the fields of its JSON."""
    done = run(arguments, program)
    facts.add(f"exit {done.returncode}: {situation}")
    if "--json" in arguments:
        facts.update(f"json {situation.split(',')[0]} {field}" for field in fields(json.loads(done.stdout), "$"))


def scrape(address: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/metrics", timeout=60) as page:
        return page.read().decode()


def note_metrics(page: str) -> None:
    facts.update(f"metric {name} is a {kind}" for name, kind in re.findall(r"^# TYPE (\S+) (\S+)", page, re.MULTILINE))
    for name, labels in re.findall(r"^(\w+)\{(.*)}", page, re.MULTILINE):
        facts.update(f"metric {name} has {'cluster' if label.startswith('cluster=') else label}" for label in labels.split(","))


def eventually(holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 300
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


def without_a_cluster() -> None:
    note("no command", "")
    note("an unknown flag", "status --nonsense")
    note("--version", "--version")
    note("manual", "manual manual")
    note("status, without settings", "status --config missing.toml")
    note("node, without a folder", "node missing")
    note("umount, with nothing mounted", "umount .")
    note("init", "init c --node 127.0.0.1:7001,zone=z,capacity=1G")
    note("init, over a cluster", "init c --node 127.0.0.1:7001")
    note("bench costs", "bench costs --blocks 4 --algorithm casgc --json")


def as_the_mount_helper() -> None:
    helper = Path("mount.casfs").absolute()
    helper.symlink_to(PROGRAM)
    note_help("", str(helper), "mount.casfs")
    note("mount.casfs, with the flags of mount(8)", "c/client.toml . -f -n -s -v", str(helper))
    note("mount.casfs, with an unknown option", "c/client.toml . -f -o nonsense", str(helper))
    for option in MOUNT_OPTIONS:
        note(f"mount.casfs -o {option}", f"c/client.toml . -f -o {option}", str(helper))


def with_level_two() -> None:
    Path("mnt/folder").mkdir()
    note("snapshot create", f"snapshot create old --json {ADMIN}")
    note("snapshot create, with a name that is taken", f"snapshot create old {ADMIN}")
    Path("mnt/folder").rename("mnt/moved")
    note("clone", "clone mnt/moved mnt/folder --json")
    note("clone, over a name", "clone mnt/moved mnt/folder")
    note("quota set", f"quota set /folder --size 1G --files 10 --json {ADMIN}")
    note("quota list", f"quota list --json {ADMIN}")
    run(f"snapshot create new {ADMIN}")
    note("snapshot list", f"snapshot list --json {ADMIN}")
    note("snapshot diff", f"snapshot diff old new --json {ADMIN}")
    note("snapshot schedule", f"snapshot schedule --json {ADMIN}")
    note("snapshot delete, without --yes", f"snapshot delete old {ADMIN}")
    note("snapshot delete", f"snapshot delete old --yes --json {ADMIN}")
    note("quota remove", f"quota remove /folder --yes --json {ADMIN}")
    note("cluster upgrade", f"cluster upgrade --json {ADMIN}")
    note("cluster layout", f"cluster layout --json {ADMIN}")
    note("cluster heal", f"cluster heal --json {ADMIN}")
    note("cluster set", f"cluster set node1 --address 127.0.0.1:7001 --yes --json {ADMIN}")
    note("key recover", "key recover --out recovered --yes --json c/node1")


def with_a_cluster() -> None:
    settings = Path("c/node1/node.toml")
    settings.write_text(settings.read_text().replace("[node]\n", f'[node]\nmetrics = "{NODE_METRICS}"\ncache = "8M"\n'))
    note("up", f"up mnt --dir c -o metrics={MOUNT_METRICS}")
    note("status, healthy", f"status {ADMIN} --wait-healthy 300 --json")
    note("status, with a client's key", "status --config c/client.toml")
    note("node, while it runs", "node c/node1")
    note("bench", "bench mnt --size 1M --files 20 --json")
    note("stats", "stats mnt --count 1 --json")
    note("key issue", f"key issue extra --read-only --out extra.toml {ADMIN}")
    note("key issue, with a name that is taken", f"key issue extra --out again.toml {ADMIN}")
    note("key list", f"key list --json {ADMIN}")
    Path("second").mkdir()
    note("mount", "mount extra.toml second -o log=second.log")
    note("umount", "umount second")
    note("key revoke", f"key revoke extra {ADMIN}")
    note("mount, with a revoked key", "mount extra.toml second -o log=second.log")
    note("scrub, healthy", f"scrub --json {ADMIN}")
    note("check, intact", f"check --json {ADMIN}")
    note("cluster add, without --yes", f"cluster add 127.0.0.1:7002 --out node2 {ADMIN}")
    note("cluster remove, of the only node", f"cluster remove node1 --yes {ADMIN}")
    with_level_two()
    eventually(lambda: "casfs_volume_" in scrape(NODE_METRICS))
    note_metrics(scrape(NODE_METRICS) + scrape(MOUNT_METRICS))


def with_damage() -> None:
    marker = b"the only copy of this is lost" * 100
    for name in (b"mnt/lost", b"mnt/\xff"):
        with open(name, "wb") as file:
            file.write(marker)
    note("down", "down --dir c")
    for segment in Path("c/node1/data").glob("elements-*.log"):
        segment.write_bytes(segment.read_bytes().replace(marker, marker.upper()))
    note("up, again", "up mnt --dir c")
    note("check, damaged", f"check --json {ADMIN}")
    note("cluster add", f"cluster add 127.0.0.1:7002 --out node2 --yes {ADMIN}")
    note("status, not healthy", f"status --json {ADMIN}")
    note("scrub, not healthy", f"scrub --json {ADMIN}")
    note("cluster cancel", f"cluster cancel node2 --yes --json {ADMIN}")


try:
    note_help("")
    without_a_cluster()
    as_the_mount_helper()
    with_a_cluster()
    with_damage()
finally:
    run("down --dir c")
print(*sorted(facts), sep="\n")
