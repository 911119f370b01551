"""The public interface as a list of facts. interface.json holds those of every release so far, written by this code."""

import inspect
import io
import json
from contextlib import redirect_stdout

import h5py

import semc_dask
from semc_dask.cli.main import _parser, main


def python_facts():
    for name in semc_dask.__all__:
        thing = getattr(semc_dask, name)
        methods = inspect.getmembers(thing, inspect.isfunction) if name == "Result" else []
        for label, function in [(name, thing), *((f"{name}.{key}", each) for key, each in methods if key[0] != "_")]:
            yield label
            for place, each in enumerate(inspect.signature(function).parameters.values()):
                default = "" if each.default is each.empty else f"={each.default!r}"
                yield f"{label}({'*' if each.kind == each.KEYWORD_ONLY else place}: {each.name}{default})"


def flag_facts():
    for command, parser in next(action.choices for action in _parser()._actions if action.choices).items():
        for action in parser._actions:
            for name in action.option_strings or [action.metavar]:
                yield f"semc {command} {name} takes {1 if action.nargs is None else action.nargs}"
                if action.nargs == "+":
                    yield f"semc {command} {name} takes 1"
                if not action.required:
                    yield f"semc {command} {name} is optional"
                yield from (f"semc {command} {name} {choice}" for choice in action.choices or ())


def keys(value, path):
    for each in value if isinstance(value, list) else [value]:
        for key, part in each.items() if isinstance(each, dict) else ():
            yield f"{path}/{key}"
            yield from keys(part, f"{path}/{key}")


def hdf5_facts(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        yield from (f"{path.name} attribute {name}" for name in file.attrs)
        for name in names:
            if isinstance(values := file[name], h5py.Dataset):
                yield f"{path.name} {name}: {values.ndim} axes of {values.dtype}"


def folder_facts(folder):
    """The datasets and the keys that a command has stored in its output folder."""
    for path in folder.glob("*.h5"):
        yield from hdf5_facts(path)
    if (folder / "summary.json").exists():
        yield from keys(json.loads((folder / "summary.json").read_bytes()), "summary")


def printed_facts(commands):
    for label, command in commands.items():
        with redirect_stdout(io.StringIO()) as text:
            assert main([*command.split(), "--json"]) == 0
        yield from keys(json.loads(text.getvalue()), label)


def output_facts():
    """These need the first release's patterns.zarr and its truth in the working folder."""
    result = semc_dask.run("patterns.zarr", "new", max_bandlimit=7)
    yield from (f"file {path.name}" for path in result.path.parent.iterdir())
    yield from folder_facts(result.path.parent)
    commands = ("info patterns.zarr", "status new", "compare new patterns.truth.h5", "plan --counts 1 --shells 3")
    yield from printed_facts({command.split()[0]: command for command in commands})
    yield from printed_facts({"compare --density": "compare new new/density_half_a.mrc --density"})


def facts():
    return sorted({*python_facts(), *flag_facts(), *output_facts()})
