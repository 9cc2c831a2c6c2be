#!/usr/bin/env python3
"""The statements of docs/semantics.md that the other suites leave out. Needs root and allow_other."""
import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import random
import signal
import stat
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

sys.dont_write_bytecode = True
from harness import main, scenario, sh, succeeds, together

NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups"
LIBC = ctypes.CDLL(None, use_errno=True)
FLOCK = "hhqqi4x"


def fails(code: int, job: Callable[[], object]) -> None:
    assert not succeeds(job, code), f"no {errno.errorcode[code]}"


def in_child(job: Callable[[], object]) -> int:
    """Runs the job in another process, which is another owner of fcntl locks. Returns its id."""
    if (pid := os.fork()) == 0:
        try:
            job()
            os._exit(0)
        finally:
            os._exit(1)
    return pid


def finishes(pid: int) -> bool:
    return os.waitpid(pid, 0)[1] == 0


@scenario
def permissions_follow_a_chmod_on_the_other_mount(a: Path, b: Path) -> None:
    sh("mkdir d; echo secret >d/f", a)
    can_read = f"{NOBODY} cat d/f >/dev/null 2>&1 && echo yes || echo no"
    for change, answer in [("true", "yes"), ("chmod 600 d/f", "no"), ("setfacl -m u:65534:r d/f", "yes"), ("chmod g= d/f", "no"),
                           ("chown 65534 d/f", "yes"), ("chmod 700 d", "no"), ("setfacl -m u:65534:x d", "yes"), ("setfacl -b d", "no")]:
        sh(change, a)
        assert sh(can_read, b).strip() == answer, change


@scenario
def sticky_and_setgid_directories(a: Path, b: Path) -> None:
    sh("mkdir d; chgrp 123 d; chmod 3777 d; touch d/roots", a)
    sh(f"{NOBODY} mkdir d/sub; {NOBODY} touch d/f; ! {NOBODY} rm -f d/roots 2>/dev/null", b)
    assert sh("stat -c '%u %g %a' d/sub d/f; ls d", a).split() == ["65534", "123", "2755", "65534", "123", "644", "f", "roots", "sub"]


@scenario
def setuid_bits_go_when_another_user_changes_the_file(a: Path, b: Path) -> None:
    for change in ("sh -c 'echo x >>f'", "truncate -s 1 f", "sh -c ': >f'", "fallocate -l 9999 f"):
        sh("echo data >f; chmod 6777 f", a)
        assert sh(f"stat -c %a f; {NOBODY} {change}; stat -c %a f", b).split() == ["6777", "777"], change
        assert stat.S_IMODE((a / "f").stat().st_mode) == 0o777
    sh("chmod 6777 f; echo root >>f", a)
    assert stat.S_IMODE((b / "f").stat().st_mode) == 0o6777
    sh(f"chown 65534:123 f; chmod 2755 f; {NOBODY} setfacl -m u:1:r f", a)
    assert stat.S_IMODE((b / "f").stat().st_mode) == 0o755
    os.setxattr(a / "f", "security.capability", struct.pack("<5I", 0x02000000, 1 << 13, 0, 0, 0))
    sh("echo more >>f", b)
    assert "security.capability" not in os.listxattr(a / "f")


@scenario
def extended_attributes_and_their_limits(a: Path, b: Path) -> None:
    (a / "f").touch()
    large = random.randbytes(65536)
    os.setxattr(a / "f", "user.large", large)
    os.setxattr(b / "f", b"user.\xff", b"")
    os.setxattr(a / "f", "trusted.hidden", b"x")
    assert os.getxattr(b / "f", "user.large") == large and os.getxattr(a / "f", b"user.\xff") == b""
    assert "trusted" not in sh(f"{NOBODY} getfattr -m - f", b) and "trusted.hidden" in os.listxattr(b / "f")
    fails(errno.E2BIG, lambda: os.setxattr(a / "f", "user.x", bytes(65537)))
    fails(errno.ENOSPC, lambda: os.setxattr(a / "f", "user.x", large))
    fails(errno.ERANGE, lambda: os.setxattr(a / "f", "user." + "n" * 251, b""))
    fails(errno.EOPNOTSUPP, lambda: os.setxattr(a / "f", "other.x", b""))
    fails(errno.ENODATA, lambda: os.getxattr(b / "f", "user.x"))


