import json
import sys
import threading
from datetime import UTC, datetime, timedelta

import anyio
import botocore.session
import pytest
from botocore.credentials import RefreshableCredentials

from splitter.common.errors import SplitterError
from splitter.web.s3.bucket import Bucket
from tests.servers import aws_env

pytestmark = pytest.mark.anyio


@pytest.fixture
def configure(monkeypatch, tmp_path):
    def apply(config="", **settings):
        (tmp_path / "config").write_text(f"[default]\n{config}\n")
        for name, value in (aws_env("") | {"AWS_CONFIG_FILE": str(tmp_path / "config")} | settings).items():
            if value:
                monkeypatch.setenv(name, value)

    return apply


@pytest.mark.parametrize(
    ("bucket", "config", "settings", "expected"),
    [
        ("abc", "", {"AWS_REGION": "eu-west-1"}, "https://abc.s3.eu-west-1.amazonaws.com/"),
        ("a.b.c", "region = eu-west-1", {}, "https://s3.eu-west-1.amazonaws.com/a.b.c/"),
        ("abc", "", {"AWS_ENDPOINT_URL": "http://s3.test:9000/base"}, "http://s3.test:9000/base/abc/"),
        (
            "abc",
            "s3 =\n addressing_style = virtual",
            {"AWS_ENDPOINT_URL_S3": "https://s3.test"},
            "https://abc.s3.test/",
        ),
    ],
)
async def test_urls_follow_the_aws_settings(configure, bucket, config, settings, expected):
    configure(config, **settings)
    await (found := Bucket(bucket)).load()
    assert (
        str(found.object_url("a//../b+ c", {"uploadId": "x/+"}))
        == f"{expected}a//../b%2B%20c?uploadId=x%2F%2B"
    )


@pytest.mark.parametrize(
    ("settings", "reason"),
    [({"AWS_PROFILE": "absent"}, r"profile \(absent\)"), ({"AWS_ENDPOINT_URL": "s3.test"}, "is not a URL")],
)
async def test_bad_settings_are_named(configure, settings, reason):
    configure(**settings)
    with pytest.raises(SplitterError, match=reason):
        await Bucket("abc").load()


async def test_credentials_about_to_expire_are_renewed_while_the_loop_runs(configure, tmp_path):
    """The process gives keys that are about to expire, and only once this loop has asked it to."""
    expiry = "(datetime.now(UTC) + timedelta(seconds=50)).isoformat()"
    keys = json.dumps({"Version": 1, "AccessKeyId": "TEMP", "SecretAccessKey": "s"})
    (tmp_path / "keys.py").write_text(
        "import json, os, time\nfrom datetime import *\n"
        f"while not os.path.exists('{tmp_path}/go'): __import__('time').sleep(0.01)\n"
        f"print(json.dumps({keys} | dict(SessionToken=open('{tmp_path}/go').read(), Expiration={expiry})))"
    )
    configure(f"credential_process = {sys.executable} -IS {tmp_path}/keys.py", AWS_ACCESS_KEY_ID="")
    bucket = Bucket("abc")
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(bucket.load)
        await anyio.sleep(0.3)
        (tmp_path / "go").write_text("first")
    (tmp_path / "go").write_text("second")
    headers = dict(await bucket.sign("HEAD", bucket.object_url("k", {}), [], "UNSIGNED-PAYLOAD"))
    assert headers["X-Amz-Security-Token"] == "second"
    assert "Credential=TEMP/" in headers["Authorization"]


@pytest.mark.parametrize("minutes", [5, 12])
async def test_signing_goes_on_with_valid_keys_while_their_renewal_hangs(configure, monkeypatch, minutes):
    """botocore renews from 15 minutes before the end, and from 10 minutes makes every caller wait."""
    answer = threading.Event()

    def renew():
        answer.wait(60)
        later = expiry + timedelta(hours=1)
        return {"access_key": "NEW", "secret_key": "s", "token": "new", "expiry_time": later.isoformat()}

    async def token():
        headers = await bucket.sign("HEAD", bucket.object_url("k", {}), [], "UNSIGNED-PAYLOAD")
        return dict(headers)["X-Amz-Security-Token"]

    now = datetime.now(UTC)
    expiry = now + timedelta(hours=1)
    credentials = RefreshableCredentials("OLD", "s", "old", expiry, renew, "sts", lambda: now)
    monkeypatch.setattr(botocore.session.Session, "get_credentials", lambda session: credentials)
    configure()
    await (bucket := Bucket("abc")).load()
    now = expiry - timedelta(minutes=minutes)
    with anyio.fail_after(30):
        assert [await token() for _ in range(3)] == ["old"] * 3
        answer.set()
        while await token() != "new":
            await anyio.sleep(0.01)
