"""A tree that is hard to copy, and running the real `get` and `verify`."""

import json
import os
import stat

from tests.command import splitter
from tests.files.trees import MIB, plant, rewrite_unseen

ODD_NAMES = [
    "a b",
    "-rf",
    "new\nline",
    "é\u202e",
    os.fsdecode(b"\xff\xfe"),
    "%41?#*",
    "$(id);'",
    "x" * 255,
    "\\",
]


def plant_odd_tree(root):
    plant(root, {f"odd/{name}": os.fsencode(name) for name in ODD_NAMES})
    plant(root, {"empty": b"", "deep/er/large": os.urandom(MIB + 1), "run": b"#!", "private/key": b"k"})
    (root / "hollow").mkdir()
    for name, target in {
        "to-file": "run",
        "to-folder": "deep",
        "nowhere": "gone\n",
        "outside": "/etc",
    }.items():
        (root / name).symlink_to(target)
    for name, mode in {"run": 0o755, "private/key": 0o600, "private": 0o700, "hollow": 0o750}.items():
        (root / name).chmod(mode)
    os.utime(root / "run", ns=(0, 1_234_567_890_123_456_789))


def portrait(root):
    """Each thing's kind, permissions and content or target, and but for links its time."""
    found = {}
    for path in [root, *root.rglob("*")]:
        status = path.lstat()
        if stat.S_ISLNK(status.st_mode):
            found[path.relative_to(root)] = os.readlink(path)
        else:
            content = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
            found[path.relative_to(root)] = status.st_mode, status.st_mtime_ns, content
    return found


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    rewrite_unseen(path, content)


def report(command, *arguments, status=0, **options):
    done = splitter(command, *arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)
