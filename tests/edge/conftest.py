import pytest

from tests.support.services import Server


@pytest.fixture
def service(small):
    with Server(small, "--rate-limit", 0) as server:
        yield server
