#!/usr/bin/env python3
"""The calls that a kernel answers from what it has cached, on a volume that is mounted twice."""
import ctypes
import errno
import fcntl
import itertools
import json
import mmap
import os
import sqlite3
import stat
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

sys.dont_write_bytecode = True
from harness import main, scenario, sh, succeeds, together

LIBC = ctypes.CDLL(None, use_errno=True)
PAGE = mmap.PAGESIZE
NOBODY = 65534
RWF_NOAPPEND = 0x20


def soon(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


def refused(job: Callable[[], object]) -> bool:
    return not succeeds(job, errno.EPERM)


@contextmanager
def appending(*paths: Path) -> Iterator[list[int]]:
    """Keeps appending to each path. Gives the lengths of the appends that have returned."""
    lengths: list[int] = []
    done = threading.Event()

    def append(fd: int) -> None:
        while not done.wait(0.0003):
            lengths.append(os.write(fd, b"sixteen bytes..\n"))

    threads = [threading.Thread(target=append, args=[os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)]) for path in paths]
    for thread in threads:
        thread.start()
    try:
        yield lengths
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert lengths, "nothing was appended"


def nobody_opens(path: Path) -> bool:
    LIBC.setfsuid(NOBODY)
    LIBC.setfsgid(NOBODY)
    try:
        return succeeds(lambda: os.close(os.open(path, os.O_RDONLY)), errno.EACCES)
    finally:
        LIBC.setfsuid(0)
        LIBC.setfsgid(0)


def calls(kind: str, folder: Path) -> int:
    return int(json.loads(os.getxattr(folder.parent, "system.casfs.stats"))[kind]["count"])


def sent(fd: int, offset: int = 0) -> bytes:
    out, into = os.pipe()
    data = os.read(out, count) if (count := os.sendfile(into, fd, offset, 60000)) else b""
    os.close(out)
    os.close(into)
    return data


@scenario
def every_way_to_find_the_end_of_a_growing_file_finds_it(a: Path, b: Path) -> None:
    for writers in ([a], [a, b]):
        (a / "log").write_bytes(b"")
        with appending(*(folder / "log" for folder in writers)) as lengths, open(b / "log", "rb", 0) as kept:
            ways = {
                "cp": lambda: int(sh("cp log copy; stat -c %s copy", b)),
                "read": lambda: len((b / "log").read_bytes()),
                "pread": lambda: len(os.pread(kept.fileno(), 1 << 24, 0)),
                "lseek": lambda: kept.seek(0, os.SEEK_END),
                "fstat": lambda: os.fstat(kept.fileno()).st_size,
            }
            for name, way in list(ways.items()) * 25:
                least = sum(lengths)
                assert (found := way()) >= least, f"{name} found {found} of {least} bytes"


@scenario
def a_busy_file_obeys_its_new_mode_owner_and_acl(a: Path, b: Path) -> None:
    log = a / "log"
    changes = [
        (lambda: log.chmod(0o644), lambda: log.chmod(0o600)),
        (lambda: os.chown(log, NOBODY, 0), lambda: os.chown(log, 0, 0)),
        (lambda: sh(f"setfacl -m u:{NOBODY}:r,m::r log", a), lambda: sh(f"setfacl -m u:{NOBODY}:-,m::r log", a)),
    ]
    for writers in ([a], [a, b]):
        with appending(*(folder / "log" for folder in writers)):
            for allow, forbid in changes:
                for _ in range(25):
                    allow()
                    assert nobody_opens(b / "log"), "it is still closed"
                    forbid()
                    assert not nobody_opens(b / "log"), "it is still open"
        log.unlink()


@scenario
def an_acl_is_current_through_an_open_file(a: Path, b: Path) -> None:
    (a / "f").touch()
    fd = os.open(b / "f", os.O_RDONLY)
    for user in range(1, 6):
        sh(f"setfacl -m u:{user}:r f", a)
        assert os.getxattr(fd, "system.posix_acl_access") == os.getxattr(a / "f", "system.posix_acl_access")