@scenario
def the_limits_of_names_and_sizes(a: Path, b: Path) -> None:
    fails(errno.ENAMETOOLONG, (a / ("n" * 256)).touch)
    (a / "link").symlink_to("t" * 4095)
    assert os.readlink(b / "link") == "t" * 4095
    fd = os.open(a / "f", os.O_RDWR | os.O_CREAT)
    os.pwrite(fd, b"z", 2**63 - 2)
    assert os.pread(os.open(b / "f", os.O_RDONLY), 2, 2**63 - 3) == b"\0z"
    fails(errno.EFBIG, lambda: os.write(os.open(b / "f", os.O_WRONLY | os.O_APPEND), b"z"))


@scenario
def times_before_1970_and_far_ahead(a: Path, b: Path) -> None:
    (a / "f").touch()
    for ns in (-1, -(10**19) - 123, 0, 2**33 * 10**9 + 999_999_999, 10**26 + 1):
        os.utime(a / "f", ns=(ns, ns + 1))
        assert ((b / "f").stat().st_atime_ns, (b / "f").stat().st_mtime_ns) == (ns, ns + 1)
    assert abs(int(sh("stat -c %W f", b)) - time.time()) < 100


@scenario
def a_petabyte_with_many_holes(a: Path, b: Path) -> None:
    offsets = [i << 37 for i in range(1, 9001)]
    fd = os.open(a / "f", os.O_RDWR | os.O_CREAT)
    for offset in offsets:
        os.pwrite(fd, b"%d" % offset, offset)
    other, found, position = os.open(b / "f", os.O_RDWR), [], 0
    with contextlib.suppress(OSError):
        while True:
            found.append(position := os.lseek(other, position, os.SEEK_DATA))
            position = os.lseek(other, position, os.SEEK_HOLE)
    assert found == offsets and offsets[-1] > 10**15
    assert all(os.pread(other, 30, offset - 1).strip(b"\0") == b"%d" % offset for offset in offsets[::100])
    os.ftruncate(other, offsets[1])
    assert os.fstat(fd).st_blocks * 512 == 65536
    sh(f"fallocate -p -o 0 -l {offsets[1]} f", a)
    assert os.fstat(other).st_blocks == 0
    fails(errno.ENXIO, lambda: os.lseek(other, 0, os.SEEK_DATA))


@scenario
def an_unnamed_file_can_be_given_a_name(a: Path, b: Path) -> None:
    fd = os.open(a, os.O_TMPFILE | os.O_RDWR, 0o640)
    os.write(fd, b"draft")
    os.fsync(fd)
    time.sleep(1.5)
    assert os.listdir(b) == [] and os.fstat(fd).st_nlink == 0
    os.link(f"/proc/self/fd/{fd}", "f", dst_dir_fd=os.open(a, os.O_RDONLY), follow_symlinks=True)
    os.close(fd)
    time.sleep(4.5)
    assert (b / "f").read_bytes() == b"draft" and (b / "f").stat().st_nlink == 1


@scenario
def direct_and_synchronous_files_and_copies(a: Path, b: Path) -> None:
    data, buffer = random.randbytes(9 << 20), mmap.mmap(-1, 9 << 20)
    buffer[:] = data
    assert os.write(os.open(a / "f", os.O_WRONLY | os.O_CREAT | os.O_DIRECT | os.O_SYNC), buffer) == len(data)
    source, target, done = os.open(b / "f", os.O_RDONLY), os.open(b / "g", os.O_WRONLY | os.O_CREAT), 0
    while copied := os.copy_file_range(source, target, 1 << 30, 7 + done, done):
        done += copied
    assert os.readv(os.open(a / "g", os.O_RDONLY | os.O_DIRECT), [buffer]) == len(data) - 7 and buffer[:-7] == data[7:]


