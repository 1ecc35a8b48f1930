"""Who may use what arrives at a receiver."""

import stat

import pytest

from tests.command import receiving
from tests.files.trees import send


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    ("consent", "existing", "expected"),
    [
        ([], "fail", 0o550),
        ([], "replace", 0o550),
        (["--allow-replace"], "fail", 0o550),
        (["--allow-replace"], "replace", 0o750),
    ],
)
def test_a_read_only_folder_becomes_writable_only_if_both_ends_agree_to_replace(
    source, inbox, consent, existing, expected
):
    source.chmod(0o750)
    (inbox / "src").mkdir(0o555)
    with receiving(inbox, *consent, umask=0o022) as receiver:
        send(source, "--to", receiver.url, "--existing", existing)
    assert mode(inbox / "src") == expected