@scenario
def sendfile_and_copies_give_the_current_bytes(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"first")
    for flags in (os.O_RDONLY, os.O_RDWR):
        fd, copy = os.open(b / "f", flags), os.open(b / "copy", os.O_RDWR | os.O_CREAT)
        for data in (b"old", b"new", b"longer", b"x" * 3 * PAGE, b"y" * (PAGE + 1), b"z"):
            (a / "f").write_bytes(data)
            got = b""
            while part := sent(fd, len(got)):
                got += part
            assert got == data, f"sendfile gave {len(got)} bytes, {got[:9]!r}, for {data[:9]!r}"
            (a / "f").write_bytes(data * 2)
            copied = 0
            while count := os.copy_file_range(fd, copy, 1 << 20, copied, copied):
                copied += count
            assert os.pread(copy, copied, 0) == data * 2


@scenario
def a_splice_at_the_old_end_follows_by_itself(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"0")
    fd, writer = os.open(b / "f", os.O_RDONLY), os.open(a / "f", os.O_WRONLY | os.O_APPEND)
    for end in range(1, 4):
        os.write(writer, b"+")
        soon("the new byte is sent", lambda end=end: sent(fd, end) == b"+")


@scenario
def a_single_call_can_append_or_decline_to(a: Path, b: Path) -> None:
    (a / "f").touch()
    fds = [os.open(folder / "f", os.O_WRONLY) for folder in (a, b)]
    for turn in range(40):
        os.pwritev(fds[turn // 2 % 2], [b"%02d" % turn], 0, os.RWF_APPEND)
    assert (a / "f").read_bytes() == b"".join(b"%02d" % turn for turn in range(40))
    appender = os.open(b / "f", os.O_WRONLY | os.O_APPEND)
    if succeeds(lambda: os.pwritev(appender, [b"!!"], 2, RWF_NOAPPEND), errno.EOPNOTSUPP):
        assert (a / "f").read_bytes()[:6] == b"00!!02" and (a / "f").stat().st_size == 80


@scenario
def a_write_at_the_old_end_stays_where_it_was_put(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"12")
    fd = os.open(b / "f", os.O_WRONLY)
    sh("printf 3456 >>f", a)
    os.pwrite(fd, b"x", 2)
    assert (a / "f").read_bytes() == b"12x456"


@scenario
def asynchronous_reads_are_current(a: Path, b: Path) -> None:
    setup, submit, get_events = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4)}[os.uname().machine]
    context, event, buffer = ctypes.c_ulong(), ctypes.create_string_buffer(32), ctypes.create_string_buffer(100)
    assert LIBC.syscall(setup, 1, ctypes.byref(context)) == 0

    def read(fd: int) -> bytes:
        request = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", 0, 0, 0, 0, 0, fd, ctypes.addressof(buffer), 100, 0, 0, 0, 0))
        assert LIBC.syscall(submit, context, 1, ctypes.byref(ctypes.c_void_p(ctypes.addressof(request)))) == 1
        assert LIBC.syscall(get_events, context, 1, 1, event, None) == 1
        return buffer.raw[: struct.unpack("QQqq", event.raw)[2]]

    (a / "f").write_bytes(b"first")
    for flags in (os.O_RDONLY, os.O_RDWR, os.O_RDONLY | os.O_DIRECT):
        fd = os.open(b / "f", flags)
        for data in (b"old", b"longer", b"z"):
            (a / "f").write_bytes(data)
            assert (got := read(fd)) == data, f"{got!r} for {data!r}"


@scenario
def a_copy_or_a_punch_in_a_synchronous_file_is_synced(a: Path, b: Path) -> None:
    (a / "from").write_bytes(b"data")
    source, target = os.open(a / "from", os.O_RDONLY), os.open(a / "to", os.O_WRONLY | os.O_CREAT | os.O_SYNC)
    for change in (lambda: os.copy_file_range(source, target, 4), lambda: os.posix_fallocate(target, 0, 9)):
        before = calls("syncs", a)
        change()
        assert calls("syncs", a) == before + 1
    assert (b / "to").read_bytes() == b"data" + bytes(5)


@scenario
def a_read_beside_a_truncate_never_gives_zeros(a: Path, b: Path) -> None:
    def refill() -> None:
        fd = os.open(a / "f", os.O_WRONLY)
        for _ in range(300):
            os.pwrite(fd, b"x" * 3000, 0)
            time.sleep(0.001)
            os.ftruncate(fd, 10)
            time.sleep(0.001)
        done.set()

    def read(way: Callable[[int], bytes]) -> None:
        fd = os.open(b / "f", os.O_RDONLY)
        while not done.is_set():
            assert b"\0" not in way(fd)

    (a / "f").write_bytes(b"x" * 10)
    done = threading.Event()
    together(refill, lambda: read(lambda fd: os.pread(fd, 4000, 0)))
    done.clear()
    together(refill, lambda: read(sent))


