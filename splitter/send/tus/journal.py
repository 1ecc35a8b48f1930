"""The journal of one file's way to a tus server: the uploads made for it, and its checksum."""

from splitter.send.http.state.journal import JournalEntry

# The part number given to uploads that are only to be deleted.
WASTE = 0


class TusEntry(JournalEntry):
    folder = "tus-uploads"
    destination_key = "server"

    def _forget_progress(self) -> None:
        self.uploads: dict[str, int] = {}
        """Every upload that was created, with the number of its part. A part's last one counts."""
        self.sha256: str | None = None
        self.joining = False
        """A join was asked for, and no answer has shown that it did not happen."""
        self.final: str | None = None
        """The upload that the parts were joined into."""
        self.was_readable = False
        """It could be downloaded before the parts were deleted."""

    def _take_progress(self, record: dict[str, object]) -> None:
        match record:
            case {"part": int(number), "upload": str(upload)}:
                self.uploads[upload] = number
            case {"joining": bool(joining)}:
                self.joining = joining
            case {"sha256": str(sha256)}:
                self.sha256 = sha256
            case {"final": str(final)}:
                self.final = final
            case {"readable": True}:
                self.was_readable = True
            case _:
                raise ValueError(record)

    def upload_of(self, number: int) -> str | None:
        return next((upload for upload, part in reversed(self.uploads.items()) if part == number), None)

    def created(self, number: int, upload: str) -> None:
        self._note({"part": number, "upload": upload})

    def hashed(self, sha256: bytes) -> None:
        self._note({"sha256": sha256.hex()})

    def found_readable(self) -> None:
        self._note({"readable": True}, durable=True)

    def note_joining(self, joining: bool) -> None:
        # A reader that does not know `joining` takes the line for the checksum, and so reads on.
        self._note({"sha256": self.sha256, "joining": joining}, durable=True)

    def joined(self, final: str) -> None:
        self._note({"final": final}, durable=True)
