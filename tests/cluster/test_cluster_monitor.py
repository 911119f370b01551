import logging
from types import SimpleNamespace

import pytest

from semc_dask.cluster.cluster_monitor import monitored
from semc_dask.errors import InputError


def test_a_failure_to_close_the_client_is_logged_and_does_not_hide_why_the_run_ends(caplog):
    def poll():
        raise InputError("cluster.yaml", "no job gets to work", "Check it")

    caplog.set_level(logging.DEBUG, "semc_dask")
    client = SimpleNamespace(close=lambda: 1 / 0)
    with pytest.raises(InputError, match="no job gets to work"), monitored(client, poll, "cluster.yaml", ""):
        pytest.fail("There is no worker")
    assert "Closing the connection to the scheduler failed: ZeroDivisionError" in caplog.text
