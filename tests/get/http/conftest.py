import pytest

from tests.get.http.site import serving


@pytest.fixture
def site():
    with serving() as site:
        yield site
