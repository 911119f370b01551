"""The independent thick shells, as graphs and as a reconstruction."""

import re
from dataclasses import replace

import numpy as np
import pytest

import semc_dask
from semc_dask.cli.main import main
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import local_client
from semc_dask.emc.schedule import shell
from semc_dask.emc.shells import passes
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model.thick_shell import thick_shell
from semc_dask.monitor.state import State
from semc_dask.reconstruct import shell_graph
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.executor import InlineExecutor
from semc_dask.reconstruct.loop.outline import reconstruct
from semc_dask.reconstruct.outcome import conclude
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.shells import Shells
from semc_dask.reconstruct.unrefined.thick_shells import reconstruct_unrefined
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate.particles import built_in
from semc_dask.sphere import harmonics
from semc_dask.store import import_plan, reading
from semc_dask.store.reading import Store

ALONE = Settings.checked(0, None, False, False, None, None, 3)


@pytest.fixture(scope="module")
def store(simulation, tmp_path_factory):
    """Of so many small blocks that the last passes cannot keep them all in memory."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(import_plan, "_BLOCK_PATTERNS", (120, 120))
        return Store.open(semc_dask.import_patterns(simulation.config, tmp_path_factory.mktemp("shells") / "p.zarr"))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("semc_dask.reconstruct.shells.batch_size", lambda _: 300)


def solve(store, settings, folder, executor=None):
    run = Run(executor or InlineExecutor(), State(), Checkpoints(folder, {"a": 1}))
    with one_blas_thread:
        found = (reconstruct if settings.refine else reconstruct_unrefined)(run, store, settings, at_once=False)
        return conclude(InlineExecutor(), store, settings, found)


def dependencies(dask_scheduler):
    return {key: [each.key for each in task.dependencies] for key, task in dask_scheduler.tasks.items()}


def test_no_task_of_one_shell_depends_on_another_shells(store, tmp_path):
    class Keeping(DaskExecutor):
        """The scheduler forgets a task once nobody holds its future."""

        def submit(self, *arguments, **options):
            kept.append(super().submit(*arguments, **options))
            return kept[-1]

    kept = []
    with local_client(1) as client:
        solve(store, replace(ALONE, max_bandlimit=11), tmp_path, Keeping(client))
        graph = client.run_on_scheduler(dependencies)

    def ancestors(key):
        return {key}.union(*map(ancestors, graph[key]))

    def shells(keys):
        return {int(found[1]) for key in keys if (found := re.search(r"_shell(\d+)-", key[0]))}

    for number in range(3):
        own = {key for key in graph if shells([key]) == {number}}
        assert {key[0].split("_")[0] for key in own} == {"read", "fit", "merge", "sum"}
        assert all(set(graph[key]) <= own for key in own)
        # It is one graph, and not tasks that the driver feeds: the last one descends from all the others.
        assert max(map(ancestors, own), key=len) == own
    links = [shells(graph[key]) for key in graph if key[0].startswith("align")]
    assert sorted(map(sorted, links)) == [[0, 1], [1, 2]]


def test_a_shell_reads_only_its_own_part_of_the_store(store, tmp_path, monkeypatch):
    class Watching(InlineExecutor):
        def submit(self, task, *arguments, **options):
            running[:] = [arguments[0].span if "_shell" in options["name"] else None]
            return super().submit(task, *arguments, **options)

    def read_block(path, header, block, sections, original=reading.read_block):
        read.setdefault(running[0], set()).update(sections)
        return original(path, header, block, sections)

    running, read = [None], {}
    monkeypatch.setattr(reading, "read_block", read_block)
    solve(store, replace(ALONE, max_bandlimit=7), tmp_path, Watching())
    read.pop(None, None)
    inner, middle, outer = sorted(read, key=lambda span: span.start)
    assert 0 == inner.start < middle.start < outer.start == inner.stop < middle.stop < outer.stop
    # Only the outer shell has the corners, which are merge-only.
    assert read == {inner: set(inner), middle: set(middle), outer: {*outer, store.header.n_shells}}


@pytest.mark.slow
def test_each_shell_goes_on_from_its_own_checkpoint(store, tmp_path, monkeypatch):
    class Stopping(InlineExecutor):
        def submit(self, *arguments, name, **options):
            names.append(name)
            if names.count("fit_shell01") == stop_at:
                raise KeyboardInterrupt
            return super().submit(*arguments, name=name, **options)

    settings, names, stop_at = replace(ALONE, max_bandlimit=11), [], None
    whole = solve(store, settings, tmp_path / "whole", Stopping())
    all_steps, names, stop_at = names, [], 4
    with pytest.raises(KeyboardInterrupt):
        solve(store, settings, tmp_path, Stopping())
    assert len(list(tmp_path.glob("checkpoints/*.npz"))) == 3
    names, stop_at = [], None
    np.testing.assert_array_equal(solve(store, settings, tmp_path, Stopping()).volume, whole.volume)
    for name in ("fit_shell00", "fit_shell01", "fit_shell02"):
        assert names.count(name) <= all_steps.count(name) - 2


def test_shells_that_a_release_had_joined_go_on_from_there(simulation, store, tmp_path, monkeypatch):
    settings = replace(ALONE, max_bandlimit=15)
    run = Run(InlineExecutor(), State(), Checkpoints(tmp_path / "first", {"a": 1}))
    with one_blas_thread:
        aligned = Shells(run, store, settings).merge()[0]
    Checkpoints(tmp_path, {"a": 1}).save("all-0-merged-shells", (aligned, None), "all", "Shells and Align")
    monkeypatch.setattr(shell, "climb", None)
    assert simulation.agreement(solve(store, settings, tmp_path).volume).mean_correlation > 0.97


def spoil(monkeypatch, number, attempts):
    """Make some tries at one shell end in random features, as a wrong optimum would."""

    def reached(self, future, fit, original=shell_graph.ShellGraph.reached):
        if fit.done and self.job.number == number and self.job.attempt in attempts:
            coefficients = fit.model.coefficients.copy()
            noise = harmonics.random_coefficients(len(coefficients), fit.model.bandlimit, np.random.default_rng(0))
            coefficients[:, 2:] = 0.1 * noise[:, 2:]
            future = fit = replace(fit, model=replace(fit.model, coefficients=coefficients))
        original(self, future, fit)

    monkeypatch.setattr(shell_graph.ShellGraph, "reached", reached)


@pytest.mark.parametrize("number", range(3))
def test_a_shell_that_settled_wrongly_is_found_and_tried_again(simulation, store, tmp_path, monkeypatch, number):
    spoil(monkeypatch, number, {0})
    outcome = solve(store, replace(ALONE, max_bandlimit=15), tmp_path)
    shells = outcome.summary["shells"]
    assert shells["retries"] == [int(shell == number) for shell in range(3)]
    assert min(overlap["correlation"] for overlap in shells["overlaps"]) > 0.9
    assert simulation.agreement(outcome.volume).mean_correlation > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
def test_a_shell_that_stays_wrong_casts_doubt_unless_the_joint_passes_mend_it(
    simulation, store, tmp_path, monkeypatch, refine
):
    spoil(monkeypatch, 0, range(9))
    outcome = solve(store, replace(ALONE, max_bandlimit=15, refine=refine, halves=True), tmp_path)
    summary = outcome.summary
    assert [overlap["holds"] for overlap in summary["shells"]["overlaps"]] == [False, True]
    if refine:
        assert summary["verdict"] == "resolved" and simulation.agreement(outcome.volume).mean_correlation > 0.97
    else:
        assert summary["verdict"] != "resolved" and "shells 0 and 1 correlate by only" in " ".join(summary["warnings"])


def test_a_shell_climbs_only_as_far_as_its_own_features_need(store):
    aim, reached = shell.Aim(99, 300, store.n_patterns, store.n_patterns, True), []
    for span in (range(2), range(4, store.header.n_shells)):
        part, rng = thick_shell(store.geometry, span), np.random.default_rng(0)
        fit, photons = shell.ShellFit.start(part, aim, store.fluence_shape), store.shell(span, store.pool(900))
        while fit.rungs:
            fit = shell.climb(fit, part, aim, photons, rng)
        reached.append(passes.leave_grid(fit, part, aim, True).state.tried.particles[0].intensity.bandlimit)
    assert reached[0] <= 13 < 19 <= reached[1]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--shells", "1"], ["--shells", "4"]])
def test_the_shells_alone_are_as_sharp_as_the_joint_passes(simulation, result, stored, tmp_path, flags):
    assert main(["run", str(stored), "-o", str(tmp_path), "--no-refine", "--workers", "1", *flags]) == 0
    alone = semc_dask.load_result(tmp_path)
    summary, count = alone.summary(), int(flags[1]) if flags else 2
    assert summary["verdict"] == "resolved" and len(summary["shells"]["range_voxels"]) == count
    assert summary["settings"].get("shells", "absent") == (count if flags else "absent")
    assert ("Agreement of the independent shells" in (tmp_path / "report.html").read_text("utf-8")) == (count > 1)
    joint = simulation.agreement(result.volume()).mean_correlation
    assert simulation.agreement(alone.volume()).mean_correlation > joint - 0.01
    assert np.corrcoef(alone.fluences(), simulation.fluence)[0, 1] > 0.85


def test_a_symmetry_is_imposed_on_the_joined_shells(simulation, tmp_path, rng):
    experiment = replace(simulation.experiment, particle=built_in("cube"), mean_photons=2000)
    # A cube's innermost sphere is nearly round, and with fewer patterns its score is mostly chance.
    config = write_project(tmp_path, experiment.detector, 2.0, [experiment.record(1200, rng)[0]])
    store = Store.open(semc_dask.import_patterns(config, tmp_path / "p.zarr"))
    outcome = solve(store, replace(ALONE, symmetry="O", n_shells=2), tmp_path)
    assert outcome.summary["symmetry"]["support"] > 0.8
    np.testing.assert_allclose(outcome.volume, np.rot90(outcome.volume), atol=0.01 * outcome.volume.max())
    assert replace(simulation, experiment=experiment).agreement(outcome.volume).mean_correlation > 0.95


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--shells 0", "from 1 up"),
        ("--shells 99 --workers 1", "do not fit on this detector"),
        ("--shells 3 --scheme paper", "does not apply"),
    ],
)
def test_a_bad_number_of_shells_is_refused(store, refusal, tmp_path, flags, words):
    message = refusal("run", store.path, "-o", tmp_path, *flags.split())
    assert "--shells" in message and words in message