@scenario
def a_refused_allocation_changes_nothing(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"kept")
    assert sh("cat f; ! fallocate --zero-range --length 1P f; cat f", a) + (b / "f").read_text() == "kept" * 3


@scenario
def busy_readers_do_not_keep_another_mount_from_reading(a: Path, b: Path) -> None:
    fd = os.open(a / "f", os.O_WRONLY | os.O_CREAT)
    lookers = [subprocess.Popen([sys.executable, "-c", "import os\nwhile True: os.fstat(0)"], stdin=fd) for _ in range(4)]
    try:
        for turn in range(20):
            os.pwrite(fd, b"%02d" % turn, 0)
            assert (b / "f").read_bytes() == b"%02d" % turn
    finally:
        for looker in lookers:
            looker.kill()


@scenario
def a_database_in_wal_mode_is_shared(a: Path, b: Path) -> None:
    sh("sqlite3 db 'pragma journal_mode=wal; create table t(v); create index i on t(v)'", a)
    users = [sqlite3.connect(folder / "db", timeout=120, isolation_level=None, check_same_thread=False) for folder in (a, b)]

    def insert(db: sqlite3.Connection, rows: int) -> None:
        for _ in range(rows):
            db.execute("insert into t values (randomblob(900))")

    for turn in range(10):
        insert(users[turn % 2], 5)
    together(*(lambda db=db: insert(db, 100) for db in users))
    for db in users:
        db.close()
    assert sh("sqlite3 db 'pragma integrity_check; select count(*) from t not indexed'", b).split() == ["ok", "250"]


@scenario
def mappings_share_a_page_without_locks_or_syncs(a: Path, b: Path) -> None:
    (a / "f").write_bytes(bytes(PAGE))
    views = [mmap.mmap(os.open(folder / "f", os.O_RDWR), PAGE) for folder in (a, b)]
    watcher = mmap.mmap(os.open(b / "f", os.O_RDONLY), PAGE, prot=mmap.PROT_READ)
    for turn in range(1, 100):
        views[turn % 2][turn] = turn
        expected = bytes(range(turn + 1))
        assert watcher[: turn + 1] == views[0][: turn + 1] == (a / "f").read_bytes()[: turn + 1] == expected, f"turn {turn}"


@scenario
def stores_and_writes_to_one_page_are_all_kept(a: Path, b: Path) -> None:
    (a / "f").write_bytes(bytes(PAGE))

    def fill(folder: Path, first: int, is_mapped: bool) -> None:
        fd = os.open(folder / "f", os.O_RDWR)
        view = mmap.mmap(fd, PAGE)
        for offset in range(first, PAGE, 4):
            if is_mapped:
                view[offset] = 1
            else:
                os.pwrite(fd, b"\1", offset)
        os._exit(0)

    children = [os.fork() or fill(folder, first, first < 2) for first, folder in enumerate([a, b, a, b])]
    assert [os.waitpid(child or 0, 0)[1] for child in children] == [0] * 4
    assert (lost := (b / "f").read_bytes().count(0)) == 0, f"{lost} bytes are lost"


@scenario
def a_mapping_reaches_what_was_added_under_a_lock(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"1" * PAGE)
    fd = os.open(b / "f", os.O_RDONLY)
    LIBC.mmap.restype = ctypes.c_void_p
    start = LIBC.mmap(None, ctypes.c_size_t(9 * PAGE), mmap.PROT_READ, mmap.MAP_SHARED, fd, ctypes.c_long(0))
    for page in range(8):
        fcntl.flock(fd, fcntl.LOCK_SH)
        assert ctypes.string_at(start + page * PAGE, 1) == b"1"
        fcntl.flock(fd, fcntl.LOCK_UN)
        with open(a / "f", "ab") as f:
            f.write(b"1" * PAGE)


