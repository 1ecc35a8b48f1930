"""The private names of libraries that splitter relies on. A renamed hook would be ignored without a word."""

import asyncio
import inspect

import aiohttp
import pytest
from aiohttp.client_proto import ResponseHandler
from botocore.auth import S3SigV4Auth

from splitter.web.connector import LinkConnector


def parameters(function):
    return list(inspect.signature(function).parameters)


def test_aiohttp_opens_connections_through_the_hook_that_we_replace():
    assert parameters(aiohttp.BaseConnector._create_connection) == parameters(
        LinkConnector._create_connection
    )
    assert "self._create_connection(" in inspect.getsource(aiohttp.BaseConnector.connect)


@pytest.mark.anyio
@pytest.mark.parametrize("skip", [False, True])
async def test_aiohttp_notes_that_an_answer_has_no_body(skip):
    handler = ResponseHandler(asyncio.get_running_loop())
    handler.set_response_params(skip_payload=skip)
    assert handler._skip_payload is skip


def test_botocore_signs_through_the_hook_that_we_replace():
    assert parameters(S3SigV4Auth._modify_request_before_signing) == ["self", "request"]
    assert "self._modify_request_before_signing(" in inspect.getsource(S3SigV4Auth.add_auth)
