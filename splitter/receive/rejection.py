"""Why a file is not stored, as its sender is told."""

import errno

from splitter.common.errors import describe
from splitter.wire.frames import DIFFERENT_FILE, DISK_FULL, Status

# These errors come from the file's name or size, so a retry is useless. Any other may be mended.
_LASTING = {errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.EFBIG}
NO_SPACE = {errno.ENOSPC, errno.EDQUOT}
_BROKEN = {errno.EROFS, errno.EIO}


class Rejection(Exception):
    def __init__(self, reason: str, status: Status = Status.REFUSED) -> None:
        super().__init__(reason)
        self.status = status

    @property
    def here(self) -> str:
        """The reason, for a user at whose own end the file was to be stored."""
        reason = str(self).replace(" at the receiver", " here").replace("the receiver's disk", "the disk")
        return reason.replace("the receiver", "splitter")


class Taken(Rejection):
    def __init__(self, reason: str = DIFFERENT_FILE) -> None:
        super().__init__(reason, Status.NAME_TAKEN)


class Missing(Rejection):
    def __init__(self) -> None:
        super().__init__("nothing has that name at the receiver", Status.MISSING)


def as_rejection(error: Rejection | OSError) -> Rejection:
    if isinstance(error, Rejection):
        return error
    if error.errno in NO_SPACE:
        return Rejection(DISK_FULL, Status.UNAVAILABLE)
    passing = Status.UNAVAILABLE if error.errno in _BROKEN else Status.TRY_LATER
    reason = f"the receiver cannot store it: {describe(error)}"
    return Rejection(reason, Status.REFUSED if error.errno in _LASTING else passing)