@scenario
def a_working_directory_follows_the_renames_above_it(a: Path, b: Path) -> None:
    sh("mkdir -p one/src new/deep spare; git init -q one", a)
    os.chdir(b / "one/src")
    for old, new, inside in [("one", "two", "src"), ("two", "new/deep/three", "src"), ("new", "newer", "deep/three/src")]:
        (a / old).rename(a / new)
        if new == "two":
            assert not (b / old).exists()
        soon(f"it is in {new}", lambda expected=b / new / inside: succeeds(os.getcwd, errno.ENOENT) and os.getcwd() == str(expected))
        sh("git status", Path("."))
    assert LIBC.renameat2(-100, bytes(a / "spare"), -100, bytes(a / "newer"), 2) == 0
    soon("it has been exchanged", lambda: os.getcwd() == str(b / "spare/deep/three/src"))


@scenario
def a_directory_that_was_moved_elsewhere_can_be_moved_on_at_once(a: Path, b: Path) -> None:
    for i, use in enumerate(["true", "ls -lR z", "exec 3<z", "cd z"]):
        sh(f"mkdir -p {i}/{{x,z/in}}; cd {i}; {use}; mv {b}/{i}/z {b}/{i}/x; mv {a}/{i}/x/z {a}/{i}/w", a)
        assert (b / f"{i}/w/in").is_dir()
    # A bare name has no path for the kernel to check again.
    sh("mkdir x y z", a)
    x, y = (os.open(a / name, os.O_RDONLY) for name in "xy")
    for _ in range(4):
        (b / "z").rename(b / "x/z")
        os.rename("z", "z", src_dir_fd=x, dst_dir_fd=y)
        (a / "y/z").rename(a / "z")
    # The target is looked up under the same locks, and may have moved as well.
    for i in range(4):
        sh(f"mkdir -p source{i}/in target{i}", a)
        (b / f"target{i}").rename(b / f"y/target{i}")
        (b / f"source{i}").rename(b / f"x/source{i}")
        (a / f"x/source{i}").rename(a / f"y/target{i}")
        assert (b / f"y/target{i}/in").is_dir()


@scenario
def a_moved_directory_is_found_while_this_mount_renames_and_creates(a: Path, b: Path) -> None:
    sh("mkdir p q old new; touch p/f", a)
    done = threading.Event()

    def keep_locks_busy() -> None:
        while not done.is_set():
            (a / "p/f").rename(a / "q/f")
            (a / "q/f").rename(a / "p/f")
            (a / "old/busy").mkdir()
            (a / "old/busy").rmdir()

    def follow() -> None:
        try:
            for i in range(25):
                (a / f"old/{i}").mkdir()
                (b / f"old/{i}").rename(b / f"new/{i}")
                assert stat.S_ISDIR((a / f"new/{i}").stat().st_mode)
        finally:
            done.set()

    together(keep_locks_busy, follow)


@scenario
def a_former_parent_is_found_below_its_child(a: Path, b: Path) -> None:
    for i, (here, is_moved_on) in enumerate(itertools.product(["inner", "inner/deep"], [False, True])):
        (a / f"{i}/outer/{here}").mkdir(parents=True)
        os.chdir(a / f"{i}/outer/{here}")
        (b / f"{i}/outer/inner").rename(b / f"{i}/inner")
        (b / f"{i}/outer").rename(b / f"{i}/{here}/outer")
        if is_moved_on:
            os.rename("outer", a / f"{i}/last")
        assert os.listdir(a / f"{i}/last" if is_moved_on else "outer") == []


@scenario
def a_file_handle_outlives_the_kernels_cache(a: Path, b: Path) -> None:
    def handle_of(name: bytes) -> ctypes.Array[ctypes.c_char]:
        handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
        assert LIBC.name_to_handle_at(here, name, handle, ctypes.byref(ctypes.c_int()), 0) == 0
        return handle

    sh("mkdir -p d/e; echo kept >d/e/f; touch gone", a)
    here = os.open(a, os.O_RDONLY)
    file, folder, gone = (handle_of(name) for name in (b"d/e/f", b"d/e", b"gone"))
    sh("mv d moved; rm gone", b)
    assert not (a / "d").exists() and not (a / "gone").exists()
    assert os.read(LIBC.open_by_handle_at(here, file, os.O_RDONLY), 9) == b"kept\n"
    assert os.listdir(LIBC.open_by_handle_at(here, folder, os.O_RDONLY)) == ["f"]
    soon("the removed file is stale", lambda: (fd := LIBC.open_by_handle_at(here, gone, os.O_RDONLY)) < 0 or bool(os.close(fd)))
    assert ctypes.get_errno() == errno.ESTALE


