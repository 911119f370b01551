"""Write semc_dask/signatures.json afresh, from a small run. Do so after changing the arguments of a kernel in it.

To have a further kernel compiled ahead, add its name to a group there with an empty list, and run this.
"""

import json
import pkgutil
import tempfile
from pathlib import Path

import semc_dask
from semc_dask.cli.main import main
from semc_dask.runtime import signatures


def write() -> None:
    """The signatures with which this process has called the kernels, a line for each."""

    def line(name: str) -> str:
        return f'  "{name}": {json.dumps(signatures.as_json(pkgutil.resolve_name(name).signatures[0]))}'

    groups = [" {\n" + ",\n".join(map(line, group)) + "\n }" for group in signatures.listed()]
    signatures.PATH.write_text("[\n" + ",\n".join(groups) + "\n]\n", encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(["simulate", "-o", f"{folder}/data", "--patterns", "3000"])
        semc_dask.run(Path(folder, "data", "config.ini"), Path(folder, "out"), phase=False, workers=1)
    write()