@scenario
def programs_run_and_can_be_replaced(a: Path, b: Path) -> None:
    for program, code in (("true", 0), ("false", 1), ("true", 0)):
        sh(f"cp /bin/{program} program", a)
        assert subprocess.run([b / "program"], check=False).returncode == code


@scenario
def a_mapping_is_current_after_a_lock(a: Path, b: Path) -> None:
    (a / "f").write_bytes(b"0")
    writer = os.open(a / "f", os.O_WRONLY)
    with open(b / "f", "r+b") as f, mmap.mmap(f.fileno(), 0) as view:
        for digit in (b"1", b"2", b"3"):
            assert view[:] != digit
            os.pwrite(writer, digit, 0)
            fcntl.flock(f, fcntl.LOCK_SH)
            assert view[:] == digit


@scenario
def racing_moves_make_no_loop(a: Path, b: Path) -> None:
    for i in range(15):
        x, y = f"x{i}", f"y{i}"
        (a / x / "in").mkdir(parents=True)
        (b / y / "in").mkdir(parents=True)
        moves = ((a / x, a / y / "in/x"), (b / y, b / x / "in/y"))
        moved = together(*(lambda move=move: succeeds(lambda: os.rename(*move), errno.EINVAL, errno.ENOENT) for move in moves))
        assert sum(moved) == 1, moved
    assert sh("find . -type d | wc -l", a).strip() == "61"


@scenario
def a_moved_directory_is_gone_from_its_old_place_at_once(a: Path, b: Path) -> None:
    sh("mkdir 0; echo here >0/f", a)
    for i in range(8):
        assert (b / str(i) / "f").read_text() == "here\n"
        (a / str(i)).rename(a / str(i + 1))
        assert not (b / str(i) / "f").exists()


@scenario
def an_exchange_is_atomic(a: Path, b: Path) -> None:
    def exchange() -> None:
        for _ in range(300):
            assert LIBC.renameat2(-100, bytes(a / "x"), -100, bytes(a / "y"), 2) == 0

    sh("echo x >x; echo y >y", a)
    _, seen = together(exchange, lambda: {(b / "x").read_text() + str(sorted(os.listdir(b))) for _ in range(300)})
    assert seen <= {"x\n['x', 'y']", "y\n['x', 'y']"}, seen


@scenario
def a_listing_shows_each_lasting_name_once(a: Path, b: Path) -> None:
    lasting = [f"keep{i}" for i in range(1500)]
    for i, name in enumerate(lasting):
        (a / name).touch()
        (a / f"go{i}").touch()
    seen = []
    for i, entry in enumerate(os.scandir(b)):
        seen.append(entry.name)
        if i % 40 == 0:
            (a / f"go{1499 - i // 40}").unlink()
            (a / "new").touch()
            (a / "new").rename(a / random.choice(lasting))
            (b / f"more{i}").touch()
    assert len(seen) == len(set(seen)) and set(seen) >= set(lasting)


@scenario
def inode_numbers_are_stable_and_never_reused(a: Path, b: Path) -> None:
    numbers = set()
    for here, there in [(a, b), (b, a)] * 50:
        (here / "f").touch()
        numbers.add(number := (here / "f").stat().st_ino)
        (there / "f").rename(there / "g")
        assert [entry.inode() for entry in os.scandir(here)] == [number] == [(there / "g").stat().st_ino]
        (here / "g").unlink()
    assert len(numbers) == 100


@scenario
def a_removed_working_directory_is_empty(a: Path, b: Path) -> None:
    (a / "d").mkdir()
    os.chdir(b / "d")
    (a / "d").rmdir()
    time.sleep(1.5)
    assert os.stat(".").st_nlink == 0 and os.listdir(".") == []
    fails(errno.ENOENT, Path("f").touch)


@scenario
def opening_with_create_never_loses_a_race(a: Path, b: Path) -> None:
    def churn(folder: Path) -> None:
        for _ in range(400):
            os.close(os.open(folder / "f", os.O_CREAT | os.O_WRONLY))
            (folder / "f").unlink(missing_ok=True)

    together(lambda: churn(a), lambda: churn(b))


