"""Arithmetic that breaks down ends in one message, and any other fault still shows as what it is."""

import warnings

import numpy as np
import pytest
from distributed import Client
from scipy import linalg

from semc_dask import InputError, follow
from semc_dask.api import classifying
from semc_dask.api.numerical_guard import numerical_guard

NAN = np.full((3, 3), np.nan)


@pytest.mark.parametrize(
    "fail",
    [
        lambda: np.linalg.svd(NAN),
        lambda: linalg.eigh(NAN),
        lambda: int(NAN[0, 0]),
        lambda: int(np.inf),
        lambda: 1 / len(NAN[:0]),
        np.errstate(invalid="raise")(lambda: np.sqrt(-np.ones(1))),
    ],
)
def test_a_numerical_failure_names_the_input(fail):
    with pytest.raises(InputError, match=r"hits\.cxi: has values on which the arithmetic"), numerical_guard("hits.cxi"):
        fail()


def test_a_failure_on_a_worker_does_too():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with Client(**options) as client, pytest.raises(InputError, match="LinAlgError"), numerical_guard("hits.cxi"):
        client.submit(np.linalg.svd, NAN).result()


def test_an_overflow_explains_what_follows_it_and_is_shown_only_if_nothing_does():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        with pytest.raises(IndexError), numerical_guard("a"):
            NAN[5]
        with pytest.raises(InputError, match="IndexError"), numerical_guard("a"):
            NAN[np.exp(np.float32([100])).astype(int)]
        assert not shown
        with numerical_guard("a"):
            np.exp(np.float32([100]))
    assert [str(each.message) for each in shown] == ["overflow encountered in exp"]


def test_classify_is_guarded(project, tmp_path, monkeypatch, refusal):
    monkeypatch.setattr(classifying.averages, "learnt", lambda *_: np.linalg.svd(NAN))
    assert "the arithmetic breaks down" in refusal("classify", project, "-o", tmp_path / "look")


@pytest.mark.parametrize("flags", [(), ("--follow", "--idle", "0")])
def test_a_run_is_guarded(simulation, tmp_path, monkeypatch, refusal, flags):
    monkeypatch.setattr("semc_dask.emc.e_step.grid_search._to_samples", lambda _: np.linalg.svd(NAN))
    message = refusal("run", simulation.config, "-o", tmp_path / "out", "--workers", 1, *flags)
    assert "the arithmetic breaks down" in message


def test_the_error_of_a_users_own_function_stays_what_it_is(simulation, tmp_path):
    with pytest.raises(ZeroDivisionError):
        follow(simulation.config, tmp_path, on_update=lambda _: 1 / 0, max_bandlimit=3, classes=1, phase=False)
