"""Errors meant for the user: each carries its one-line message and its exit status."""


class SplitterError(Exception):
    """The work failed."""

    exit_status = 1


class UsageError(SplitterError, ValueError):
    """An argument, a flag or the config is wrong."""

    exit_status = 2


class DoesNotFit(SplitterError):
    """The links cannot carry the demand."""

    exit_status = 3


class ConnectError(SplitterError):
    """The far end, or a target behind it, was not reached or did not let us in."""


class DeliveryError(SplitterError):
    """One item failed and the others can go on.

    Below the library and the commands, the message gives the cause without the item's name.
    """

    def __init__(self, message: str, *, retry: bool = False) -> None:
        super().__init__(message)
        self.retry = retry
        """The cause may pass by itself, as a full disk or a file being rewritten may."""
        self.failures: dict[str, str] = {}
        """From `Agent.send` and `Agent.get`: the name of each file that failed, and the cause."""


class DestinationTrouble(DeliveryError):
    """The destination is full or cannot write. No item of this size or more is worth sending for now."""

    def __init__(self, message: str) -> None:
        super().__init__(message, retry=True)


def first_failure(error: BaseException) -> BaseException:
    """The error itself, out of the groups that task groups have put around it."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def describe(error: BaseException) -> str:
    """The cause in words, without the `[Errno 111]` that `str` puts before it."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, TimeoutError):
        return str(error) or "timed out"
    return str(error) or type(error).__name__
