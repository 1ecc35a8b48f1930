"""What S3 needs of this machine, found out without loading botocore."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from splitter.common.errors import UsageError
from splitter.links.spec import LinkSpec

if TYPE_CHECKING:
    from splitter.web.s3.bucket import Bucket


def bucket_class() -> "type[Bucket]":
    try:
        from splitter.web.s3.bucket import Bucket
    except ImportError:
        raise UsageError(
            "s3:// links need the s3 extra: run pip install '.[s3]' in splitter's source folder"
        ) from None
    return Bucket


def trusted_file(spec: LinkSpec) -> Path | None:
    bundle = os.environ.get("AWS_CA_BUNDLE")
    return spec.ca_file or (Path(bundle) if bundle else None)
