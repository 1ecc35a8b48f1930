"""Stock servers to upload to, on loopback or on the lab's far host."""

import contextlib
import functools
import json
import os
import socket
import subprocess
import sys
import uuid
from dataclasses import dataclass
from pathlib import Path

from tests.lab import FAR, wait_until
from tests.programs import free_port, need

BUCKET = "bucket"
ACCESS_KEY, SECRET_KEY = "AKIDFORTESTS", "secret/for+tests"
WRITER_KEY = "AKIDTHATONLYWRITES"

NGINX_CONFIG = """
user root; daemon off; master_process off; pid {home}/pid; error_log {home}/error.log;
events {{}}
http {{
    log_format short '$connection $remote_addr $request_method $status $request_length $request_uri';
    access_log {home}/access.log short;
    client_body_temp_path {home}/body; proxy_temp_path {home}/t; fastcgi_temp_path {home}/t;
    uwsgi_temp_path {home}/t; scgi_temp_path {home}/t;
    server {{ listen {listen}; root {home}/root; dav_methods PUT MKCOL DELETE; {settings} }}
}}
"""


@dataclass(frozen=True)
class Server:
    url: str
    root: Path
    """Where the uploads land."""

    @property
    def env(self):
        return aws_env(self.url)


def aws_env(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def _address(lab):
    return (FAR, 8080) if lab else ("127.0.0.1", free_port())


@contextlib.contextmanager
def _running(command, port, lab):
    start = lab.far.popen if lab else subprocess.Popen
    process = start([str(each) for each in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def listening():
        assert process.poll() is None, f"{command[0]} did not start"
        with socket.socket() as trial:
            return trial.connect_ex(("127.0.0.1", port)) == 0

    try:
        lab.far.wait_for_port(port, process) if lab else wait_until(listening, command[0])
        yield
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def nginx(home, lab=None, settings="client_max_body_size 0;", tls=False):
    """WebDAV that creates no folder unasked. Its requests are logged in `home`/access.log."""
    host, port = _address(lab)
    (home / "root").mkdir(parents=True)
    config = NGINX_CONFIG.format(home=home, listen=f"{host}:{port}{' ssl' * tls}", settings=settings)
    (home / "nginx.conf").write_text(config)
    with _running([need("nginx"), "-e", "stderr", "-c", home / "nginx.conf"], port, lab):
        yield Server(f"http{'s' * tls}://{host}:{port}", home / "root")


@contextlib.contextmanager
def rclone_s3(home, lab=None):
    """It checks signatures and checksums."""
    (home / BUCKET).mkdir(parents=True)
    with rclone_serve("s3", home, lab) as url:
        yield Server(url, home / BUCKET)


@contextlib.contextmanager
def rclone_serve(protocol, folder, lab=None, options=()):
    host, port = _address(lab)
    keys = ["--auth-key", f"{ACCESS_KEY},{SECRET_KEY}"] * (protocol == "s3")
    options = ["--addr", f"{host}:{port}", "--config", os.devnull, *keys, *options]
    with _running([rclone(), "serve", protocol, folder, *options], port, lab):
        yield f"http://{host}:{port}"


def rclone():
    return need("rclone")


@contextlib.contextmanager
def moto_s3():
    host, port = _address(None)
    with _running([need("moto_server"), "-H", host, "-p", port], port, None):
        yield f"http://{host}:{port}"


@contextlib.contextmanager
def seaweedfs(home):
    """WRITER_KEY may do nothing but write."""
    from botocore.exceptions import ClientError

    identities = [
        {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET_KEY}], "actions": actions}
        for key, actions in ((ACCESS_KEY, ["Admin", "Read", "List", "Write"]), (WRITER_KEY, ["Write"]))
    ]
    (home / "data").mkdir(parents=True)
    (home / "s3.json").write_text(json.dumps({"identities": identities}))
    names = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in names]
        ports = {name: each.getsockname()[1] for name, each in zip(names, held, strict=True)}
    settings = ports | {
        "dir": home / "data",
        "ip": "127.0.0.1",
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 256,
        "master.electionTimeout": "200ms",
        "volume.max": 16,
        "volume.minFreeSpace": 0,
        "filer.localSocket": home / "f",
        "s3.localSocket": home / "s",
        "s3.config": home / "s3.json",
        "s3.port.iceberg": 0,
        "s3.port.lance": 0,
    }
    command = [need("weed"), "server", "-s3", *(f"-{name}={value}" for name, value in settings.items())]
    url = f"http://127.0.0.1:{ports['s3.port']}"
    with _running(command, ports["s3.port"], None), contextlib.closing(s3_client(url)) as client:

        def stores():
            with contextlib.suppress(ClientError):
                return client.put_object(Bucket=BUCKET, Key="ready", Body=b"x")

        client.create_bucket(Bucket=BUCKET)
        wait_until(stores, "a volume")
        yield url


@contextlib.contextmanager
def wsgidav(home, login=None):
    """WebDAV that writes in place."""
    host, port = _address(None)
    (home / "root").mkdir(parents=True)
    users = {login[0]: {"password": login[1]}} if login else True
    config = {
        "host": host,
        "port": port,
        "provider_mapping": {"/": str(home / "root")},
        "simple_dc": {"user_mapping": {"*": users}},
        "http_authenticator": {"accept_digest": False, "default_to_digest": False},
    }
    (home / "wsgidav.json").write_text(json.dumps(config))
    with _running([need("wsgidav"), "--config", home / "wsgidav.json"], port, None):
        yield Server(f"http://{host}:{port}", home / "root")


class TusServer(Server):
    @property
    def to(self):
        return f"tus+{self.url}/files/"

    def uploads(self):
        """The content of every upload that it holds, finished or not. Both servers name them by UUID."""
        found = []
        for path in self.root.iterdir():
            with contextlib.suppress(ValueError, FileNotFoundError):
                uuid.UUID(path.name)
                found.append(path.read_bytes())
        return found


@contextlib.contextmanager
def tuspyserver(home, lab=None):
    """It keeps an upload locked for a request on a dead link, and deletes parts when it joins them."""
    host, port = _address(lab)
    (home / "root").mkdir(parents=True)
    script = Path(__file__).parent / "send/tus/tuspyserver_app.py"
    with _running([sys.executable, script, host, port, home / "root"], port, lab):
        yield TusServer(f"http://{host}:{port}", home / "root")


@contextlib.contextmanager
def resumable_upload(home, lab=None, options=()):
    """It checks checksums, and keeps parts until they are deleted."""
    host, port = _address(lab)
    (home / "root").mkdir(parents=True)
    places = ["--host", host, "--port", port, "--upload-dir", home / "root", "--db-path", home / "db"]
    with _running([need("resumable-upload"), "serve", *places, "--enable-downloads", *options], port, lab):
        yield TusServer(f"http://{host}:{port}", home / "root")


TUS_SERVERS = {"tuspyserver": tuspyserver, "resumable-upload": resumable_upload}


@functools.cache
def _boto():
    import boto3

    return boto3.Session(ACCESS_KEY, SECRET_KEY, region_name="us-east-1")


def s3_client(endpoint):
    return _boto().client("s3", endpoint_url=endpoint)


def unfinished_uploads(endpoint):
    """Their keys."""
    with contextlib.closing(s3_client(endpoint)) as client:
        try:
            return [each["Key"] for each in client.list_multipart_uploads(Bucket=BUCKET).get("Uploads", [])]
        except client.exceptions.NoSuchUpload:
            # rclone's answer for a bucket that has never had one.
            return []
