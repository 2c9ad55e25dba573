import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TESTS = Path(__file__).parent
NOTEBOOKS = sorted((TESTS.parent / "notebooks").glob("*.ipynb"))
SHORTEN = f"import runpy; runpy.run_path({str(TESTS / 'short_runs.py')!r})['shorten']()"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.parametrize("chains", ["short", pytest.param("whole", marks=pytest.mark.slow)])
def test_notebook_runs_and_shows_results(path, chains, monkeypatch):
    if "to_graphviz" in path.read_text() and not shutil.which("dot"):
        pytest.skip("Graphviz is not installed")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    if chains == "short":
        for cell in notebook.cells:  # their assertions need chains that have converged
            cell.source = re.sub(r"(?m)^( *)assert .*", r"\1pass", cell.source)
        notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORTEN))
    NotebookClient(notebook, kernel_name="python3").execute(cwd=path.parent)
    assert sum(bool(cell.get("outputs")) for cell in notebook.cells) >= 2