@scenario
def overlayfs_keeps_its_upper_layer_here(a: Path, b: Path) -> None:
    sh("mkdir lower upper work merged; echo 1 >lower/moved; echo 2 >lower/removed; echo 3 >lower/edited", a)
    sh("mount -t overlay overlay -o lowerdir=lower,upperdir=upper,workdir=work merged", a)
    try:
        assert sh("cd merged; mv moved new; rm removed; echo 4 >>edited; ls; cat *", a).split() == ["edited", "new", "3", "4", "1"]
    finally:
        sh("umount merged", a)
    (a / "x").touch()
    assert LIBC.renameat2(-100, bytes(a / "x"), -100, bytes(a / "y"), 4) == 0, os.strerror(ctypes.get_errno())
    for whiteout in ((b / name).lstat() for name in ("upper/moved", "upper/removed", "x")):
        assert stat.S_ISCHR(whiteout.st_mode) and whiteout.st_rdev == 0
    assert (b / "y").is_file()


@scenario
def immutable_and_append_only_hold_on_every_mount(a: Path, b: Path) -> None:
    sh("mkdir d; echo 1 | tee f d/f other", a)
    file, folder, early = b / "f", b / "d", os.open(b / "f", os.O_WRONLY)
    takes_away: list[Callable[[], object]] = [
        file.unlink, lambda: file.rename(b / "g"), lambda: (b / "other").rename(file), lambda: os.link(file, b / "g"),
        lambda: os.truncate(file, 0), lambda: file.chmod(0o600), lambda: os.utime(file, (1, 1)), lambda: os.setxattr(file, "user.a", b""),
        lambda: os.open(file, os.O_RDWR), lambda: os.pwrite(early, b"x", 0), (folder / "f").unlink, lambda: folder.rename(b / "g"),
    ]
    adds: list[Callable[[], object]] = [lambda: os.write(os.open(file, os.O_WRONLY | os.O_APPEND), b"2\n"), (folder / "new").touch]
    for flag in "ia":
        sh(f"chattr +{flag} f d", a)
        assert [line.split()[0].strip("-") for line in sh("lsattr -d f d", b).splitlines()] == [flag, flag]
        assert [refused(job) for job in takes_away + adds] == [True] * len(takes_away) + [flag == "i"] * len(adds)
        assert os.listxattr(file) == [] and refused(lambda: os.removexattr(file, "trusted.casfs.flags"))
        sh(f"chown {NOBODY} other; ! setpriv --reuid {NOBODY} chattr +{flag} other; chattr -{flag} f d", b)
    assert sh("cat f; rm -r f d other", a) == "1\n2\n"


@scenario
def a_store_into_an_immutable_file_is_refused_at_its_sync(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"kept")
    fd = os.open(b / "f", os.O_RDWR)
    view = mmap.mmap(fd, 4)
    sh("chattr +i f", a)
    view[0] = 0
    assert refused(view.flush)
    soon("the store is gone", lambda: view[:] == os.pread(fd, 9, 0) == (a / "f").read_bytes() == b"kept")
    sh("chattr -i f; sync .", b)


@scenario
def what_a_listing_has_brought_is_never_used_after_another_mounts_change(a: Path, b: Path) -> None:
    names = [f"{number}{'x' * (number % 200)}" for number in range(240)]
    for folder, name in zip(itertools.cycle("defg"), names):
        (a / folder).mkdir(exist_ok=True)
        (a / folder / name).write_text(name)
    sh("ln -s d d/link; mkfifo d/pipe; mkdir d/sub; touch -d '1960-01-01 00:00:00.5' d/old", a)
    listing = "ls -laniR --time-style=full-iso d e f g"
    expected = sh(listing, a)
    time.sleep(3)
    assert sh(listing, b) == expected

    done = threading.Event()

    def keep_listing() -> None:
        while not done.is_set():
            for folder in "defg":
                os.listdir(b / folder)

    def change() -> None:
        try:
            for folder, name in zip(itertools.cycle("defg"), names[:80]):
                here, there = a / folder / name, b / folder / name
                here.chmod(0o600)
                assert stat.S_IMODE(there.stat().st_mode) == 0o600
                os.truncate(here, 1000)
                assert len(there.read_bytes()) == 1000
            for folder, name in zip("defg", names, strict=False):
                (a / folder / name).unlink()
                assert not (b / folder / name).exists()
        finally:
            done.set()

    together(keep_listing, keep_listing, change)


main()