@scenario
def two_mounts_that_fight_both_get_on(a: Path, b: Path) -> None:
    counts = {a: 0, b: 0}

    def fight(folder: Path) -> None:
        fd = os.open(folder / "f", os.O_RDWR | os.O_CREAT)
        while min(counts.values()) < 200:
            os.pwrite(fd, b"x" * 5000, counts[folder] % 50 * 3000)
            succeeds((folder / "d").mkdir, errno.EEXIST)
            succeeds(lambda: (folder / "f").rename(folder / "f"), errno.ENOENT)
            counts[folder] += 1

    together(*(lambda folder=folder: fight(folder) for folder in (a, a, b, b)))
    assert (b / "f").stat().st_size > 100_000


@scenario
def byte_ranges_lock_across_mounts(a: Path, b: Path) -> None:
    mine, theirs = os.open(a / "f", os.O_RDWR | os.O_CREAT), os.open(b / "f", os.O_RDWR)

    def is_free(kind: int, start: int, length: int) -> bool:
        free = succeeds(lambda: fcntl.lockf(theirs, kind | fcntl.LOCK_NB, length, start), errno.EAGAIN)
        fcntl.lockf(theirs, fcntl.LOCK_UN)
        return free

    fcntl.lockf(mine, fcntl.LOCK_EX, 100, 0)
    fcntl.lockf(mine, fcntl.LOCK_UN, 10, 40)
    fcntl.lockf(mine, fcntl.LOCK_SH, 10, 90)
    assert is_free(fcntl.LOCK_EX, 40, 10) and is_free(fcntl.LOCK_SH, 90, 0) and is_free(fcntl.LOCK_EX, 100, 0)
    assert not is_free(fcntl.LOCK_SH, 39, 2) and not is_free(fcntl.LOCK_EX, 99, 1)
    answer = fcntl.fcntl(theirs, fcntl.F_GETLK, struct.pack(FLOCK, fcntl.F_RDLCK, 0, 60, 1, 0))
    assert struct.unpack(FLOCK, answer)[:4] == (fcntl.F_WRLCK, 0, 50, 40)
    waiter = in_child(lambda: fcntl.lockf(theirs, fcntl.LOCK_EX, 1, 0))
    time.sleep(0.3)
    assert os.waitpid(waiter, os.WNOHANG) == (0, 0)
    os.close(os.open(a / "f", os.O_RDONLY))
    assert finishes(waiter) and is_free(fcntl.LOCK_EX, 0, 0)


@scenario
def locks_end_with_their_holder(a: Path, b: Path) -> None:
    whole = struct.pack(FLOCK, fcntl.F_WRLCK, 0, 0, 0, 0)
    other = os.open(b / "f", os.O_RDWR | os.O_CREAT)
    for take in (lambda fd: fcntl.flock(fd, fcntl.LOCK_EX), lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX),
                 lambda fd: fcntl.fcntl(fd, fcntl.F_OFD_SETLKW, whole)):
        holder = in_child(lambda take=take: (take(os.open(a / "f", os.O_RDWR)), time.sleep(60)))
        while succeeds(lambda: fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB), errno.EAGAIN):
            fcntl.lockf(other, fcntl.LOCK_UN)
        os.kill(holder, signal.SIGKILL)
        os.waitpid(holder, 0)
        fcntl.lockf(other, fcntl.LOCK_EX)
        fcntl.lockf(other, fcntl.LOCK_UN)


@scenario
def a_handled_signal_ends_the_wait_for_a_lock_and_takes_nothing(a: Path, b: Path) -> None:
    mine, theirs = os.open(a / "f", os.O_RDWR | os.O_CREAT), os.open(b / "f", os.O_RDWR)
    fcntl.flock(mine, fcntl.LOCK_EX)
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.3, 0.3)
    assert LIBC.flock(theirs, fcntl.LOCK_EX) == -1 and ctypes.get_errno() == errno.EINTR
    signal.setitimer(signal.ITIMER_REAL, 0)
    fcntl.flock(mine, fcntl.LOCK_UN)
    fcntl.flock(mine, fcntl.LOCK_EX | fcntl.LOCK_NB)


main()
