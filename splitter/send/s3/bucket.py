"""A bucket, with what uploads have learnt about its server."""

from collections import defaultdict

from splitter.send.http.conditions import Conditions
from splitter.send.http.place import Manners
from splitter.web.s3.bucket import Bucket


class TargetBucket(Bucket):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.conditions: dict[str, Conditions] = defaultdict(Conditions)
        """Support for conditional writes, by method: a server may have it for PUT but not for completion."""
        self.manners = Manners(ignores_tags=True)
