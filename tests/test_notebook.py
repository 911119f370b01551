"""The notebook of the manual, in a real kernel."""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

import semc_dask


@pytest.mark.slow
def test_the_notebook_runs_and_shows_verdicts_and_pictures(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[1] / "docs/how-to/exploring.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    environment = os.environ | {"IPYTHONDIR": str(tmp_path / "ipython")}
    environment.pop("MPLBACKEND", None)
    # A socket's path has to be short. With no folders of kernels, the one of this interpreter is taken.
    with tempfile.TemporaryDirectory() as sockets:
        kernel = AsyncKernelManager(
            transport="ipc",
            ip=f"{sockets}/kernel",
            connection_file=f"{sockets}/kernel.json",
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        )
        assert kernel.kernel_spec.argv[0] in (sys.executable, "python")
        client = NotebookClient(notebook, kernel, timeout=900)
        client.execute(cwd=str(tmp_path), env=environment, cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    pages = [output.data["text/html"] for output in outputs if "text/html" in output.get("data", ())]
    assert len(pages) == 2 and all("Intensity: resolved" in page and "data:image/png" in page for page in pages)
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    n_larger = int(re.search(r"(\d+) of 1,000 patterns", pages[1])[1])
    assert 250 < n_larger == semc_dask.load_result(tmp_path / "larger").summary()["patterns"]["used"] < 500
