import pytest

from unbleed import restore
from unbleed.models.sheet import simulate_sheet


@pytest.fixture(scope="session")
def sheet():
    return simulate_sheet(0, (330, 440), text_size=28)


@pytest.fixture(scope="session")
def restored(sheet):
    return restore(sheet.front, sheet.back)
