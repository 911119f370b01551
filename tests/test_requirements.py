"""What pip is asked for on each system, so that it finds a wheel of everything. No test here needs a network."""

import ast
import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

ROOT = Path(__file__).parents[1]
PYPROJECT = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
REQUIREMENTS = [Requirement(text) for text in tomllib.loads(PYPROJECT)["project"]["dependencies"]]
LINUX, ARM_LINUX = ("linux", "x86_64"), ("linux", "aarch64")
INTEL_MAC, ARM_MAC = ("darwin", "x86_64"), ("darwin", "arm64")
# The last release with a wheel for Intel Macs, and the first without.
LAST_FOR_INTEL_MACS = {
    "cryptography": ("48.0.1", "49.0.0"),
    "llvmlite": ("0.45.1", "0.46.0"),
    "numba": ("0.62.1", "0.63.0"),
    "spinsfast": ("2022.4.10", "2022.4.11"),
}


def allowed_on(system):
    """The releases that each required package may have."""
    environment, allowed = dict(zip(("sys_platform", "platform_machine"), system, strict=True)), {}
    for each in REQUIREMENTS:
        if each.marker is None or each.marker.evaluate(environment):
            allowed[each.name] = allowed.get(each.name, SpecifierSet()) & each.specifier
    return allowed


def test_arm_linux_lacks_only_spherical():
    assert allowed_on(LINUX).keys() - allowed_on(ARM_LINUX).keys() == {"spherical"}
    assert not {"spherical", "spinsfast"} & allowed_on(ARM_LINUX).keys()
    assert allowed_on(ARM_MAC) == allowed_on(LINUX)
    assert allowed_on(INTEL_MAC).keys() >= allowed_on(LINUX).keys()


@pytest.mark.parametrize("name", LAST_FOR_INTEL_MACS)
def test_only_an_intel_mac_is_held_to_its_last_wheel(name):
    last, later = LAST_FOR_INTEL_MACS[name]
    assert last in allowed_on(INTEL_MAC)[name] and later not in allowed_on(INTEL_MAC)[name]
    assert all(later in allowed_on(system).get(name, SpecifierSet()) for system in (LINUX, ARM_LINUX, ARM_MAC))


def test_no_module_needs_spherical_or_what_comes_with_it():
    paths = [*ROOT.glob("semc_dask/**/*.py"), *ROOT.glob("workflows/*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    modules = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    libraries = {module.split(".")[0] for module in modules}
    assert "numba" in libraries and not libraries & {"spherical", "spinsfast", "quaternionic"}


def test_make_finds_the_lower_bound_of_every_dependency():
    pattern = re.search(r"grep -o '(.+?)' pyproject.toml", (ROOT / "Makefile").read_text(encoding="utf-8"))[1]
    found = {text.strip('";') for text in re.findall(pattern, PYPROJECT)}
    assert found >= {f"{name}{bounds}" for name, bounds in allowed_on(LINUX).items()}
