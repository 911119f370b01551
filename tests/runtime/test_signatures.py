"""The kernels that are compiled ahead are those that a run calls."""

import pkgutil

import pytest

from semc_dask.runtime import signatures


@pytest.mark.slow
def test_the_listed_signatures_are_those_of_a_run(result):
    for group in signatures.listed():
        for name, listed in group.items():
            called = pkgutil.resolve_name(name).signatures
            assert signatures.from_json(listed).types in called, f"{name} has changed: run 'make signatures'"
            assert signatures.as_json(signatures.from_json(listed)) == listed
