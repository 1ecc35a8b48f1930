"""Which links can be used together to send files."""

from collections.abc import Sequence

from splitter.common.errors import UsageError
from splitter.engine.channel import Terms
from splitter.engine.policy import Policy
from splitter.links.destinations import BY_SCHEME, S3, SOCKET, TUS
from splitter.links.parse import STREAM_SCHEME
from splitter.links.spec import LinkSpec


def check_links(specs: Sequence[LinkSpec], policy: Policy, *, probing: bool = False) -> None:
    """Raise UsageError, with the reason, if these links and this policy do not go together."""
    if not specs:
        raise UsageError("there is no link to send on")
    if any(spec.url.scheme == STREAM_SCHEME for spec in specs):
        raise UsageError(
            "srtla:// is for live video: use `splitter stream send`, or source.stream in a config"
        )
    if not probing:
        _check_one_destination(specs)
    policy.check([Terms(spec.priority) for spec in specs])


def _check_one_destination(specs: Sequence[LinkSpec]) -> None:
    kinds = {BY_SCHEME[spec.url.scheme] for spec in specs}
    if len(kinds) > 1:
        schemes = " and ".join(sorted({f"{spec.url.scheme}://" for spec in specs}))
        raise UsageError(
            f"links to {schemes} lead to different kinds of destination; only probe can mix them"
        )
    if kinds == {S3} and len({spec.url for spec in specs}) > 1:
        raise UsageError("s3:// links share each file's parts, so they need the same bucket and prefix")
    if kinds == {TUS} and len({spec.url for spec in specs}) > 1:
        raise UsageError("tus links share each file's parts, so they need the same URL")
    if len({(spec.tus_metadata, spec.tus_upload_hosts) for spec in specs}) > 1:
        raise UsageError("tus links share each file, so they need the same metadata and upload hosts")
    part_sizes = {spec.part_size for spec in specs} - {None}
    if part_sizes and not all(kind.takes_part_size for kind in kinds):
        raise UsageError("only s3:// and tus links cut files into parts: leave the part size out")
    if len(part_sizes) > 1:
        raise UsageError("the links share each file's parts, so they need the same part size")
    if kinds == {SOCKET} and len({spec.url.raw_path for spec in specs}) > 1:
        raise UsageError("the links share each file, so their URLs need the same folder")
