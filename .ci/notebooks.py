"""Execute every notebook. With --store, write the fresh outputs back."""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
_CLEARED = {"text/plain": ""}


def execute(path: Path) -> str:
    notebook, started = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as empty:
        NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute(
            cwd=empty
        )
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            # Warnings hold the paths of the machine that ran the notebook.
            if output.get("name") == "stderr":
                raise RuntimeError(f"{path.name} wrote to standard error:\n{output.text}")
    if "--store" in sys.argv:
        for cell in notebook.cells:
            if "outputs" in cell:  # A progress line leaves an empty display behind.
                cell.outputs = [one for one in cell.outputs if one.get("data") != _CLEARED]
        nbformat.write(notebook, path)
    return f"{path.name}: {time.monotonic() - started:.0f} s"


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(execute, sorted(FOLDER.glob("*.ipynb"))):
            print(line, flush=True)
