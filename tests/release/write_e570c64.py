"""Writes e570c64.tar.xz, one tiny example of all that this release stores. It runs only with that release on the path:

mkdir old && git archive e570c64 | tar -x -C old
PYTHONPATH=old python tests/release/write_e570c64.py tests/release/e570c64.tar.xz
"""

import json
import os
import shutil
import sys
import tarfile
import tempfile
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import mrcfile
import numpy as np
from examples import RUNS, STORES, anywhere, command

import semc_dask
from semc_dask.cli.main import main

WHOLE_SECOND = 1_800_000_000 - 10**7
"""The time of every input. An archive keeps no nanoseconds, and a run is recognised by them."""


def semc(text):
    assert main(text.split()) == 0


def released(module):
    return import_module(f"semc_dask.{module}")


def write_inputs():
    small = "simulate --size 17 --beamstop-pixels 1 --workers 1"
    semc("simulate --size 25 --beamstop-pixels 1 --patterns 400 --photons 1000 --mix cube 0.4 -o mixed.zarr")
    semc(f"{small} --patterns 400 --photons 3000 --size-spread 0.08 --centre-spread-pixels 0.4 -o varied.zarr")
    semc(f"{small} --patterns 300 --photons 400 --files 3 -o hits")
    semc(f"{small} --patterns 120 --photons 400 --background 20 --seed 1 -o given")
    semc("run given/config.ini -o start --max-bandlimit 5 --no-phase --workers 1")
    semc_dask.load_result("start").volume().tofile("given/start.bin")
    shutil.rmtree("start")
    np.savetxt("given/scales.txt", np.linspace(0.95, 1.05, 120))
    with Path("given/config.ini").open("a") as config:
        config.write("update_scale = 0\nscale_file = scales.txt\nstart_model_file = start.bin\n")

    simulated = released("simulate.patterns")
    experiment = simulated.Experiment(
        released("simulate.particles").built_in("lump"), simulated.square_detector(17, 60, 1), 7, 400
    )
    photons = experiment.record(200, rng := np.random.default_rng(2))[0]
    frames = np.array([photons.view(k, k + 1).powder(17 * 17).reshape(17, 17) for k in range(200)], np.float32)
    frames[::5, :2] = np.nan
    np.save("gaps.npy", frames)
    lines = (
        f"ATOM  {n:5d}  C   ALA A{n:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           C\n"
        for n, (x, y, z) in enumerate(rng.normal(0, 3, (20, 3)), 1)
    )
    Path("atoms.pdb").write_text("".join(lines))
    for path in Path().rglob("*"):
        os.utime(path, (WHOLE_SECOND, WHOLE_SECOND))


def stop_after(folder, owner, name, is_due):
    """Leave a run as Ctrl-C would, just after a call of `owner.name` whose arguments make it due."""
    function = getattr(owner, name)

    def call_and_stop(*arguments):
        found = function(*arguments)
        if is_due(*arguments):
            raise KeyboardInterrupt
        return found

    with patch.object(owner, name, call_and_stop):
        assert main(command(folder)) == 130


def write_stopped_runs():
    saved = released("reconstruct.checkpoints").Checkpoints
    stop_after("stopped-in-classes", saved, "save", lambda self, *_: self._prefix.startswith("class1"))
    # The maps of class 0 are in place, and no summary lists them.
    stop_after("stopped-in-phasing", released("api.phasing"), "write_maps", lambda *_: True)
    stop_after("stopped-in-learn", saved, "save", lambda *arguments: arguments[-1].startswith("Learn"))
    # A killed run leaves its result as links, and here a file that it has not seen.
    Path("hits/run0003.emc").rename("aside")
    with patch.object(released("api.following.shelf").Shelf, "settle"):
        stop_after("killed-following", released("api.following.follower").Follower, "_update", lambda *_: True)
    Path("aside").rename("hits/run0003.emc")


def write_examples():
    write_inputs()
    semc("classify hits -o averages --classes 4")
    for folder in RUNS:
        assert main(command(folder)) == 0
    write_stopped_runs()
    Path("info.json").write_text(json.dumps({store: asdict(semc_dask.info(store)) for store in STORES}))


def shrink():
    """Leave out what nothing reads again, and most of what does not compress."""
    names = {folder: sorted(path.name for path in Path(folder).iterdir()) for folder in (*RUNS, "averages")}
    Path("names.json").write_text(json.dumps(names))
    inputs = {Path("mixture/intensity.mrc"), Path("mixture/intensity_mask.mrc")}
    for pattern in ("run.log", "*.html", "*.png", "intensity*.mrc"):
        for path in set(Path().rglob(pattern)) - inputs:
            path.unlink()
    for path in sorted(Path("stopped-in-phasing/checkpoints-phasing").glob("*.npz"))[1:]:
        path.unlink()
    for path in Path().glob("*/density*.mrc"):
        with mrcfile.open(path, "r+") as file:
            file.data[:] = np.rint(32 * file.data) / 32 + 0
    for path in Path().glob("*/status.json"):
        # These fields name the machine that wrote them.
        status = json.loads(path.read_text())
        status["driver"] |= {"host": "node", "space": "node"}
        path.write_text(json.dumps(status | {"output": path.parent.name}).replace(f"{Path.cwd()}/", ""))


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        with anywhere():
            write_examples()
        shrink()
        with tarfile.open(target, "w:xz") as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path, filter=anonymous)
