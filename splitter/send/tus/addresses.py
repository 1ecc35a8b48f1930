"""How the URL of an upload is written in the journal and the register.

An address is relative to the link's URL, so that a secret in that URL is never stored. That of an upload at
another origin starts with the origin and a space, which no URL holds.
"""

from yarl import URL

from splitter.common.errors import SplitterError
from splitter.common.text import printable
from splitter.links.spec import LinkSpec
from splitter.web.requester import may_contact, same_origin

_OUR_QUERY = "{query}"


class Addresses:
    def __init__(self, spec: LinkSpec) -> None:
        self._spec = spec
        self._base = spec.http_url
        self.folder = self._base.raw_path.rstrip("/") + "/"

    def of(self, url: URL) -> str:
        """Raises SplitterError if no upload may go there."""
        if not may_contact(self._spec, url):
            advice = (
                "an https link never goes down to http, so tell the server that it is behind a proxy"
                if (self._base.scheme, url.scheme) == ("https", "http")
                else "if you trust that host with the files and the login, name it in --tus-upload-host "
                "(tus_upload_hosts in a config), or else tell the server that it is behind a proxy"
            )
            raise SplitterError(
                f"the server puts its uploads at {printable(str(url.origin()))}, "
                f"which is another origin: {advice}"
            )
        query = url.raw_query_string
        if self._base.raw_query_string:
            query = query.replace(self._base.raw_query_string, _OUR_QUERY)
        origin = "" if same_origin(url, self._base) else f"{url.origin()} "
        return origin + url.raw_path.removeprefix(self.folder) + (f"?{query}" if query else "")

    def url(self, upload: str) -> URL:
        origin, _, relative = upload.rpartition(" ")
        server = URL(origin, encoded=True) if origin else self._base
        path, _, query = relative.partition("?")
        return URL.build(
            scheme=server.scheme,
            authority=server.raw_authority,
            path=path if path.startswith("/") else self.folder + path,
            query_string=query.replace(_OUR_QUERY, self._base.raw_query_string),
            encoded=True,
        )

    def allowed(self, upload: str) -> bool:
        """An earlier run may have allowed a host that this one does not."""
        try:
            return may_contact(self._spec, self.url(upload))
        except ValueError:
            return False

    def is_an_upload(self, upload: str) -> bool:
        """False for the place where uploads are created, and for the folders above it."""
        url = self.url(upload)
        around = self.folder.startswith(url.raw_path.rstrip("/") + "/") and same_origin(url, self._base)
        return not around or url.raw_query_string not in ("", self._base.raw_query_string)

    def in_join(self, upload: str, *, absolute: bool) -> str:
        url = self.url(upload)
        return str(url.with_query(None)) if absolute or not same_origin(url, self._base) else url.raw_path
