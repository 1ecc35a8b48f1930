"""File systems as people have them: small ones, and those whose system calls fail or crawl."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest

from tests.programs import need

NO_HARD_LINKS = "link,linkat:error=EPERM"
NO_EXCLUSIVE_RENAME = "renameat2:error=EINVAL"


@contextlib.contextmanager
def small_disk(folder, mib, popen=subprocess.Popen):
    """A path to an empty file system of this size. It is mounted on `folder`, in a namespace of its own."""
    folder.mkdir(exist_ok=True)
    script = f'mount -t tmpfs -o size={mib}m disk "$0" && echo mounted && exec cat'
    command = [need("unshare"), "--map-root-user", "--mount", "sh", "-c", script, folder]
    with popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        yield Path(f"/proc/{holder.pid}/root{folder}")


@contextlib.contextmanager
def exfat(folder):
    """A path to an empty exFAT file system, which ignores case."""
    if os.geteuid():
        pytest.skip("mounting an image takes root")
    folder.mkdir()
    with open(image := folder.with_suffix(".img"), "wb") as file:
        file.truncate(16 << 20)
    subprocess.run([need("mkfs.exfat"), image], check=True, capture_output=True)
    need("mount.exfat-fuse")
    script = 'mount -t exfat-fuse -o loop "$1" "$0" >/dev/null && echo mounted && cat; umount -l "$0"'
    command = [need("unshare"), "--mount", "sh", "-c", script, folder, image]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        yield Path(f"/proc/{holder.pid}/root{folder}")


def fill(folder, name=".ballast"):
    """Use up the rest of the disk, and return the file that does."""
    with contextlib.suppress(OSError), open(folder / name, "ab", buffering=0) as ballast:
        while ballast.write(bytes(1 << 20)):
            pass
    return folder / name


def with_faults(*faults, only=None):
    """The start of a command line. Each fault is strace's, such as `fsync:error=EINVAL`."""
    calls = ",".join(fault.partition(":")[0] for fault in faults)
    injections = [f"--inject={fault}" for fault in faults]
    paths = [f"--trace-path={only}"] if only else []
    # With -D the command keeps the process id, so killing it ends both.
    return [
        need("strace"),
        "-D",
        "-f",
        "--seccomp-bpf",
        "-o",
        os.devnull,
        f"--trace={calls}",
        *injections,
        *paths,
    ]
