"""The journal of one multipart upload: its ID, and then a line for each finished part."""

from splitter.send.http.state.journal import JournalEntry


class S3Entry(JournalEntry):
    folder = "uploads"
    destination_key = "bucket"

    def _forget_progress(self) -> None:
        self.upload_id: str | None = None
        self.etags: dict[int, str] = {}
        self.sha256s: dict[int, str] = {}
        """The SHA-256 of each finished part. Older journals lack them."""

    def _take_progress(self, record: dict[str, object]) -> None:
        match record:
            case {"upload_id": str(upload_id)}:
                self.upload_id = upload_id
            case {"part": int(number), "etag": str(etag)} if self.upload_id:
                self.etags[number] = etag
                if sha256 := record.get("sha256"):
                    self.sha256s[number] = str(sha256)
            case _:
                raise ValueError(record)

    def created(self, upload_id: str) -> None:
        self._note({"upload_id": upload_id}, durable=True)

    def finished(self, number: int, etag: str, sha256: bytes) -> None:
        self._note({"part": number, "etag": etag, "sha256": sha256.hex()})
