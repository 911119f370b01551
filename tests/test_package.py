"""The shape of the package, and the command as a process."""

import ast
import inspect
import os
import re
import signal
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import semc_dask

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["constants", "runtime"],
    ["sphere"],
    ["data"],
    ["model"],
    ["preprocess"],
    ["emc"],
    ["formats", "store"],
    ["phasing", "simulate", "analysis"],
    ["reconstruct"],
    ["cluster"],
    ["report"],
    ["monitor"],
    ["api"],
    ["cli"],
]
HOMES = {"zarr": ["store"], "dask": ["cluster", "api"], "distributed": ["cluster", "monitor", "api"]}
SEMC = [sys.executable, "-m", "semc_dask"]


def imports(folder):
    for path in (ROOT / "semc_dask" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.split(".")


def test_imports_point_only_down_and_dask_and_zarr_stay_in_their_folders():
    level = {folder: index for index, layer in enumerate(LAYERS) for folder in layer}
    assert set(level) >= {path.parent.name for path in ROOT.glob("semc_dask/*/__init__.py")}
    for folder in level:
        for name in imports(folder):
            if name[0] == "semc_dask" and name[1:] and name[1] in level and name[1] != folder:
                assert level[name[1]] < level[folder], (folder, name)
            assert folder in HOMES.get(name[0], [folder]), (folder, name)


def imported_files(path):
    """The package's files that a module imports, whether at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            for alias in node.names:
                target = ROOT.joinpath(*start, *alias.name.split("."))
                for each in (target, target.parent):
                    if found := [file for file in (each / "__init__.py", each.with_suffix(".py")) if file.exists()]:
                        yield found[0]
                        break


def circles_in(folder, imported):
    """The sub-folders that a folder's own modules import, and that import those back, directly or through others."""

    def part(path):
        return folder if path.parent == folder else folder / path.relative_to(folder).parts[0]

    def reached_from(start):
        found = {start}
        while new := {end for begin, end in edges if begin in found} - found:
            found |= new
        return found

    inside = [path for path in imported if folder in path.parents]
    edges = {(part(path), part(target)) for path in inside for target in imported[path] if folder in target.parents}
    return {sub for sub in reached_from(folder) - {folder} if folder in reached_from(sub)}


def test_no_folder_imports_a_sub_folder_that_imports_it_back():
    package = ROOT / "semc_dask"
    imported = {path: set(imported_files(path)) for path in package.rglob("*.py")}
    # The two entrances stand above all the folders, so nothing may import them.
    for entrance in (package / "__init__.py", package / "__main__.py"):
        del imported[entrance]
        assert not [path for path in imported if entrance in imported[path]]
    found = {sub for folder in {path.parent for path in imported} for sub in circles_in(folder, imported)}
    assert not found


def test_the_public_interface():
    names = ["Info", "InputError", "InputOptions", "Result", "Triage"]
    assert semc_dask.__all__ == [*names, "follow", "import_patterns", "info", "load_result", "run", "triage"]
    assert all(getattr(semc_dask, name).__doc__ for name in semc_dask.__all__)
    assert {
        name: list(inspect.signature(getattr(semc_dask, name)).parameters)
        for name in ("run", "import_patterns", "info", "load_result")
    } == {
        "run": [
            "source",
            "output",
            "options",
            "select",
            "seed",
            "max_bandlimit",
            "refine",
            "shells",
            "halves",
            "symmetry",
            "without",
            "classes",
            "modes",
            "references",
            "start",
            "assembly",
            "mass_kda",
            "phase",
            "workers",
            "client",
            "overwrite",
        ],
        "import_patterns": ["source", "store", "options", "overwrite"],
        "info": ["source", "options", "plot"],
        "load_result": ["output"],
    }
    methods = inspect.getmembers(semc_dask.Result, inspect.isfunction)
    assert list(inspect.signature(semc_dask.Result).parameters) == ["path", "voxel_per_angstrom"]
    assert {name: list(inspect.signature(method).parameters)[1:] for name, method in methods if name[0] != "_"} == {
        "intensity": ["q", "unit", "class_number"],
        **{name: ["class_number"] for name in ("volume", "half_volumes", "weights", "harmonics", "summary", "density")},
        **{name: [] for name in ("quaternions", "fluences", "log_likelihoods", "flags", "classes", "patterns")},
        **{name: ["mode", "class_number"] for name in ("motion", "motion_densities")},
        "coordinates": [],
    }


def test_the_public_fields_and_what_may_be_given_by_position():
    assert [field.name for field in fields(semc_dask.InputOptions)] == [
        "detector", "dataset", "adu_per_photon", "mask", "mask_dataset", "mask_polarity", "distance_mm",
        "pixel_size_mm", "wavelength_angstrom", "photon_energy_ev", "center_pixels", "frame_shape", "beamstop_pixels",
        "polarization", "background", "blacklist", "hit_dataset", "q_max_per_angstrom",
    ]  # fmt: skip
    assert [field.name for field in fields(semc_dask.Info)] == [
        "patterns", "pixels", "photons", "photons_per_pattern", "good_pixels", "merge_only_pixels", "ignored_pixels",
        "q_min_voxels", "q_edge_voxels", "q_max_voxels", "volume_size", "wavelength_angstrom", "voxel_per_angstrom",
        "edge_resolution_angstrom", "fit_fluence", "detectors", "left_out_patterns", "has_background", "symmetry",
        "warnings", "adu_per_photon", "pedestal_adu", "center_pixels", "photon_energy_ev", "distance_mm",
        "pixel_size_mm",
    ]  # fmt: skip
    assert vars(semc_dask.InputError("a", "b", "c")) == {"source": "a", "cause": "b", "remedy": "c"}
    for name, count in {"run": 2, "import_patterns": 2, "info": 1, "Info": 0, "InputOptions": 0}.items():
        parameters = inspect.signature(getattr(semc_dask, name)).parameters.values()
        assert sum(each.kind != each.KEYWORD_ONLY for each in parameters) == count, name


def test_text_that_the_locale_cannot_show_is_no_failure():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    run = subprocess.run([*SEMC, "info", "--help"], env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "") and "1/\\xc5" in run.stdout


def test_help_loads_no_heavy_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "semc_dask", "--help"], capture_output=True, text=True
    )
    assert "reconstruct" in run.stdout
    assert not re.search(r"\| +(numpy|dask|numba|rich)$", run.stderr, re.MULTILINE)


