import gc
import os
import signal
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # the compilers make many objects, and little garbage
# A shell's background job ignores Ctrl-C, and so would all that the tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# They fit nothing, so they need no compiled kernel.
QUICK = (
    "scans/",
    "models/",
    "alignment/test_one_way.py",
    "alignment/test_paper.py",
    "alignment/test_warp.py",
    "analysis/test_metrics.py",
    "book/test_journal.py",
    "book/test_pages.py",
    "book/test_pairing.py",
    "book/test_summary.py",
    "report/test_page.py",
    "test_layers.py",
    "test_outputs.py",
    "test_result_sets.py",
)


def pytest_itemcollected(item):
    name = item.path.relative_to(Path(__file__).parent).as_posix()
    if name.startswith(QUICK) and not item.get_closest_marker("slow"):
        item.add_marker("quick")


@pytest.fixture(scope="session")
def shared_data():
    """Real scans that may not be passed on, so they lie beside the checkout or nowhere."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real scans are not beside this checkout")
    return folder
