"""Writes e90b15e.zip, one tiny example of each stored format. It runs only with that release on the path:

mkdir old && git archive e90b15e | tar -x -C old
PYTHONPATH=old python tests/release/write_e90b15e.py tests/release/e90b15e.zip
"""

import json
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import semc_dask

SETTINGS = {"max_bandlimit": 7, "workers": 1}


def stop_at(folder, name):
    """Leave a run as Ctrl-C would, just after it has saved the checkpoint of this name."""
    kind = import_module("semc_dask.pipeline.checkpoints").Checkpoints
    save = kind.save

    def save_and_stop(self, saved, *rest):
        save(self, saved, *rest)
        if saved == name:
            raise KeyboardInterrupt

    kind.save = save_and_stop
    with suppress(KeyboardInterrupt):
        semc_dask.run("patterns.zarr", folder, **SETTINGS)
    kind.save = save


def write_examples():
    main = import_module("semc_dask.cli.main").main
    flags = "--size 17 --beamstop-pixels 1 --patterns 160 --photons 400 --fluence-spread 0.3 --background 20"
    assert main(["simulate", "-o", "patterns.zarr", *flags.split()]) == 0
    semc_dask.run("patterns.zarr", "finished", **SETTINGS)
    stop_at("stopped-in-refine", "half-a-0-refine")
    stop_at("stopped-in-sharpen", "half-b-0-sharpen")
    Path("killed/jobs").mkdir(parents=True)
    import_module("semc_dask.pipeline.remote.job_record").Record("semc-1a2b", "slurm", "killed", None, ["71"]).save()

    for path in [*Path().glob("*/run.log"), *Path("finished").glob("*.mrc"), *Path("finished").glob("*.png")]:
        path.unlink()
    Path("finished/report.html").unlink()
    for path in Path().glob("*/status.json"):
        # These fields name the machine that wrote them.
        status = json.loads(path.read_text())
        status["driver"] |= {"host": "node", "space": "node"}
        path.write_text(json.dumps(status | {"output": path.parent.name}))


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_examples()
        shutil.make_archive(str(target.with_suffix("")), "zip")