def test_only_a_first_run_says_that_it_compiles(project, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    first, second = (
        subprocess.run([*SEMC, "info", project], env=environment, capture_output=True, text=True) for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1
    assert (second.returncode, second.stderr, second.stdout) == (0, "", first.stdout)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_with_no_traceback_and_no_half_result(simulation, result, tmp_path, stop):
    def heed_ctrl_c():  # A job in the background of a shell inherits the order to ignore it.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [*SEMC, "run", simulation.config, "-o", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c) as run:
        for line in run.stderr:
            if line.startswith("Align"):
                run.send_signal(stop)
                break
        rest = run.stderr.read()
    # The other half may end a step meanwhile.
    assert (run.returncode, re.sub(r"(?m)^\w+ +[\d.]+ s .*\n", "", rest)) == (130, "semc: interrupted\n")
    assert {path.name for path in tmp_path.iterdir()} == {"checkpoints", "patterns.zarr", "run.log", "status.json"}


@pytest.mark.slow
def test_a_terminal_gets_bars_and_a_log_gets_plain_lines(project, result, tmp_path):
    pty = pytest.importorskip("pty")
    command = [*SEMC, "run", project, "-o", tmp_path / "[red]out", "--max-bandlimit", "5", "--overwrite"]
    plain = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "\x1b" not in plain.stderr and "Dashboard: http://127.0.0.1:" in plain.stderr
    assert "[red]out" in plain.stdout

    reader, writer = pty.openpty()
    shown = b""
    with subprocess.Popen(command, stderr=writer, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}) as run:
        os.close(writer)
        try:
            while piece := os.read(reader, 4096):
                shown += piece
        except OSError:
            pass  # Linux reports the end of a terminal's output so.
    os.close(reader)
    assert run.returncode == 0
    assert "━".encode() in shown and b"Merge" in shown
