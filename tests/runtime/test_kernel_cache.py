"""The cache of compiled code, on a small package that holds the real cache and kernels of its own."""

import ast
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import pytest

from semc_dask.runtime.source_digest import PACKAGE, imported_by

KERNEL = """
from semc_dask.runtime.simd import kernel
{imports}

@kernel
def {name}(x):
    return {value}
"""
MODULES = {
    "__init__.py": "import semc_dask.version",
    "constants/__init__.py": "",
    "constants/base.py": "BASE = 2",
    "constants/stage.py": "from semc_dask.constants.base import BASE\nFACTOR = 10 * BASE",
    "scaled.py": KERNEL.format(
        imports="from semc_dask.constants import stage", name="scaled", value="x * stage.FACTOR"
    ),
    "plain.py": KERNEL.format(imports="", name="plain", value="x + 1"),
}
PROGRAM = """
import json, logging
from semc_dask.plain import plain
from semc_dask.scaled import scaled
logging.basicConfig(level=logging.INFO)
{meanwhile}
values = [scaled(3), plain(3)]
print(json.dumps([values, [each.__name__ for each in (scaled, plain) if each.stats.cache_misses]]))
"""
BOTH = ["scaled", "plain"]


class Install:
    def __init__(self, folder):
        self.folder, self.package, self.cache = folder, folder / "site" / "semc_dask", folder / "cache"

    def start(self, meanwhile="", limit=None, **variables):
        environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
        environment |= {"PYTHONPATH": str(self.package.parent), "XDG_CACHE_HOME": str(self.cache), **variables}
        command = [sys.executable, "-BP", "-c", PROGRAM.format(meanwhile=meanwhile)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, env=environment, preexec_fn=limit, **pipes)

    def finish(self, process):
        """The kernels' values, and the names of those that were compiled."""
        printed, self.said = process.communicate()
        assert process.returncode == 0, self.said
        return tuple(json.loads(printed))

    def run(self, **options):
        return self.finish(self.start(**options))

    def files(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def first_install(tmp_path_factory):
    install = Install(tmp_path_factory.mktemp("install"))
    shutil.copytree(PACKAGE / "runtime", install.package / "runtime", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(PACKAGE / "version.py", install.package)
    (install.package / "constants").mkdir()
    for name, text in MODULES.items():
        (install.package / name).write_text(text)
    assert install.run() == ([60, 4], BOTH)
    return install


@pytest.fixture
def install(first_install, tmp_path):
    """A copy at another path, with both kernels in its cache."""
    return Install(shutil.copytree(first_install.folder, tmp_path / "copy"))


def test_an_edit_recompiles_the_kernels_that_can_see_it_and_no_others(install):
    (install.package / "constants/base.py").write_text("BASE = 3")
    assert install.run() == ([90, 4], ["scaled"])
    with (install.package / "runtime/simd.py").open("a") as file:
        file.write("# An update.\n")
    assert install.run() == ([90, 4], BOTH)


def test_old_code_is_not_kept_under_the_name_of_an_update_that_came_while_it_ran(install):
    update = (
        f"import time; time.sleep(0.02); open({str(install.package / 'constants/base.py')!r}, 'w').write('BASE = 3')"
    )
    assert install.run(meanwhile=update) == ([60, 4], ["scaled"])
    assert install.run() == ([90, 4], ["scaled"])


@pytest.mark.slow
def test_processes_for_different_cpus_compile_at_once_and_each_finds_its_own_code(install):
    shutil.rmtree(install.cache)
    generic = {"NUMBA_CPU_NAME": "generic"}
    for process in [install.start(), install.start(**generic), install.start(**generic)]:
        assert install.finish(process)[0] == [60, 4]
    (folder,) = install.cache.glob("*/*/generic-*")
    assert len(install.files()) == 4 and len(list(folder.iterdir())) == 2
    assert install.run(**generic) == ([60, 4], [])
    # Even another CPU's code that someone copies over this one's is not run.
    for path in install.files():
        if path.parent != folder:
            shutil.copy(folder / path.name, path)
    assert install.run() == ([60, 4], BOTH)


def test_two_processes_never_give_their_functions_the_same_symbol(install):
    tell = "import numba; f = numba.njit(lambda: 1); f(); logging.info(f.overloads[()].fndesc.mangled_name)"
    symbols = set()
    for _ in range(2):
        assert install.run(meanwhile=tell, PYTHONHASHSEED="0") == ([60, 4], [])
        symbols.add(install.said)
    assert len(symbols) == 2


def test_a_damaged_file_is_replaced_and_a_long_unused_one_deleted(install):
    plain, scaled = install.files()
    whole = plain.read_bytes()
    plain.write_bytes(whole[: len(whole) // 2])
    unused = Path(shutil.copy(scaled, scaled.with_name("old.kernel")))
    os.utime(unused, (time.time() - 1e7,) * 2)
    assert install.run() == ([60, 4], ["plain"])
    assert install.files() == [plain, scaled] and plain.stat().st_size > len(whole) // 2


def test_without_a_home_the_code_is_kept_beside_the_package_and_without_that_nowhere(install):
    # A file in a folder's place stops even root.
    shutil.rmtree(install.cache)
    install.cache.touch()
    assert install.run() == ([60, 4], BOTH) and not install.said
    assert install.run() == ([60, 4], [])
    shutil.rmtree(install.package / "__pycache__")
    (install.package / "__pycache__").touch()
    assert install.run() == ([60, 4], BOTH)
    assert install.said.count("cannot be kept") == 1 and "NUMBA_CACHE_DIR" in install.said


def test_a_full_cache_costs_only_time(install):
    shutil.rmtree(install.cache)
    assert install.run(limit=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))) == ([60, 4], BOTH)
    assert install.said.count("cannot be kept") == 1 and not install.files()


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_whole_run_needs_no_cache(project, tmp_path):
    nowhere = tmp_path / "a file"
    nowhere.touch()
    variables = {"NUMBA_CACHE_DIR": str(nowhere), "XDG_CACHE_HOME": str(nowhere)}
    command = [sys.executable, "-m", "semc_dask", "run", project, "-o", tmp_path / "out", "--max-bandlimit", "5"]
    run = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    assert run.stderr.count("cannot be kept") == 1


def test_every_import_in_the_package_is_seen_and_nothing_uses_numbas_own_cache():
    def is_module(parent, name):
        return find_spec(parent).submodule_search_locations and find_spec(f"{parent}.{name}")

    for path in PACKAGE.rglob("*.py"):
        expected = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                expected |= {alias.name for alias in node.names if alias.name.startswith("semc_dask")}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                if node.module.startswith("semc_dask"):
                    expected.add(node.module)
                    expected |= {
                        f"{node.module}.{each.name}" for each in node.names if is_module(node.module, each.name)
                    }
            elif isinstance(node, ast.Call) and "jit" in ast.unparse(node.func):
                assert "cache" not in [keyword.arg for keyword in node.keywords], f"{path} should use @kernel"
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        assert imported_by(module) == expected, module


@pytest.mark.parametrize(
    ("signature", "n_cores", "compiled_here"),
    [(["int64"], 2, ["scaled"]), (["int64"], 1, BOTH), (["float32 2 C", "int64"], 2, BOTH)],
)
def test_another_process_compiles_ahead_and_a_stale_signature_only_costs_time(
    install, signature, n_cores, compiled_here
):
    shutil.rmtree(install.cache)
    (install.package / "signatures.json").write_text(json.dumps([{"semc_dask.plain.plain": signature}]))
    ahead = f"from semc_dask.runtime.compiling_ahead import *; (kept := compiling_ahead({n_cores})).__enter__()"
    assert install.run(meanwhile=ahead) == ([60, 4], compiled_here)
