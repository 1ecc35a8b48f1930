"""A real far end, or several, for each registered destination. Each stands behind a middlebox.

A destination that is registered in `links/destinations.py` and has no entry in FAR_ENDS fails the suite.
"""

import base64
import contextlib
import os
import re
import uuid
from dataclasses import dataclass, field
from email.utils import formatdate
from pathlib import Path
from urllib.parse import quote, unquote

from splitter.links.destinations import DESTINATIONS, HTTP, S3, SOCKET, TUS
from tests import servers
from tests.command import receiving
from tests.contract.middlebox import Middlebox
from tests.contract.web import Answer, Asked, ask, relaying, serving
from tests.files.trees import contents, plant


@dataclass
class FarEnd:
    to: str
    box: Middlebox
    root: Path
    words: dict = field(default_factory=dict)
    """Keys of a link, besides `to`."""
    env: dict = field(default_factory=dict)
    has_names: bool = True
    """A name holds one file, which `--existing` is about."""
    shows_names: bool = True

    def held(self, folder):
        """The name and content of each whole file that was sent under this folder's name."""
        files = contents(self.root / folder).items()
        return [(f"{folder}/{name}", content) for name, content in files if ".splitter-" not in name]

    def plant(self, name, content):
        """As another program would."""
        plant(self.root, {name: content})

    @property
    def options(self):
        return ["--to", self.to, *(f"--{key.replace('_', '-')}={value}" for key, value in self.words.items())]


@contextlib.contextmanager
def behind_middlebox(url):
    box = Middlebox(url)
    with serving(box.answer) as front:
        yield front, box


@contextlib.contextmanager
def receiver(home):
    with receiving(home, "--allow-replace", drain=True) as process:
        box = Middlebox(process.url)
        with relaying(process.url, box.alter) as address:
            yield FarEnd(f"tcp://{address}", box, home)


@contextlib.contextmanager
def put(home):
    with servers.nginx(home) as server, behind_middlebox(server.url) as (url, box):
        yield FarEnd(f"{url}/", box, server.root)


@contextlib.contextmanager
def write_only(home):
    settings = (
        "client_max_body_size 0; location / { create_full_put_path on; limit_except PUT { deny all; } }"
    )
    with servers.nginx(home, settings=settings) as server, behind_middlebox(server.url) as (url, box):
        yield FarEnd(f"{url}/", box, server.root, shows_names=False)


@contextlib.contextmanager
def webdav(home):
    with servers.wsgidav(home) as server, behind_middlebox(server.url) as (url, box):
        yield FarEnd(f"{url}/", box, server.root)


@dataclass
class Nameless(FarEnd):
    """It keeps every upload apart, and the test notes the name that each came with."""

    uploads: dict = field(default_factory=dict)

    def held(self, folder):
        found = []
        for name, path, size in list(self.uploads.get(folder, ())):
            with contextlib.suppress(FileNotFoundError):
                if len(content := path.read_bytes()) == size or size is None:
                    found.append((name, content))
        return found

    def note(self, name, path, size=None):
        self.uploads.setdefault(name.partition("/")[0], []).append((name, path, size))


@contextlib.contextmanager
def posting(home, success):
    def answer(asked):
        if asked.method != "POST" or asked.path != "/upload":
            return Answer(405 if asked.path == "/upload" else 404, {"server": "shop"})
        (path := home / str(uuid.uuid4())).write_bytes(asked.body)
        far.note(unquote(asked.headers["content-disposition"].rpartition("''")[2]), path)
        return success

    home.mkdir(parents=True, exist_ok=True)
    with serving(answer) as server, behind_middlebox(server) as (url, box):
        yield (far := Nameless(f"{url}/upload", box, home, {"method": "POST"}, {}, False, False))


def post(home):
    page = b"<html><body>Thank you.</body></html>"
    return posting(home, Answer(200, {"server": "shop", "content-type": "text/html"}, page))


def post_303(home):
    return posting(home, Answer(303, {"server": "shop", "location": "/thanks"}))


@dataclass
class Bucket(FarEnd):
    client: object = None

    def plant(self, name, content):
        # rclone would not see a file that came by another way.
        self.client.put_object(Bucket=servers.BUCKET, Key=name, Body=content)


@contextlib.contextmanager
def s3(home):
    with (
        servers.rclone_s3(home) as server,
        behind_middlebox(server.url) as (url, box),
        contextlib.closing(servers.s3_client(server.url)) as client,
    ):
        yield Bucket(f"s3://{servers.BUCKET}/", box, server.root, env=servers.aws_env(url), client=client)


def filename(asked):
    named = re.search(r"filename ([^,]*)", asked.headers.get("upload-metadata", ""))
    return named and base64.b64decode(named[1]).decode()


@contextlib.contextmanager
def tus(home):
    def note(asked, answer):
        if asked.method == "POST" and answer.status == 201 and (name := filename(asked)):
            size = asked.headers.get("upload-length")
            far.note(name, server.root / answer.headers["location"].rpartition("/")[2], size and int(size))

    with servers.resumable_upload(home) as server, behind_middlebox(server.url) as (url, box):
        box.watch = note
        yield (far := Nameless(f"tus+{url}/files/", box, server.root, shows_names=False))


class TusFolder:
    """tus on a WebDAV folder, as ownCloud Infinite Scale has it: an upload replaces the file of its name."""

    def __init__(self, dav):
        self._dav, self._uploads = dav, {}

    def answer(self, asked):
        marks = {"tus-resumable": "1.0.0", "date": formatdate(usegmt=True)}
        if asked.method == "OPTIONS":
            abilities = {"tus-version": "1.0.0", "tus-extension": "creation,termination", "dav": "1, 2"}
            return Answer(204, marks | abilities)
        if asked.method == "POST":
            upload = [filename(asked), int(asked.headers["upload-length"]), b""]
            if self._finish(upload):
                return Answer(201, marks | {"location": ""})
            self._uploads[address := f"/data/{uuid.uuid4()}"] = upload
            return Answer(201, marks | {"location": address})
        if not asked.path.startswith("/data/"):
            answer = ask(self._dav.url, asked)
            return Answer(answer.status, marks | answer.headers, answer.body)
        if (upload := self._uploads.get(asked.path)) is None:
            return Answer(404, marks)
        if asked.method == "PATCH":
            if int(asked.headers["upload-offset"]) != len(upload[2]):
                return Answer(409, marks)
            upload[2] += asked.body
        if asked.method == "DELETE" or self._finish(upload):
            del self._uploads[asked.path]
        progress = {"upload-offset": len(upload[2]), "upload-length": upload[1]}
        return Answer(200 if asked.method == "HEAD" else 204, marks | progress)

    def _finish(self, upload):
        name, size, content = upload
        if len(content) == size:
            os.makedirs((self._dav.root / "files" / name).parent, exist_ok=True)
            assert ask(self._dav.url, Asked("PUT", quote(f"/files/{name}"), body=content)).status < 300
        return len(content) == size


@contextlib.contextmanager
def tus_folder(home):
    with (
        servers.wsgidav(home) as dav,
        serving(TusFolder(dav).answer) as server,
        behind_middlebox(server) as (url, box),
    ):
        (dav.root / "files").mkdir()
        yield FarEnd(f"tus+{url}/files", box, dav.root / "files")


FAR_ENDS = {
    SOCKET: [receiver],
    HTTP: [put, write_only, webdav, post, post_303],
    S3: [s3],
    TUS: [tus, tus_folder],
}
EVERY_FAR_END = [far_end for destination in DESTINATIONS for far_end in FAR_ENDS[destination]]
