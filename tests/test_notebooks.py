import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_shows_results(path, monkeypatch):
    if "to_graphviz" in path.read_text() and not shutil.which("dot"):
        pytest.skip("Graphviz is not installed")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), kernel_name="python3").execute(
        cwd=path.parent
    )
    assert sum(bool(cell.get("outputs")) for cell in notebook.cells) >= 2
