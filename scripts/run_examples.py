"""Run the Python blocks of Markdown pages, and the cells of notebooks, each in an empty folder."""

import concurrent.futures
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat


def as_notebook(path: Path) -> nbformat.NotebookNode:
    if path.suffix == ".ipynb":
        return nbformat.read(path, as_version=4)
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)
    return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(block) for block in blocks])


def run(path: Path) -> str:
    notebook, start = as_notebook(path), time.monotonic()
    if notebook.cells:
        with tempfile.TemporaryDirectory() as folder:
            nbclient.NotebookClient(notebook, timeout=900, kernel_name="python3").execute(
                cwd=folder
            )
    return f"{path}: {len(notebook.cells)} cells ran in {time.monotonic() - start:.0f} s"


if __name__ == "__main__":
    cache = Path(__file__).resolve().parents[1] / ".cache" / "jax"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        for line in pool.map(run, map(Path, sys.argv[1:])):
            print(line, flush=True)
