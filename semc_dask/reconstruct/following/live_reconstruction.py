"""A reconstruction that follows its files: when to start, to update, and to try a fresh start on the side."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from dataclasses import replace
from typing import Any

from semc_dask.constants.following import FIRST_PATTERNS, FRESH_GROWTH, HURRIED_GROWTH
from semc_dask.reconstruct.checkpoints import Checkpoints, Unsaved
from semc_dask.reconstruct.context import Board, Run
from semc_dask.reconstruct.executor import Executor, Future
from semc_dask.reconstruct.following import fresh, results
from semc_dask.reconstruct.following.revision import Revision
from semc_dask.reconstruct.following.update import update
from semc_dask.reconstruct.live_state import State
from semc_dask.reconstruct.loop.moves import References
from semc_dask.reconstruct.mixture import Mixture
from semc_dask.reconstruct.released import FOLLOWED, read_saved_model
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.progress import log, logged_failure, step
from semc_dask.store.growing import GrowingStore
from semc_dask.store.reading import Store

_STATE = "live"
_SPARE_PRIORITY = -1000


class _Spare:
    """An executor whose tasks give way to all others."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, task: Callable, *arguments: object, name: str, priority: int = 0) -> Future:
        return self._executor.submit(task, *arguments, name=name, priority=priority + _SPARE_PRIORITY)

    def map(self, task: Callable, calls: Sequence[tuple], name: str, priority: int = 0) -> list[Future]:
        return self._executor.map(task, calls, name, priority + _SPARE_PRIORITY)

    def broadcast(self, value: object, n_tasks: int) -> object:
        return self._executor.broadcast(value, n_tasks)

    def n_cores(self) -> int:
        return self._executor.n_cores()

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        return self._executor.gather(futures)

    def as_completed(self, futures: Iterable[Future]) -> Iterator[list[tuple[Future, Any]]]:
        return self._executor.as_completed(futures)


class _Trial:
    """A fresh start in a thread of its own, on one revision of the store, while the updates go on."""

    def __init__(self, revision: Revision, present: State, references: References) -> None:
        self.revision, self.present, self._references = revision, present, references
        self.outcome: futures.Future[State | None] = futures.Future()
        """The state to go on from, if it has won."""
        # A pool's thread would hold up the exit after Ctrl-C.
        threading.Thread(target=self._carry_out, name="semc fresh start", daemon=True).start()

    def _judged(self) -> State | None:
        revision = self.revision
        if not (found := fresh.start(revision, self._references)):
            return None
        new, old = (fresh.judge(revision, each) for each in (found, self.present))
        if not fresh.is_better(new, old):
            return None
        found = fresh.on_all_patterns(revision, fresh.in_place_of(revision, found, new, old))
        return found and replace(found, is_sound=True)

    def _carry_out(self) -> None:
        try:
            self.outcome.set_result(self._judged())
        except BaseException as error:
            self.outcome.set_exception(error)


class LiveReconstruction:
    """Holds the state, and saves it after each update. The steps in between are short, and are not saved."""

    def __init__(
        self,
        run: Run,
        unseen: Board,
        settings: Settings,
        at_once: bool,
        references: Callable[[Store], References],
    ) -> None:
        """A fresh start on the side posts to the board `unseen`."""
        self._saved: Checkpoints = run.checkpoints
        self._run, self._aside = Run(run.executor, run.board, Unsaved()), Run(_Spare(run.executor), unseen, Unsaved())
        self._settings, self._at_once, self._references = settings, at_once, references
        self._state: State | None = self._saved.load(_STATE)
        self._trial: _Trial | None = None
        self._n_in_vain = 0
        """The patterns of the last start, if it came to nothing."""
        self._news: str | None = None

    def close(self) -> None:
        """Let all threads end at their next step."""
        self._run.checkpoints.close()
        self._aside.checkpoints.close()

    @property
    def stores_in_use(self) -> list[Store]:
        """The earlier revisions that are still being read."""
        return [self._trial.revision.store] if self._trial else []

    @property
    def has_better_model(self) -> bool:
        """Whether a fresh start has won, so that an update is due even without new patterns."""
        outcome = self._trial and self._trial.outcome
        return bool(outcome and outcome.done() and not outcome.exception() and outcome.result())

    def take_news(self) -> str | None:
        """Why the model has been replaced since this was last called, if it has."""
        news, self._news = self._news, None
        return news

    def patterns_wanted(self, store: Store) -> int:
        """How many patterns there must be for a first model."""
        needed = max(FIRST_PATTERNS, int(self._n_in_vain * (1 + HURRIED_GROWTH)))
        return 0 if self._state and store.n_patterns >= FIRST_PATTERNS else needed

    def give_up(self, store: Store) -> None:
        """Drop a model that is of no use, and wait for more patterns."""
        self._state, self._n_in_vain = None, store.n_patterns
        self._saved.drop(_STATE)
        self._saved.drop(FOLLOWED)

    def _revision(self, growing: GrowingStore, run: Run | None = None) -> Revision:
        files = growing.ledger.file_of.clip(0)
        return Revision(run or self._run, growing.store, files, self._settings, self._at_once)

    def _end_trial(self) -> None:
        """Wait for the fresh start, and go on from it if it has won."""
        trial, self._trial = self._trial, None
        if not (trial and self._state):
            return
        n_tried, n_changed = int(trial.revision.in_use.sum()), self._state.n_changed - trial.present.n_changed
        self._state = replace(self._state, n_tried=n_tried, n_changed=n_changed, is_suspect=False)
        with logged_failure("A fresh start"):
            if outcome := trial.outcome.result():
                log.info("A fresh start on %s patterns explains them better, and is taken up", f"{n_tried:,}")
                before, after = (each.probabilities.shape[1] for each in (self._state, outcome))
                self._news = f"a fresh start on {n_tried:,} patterns explained them better than the model so far"
                if before != after:
                    self._news += f", and the number of classes went from {before} to {after}"
                    log.info("The number of classes goes from %d to %d", before, after)
                self._state = outcome
            else:
                log.info("A fresh start on %s patterns does no better than the present model", f"{n_tried:,}")

    def _start(self, growing: GrowingStore) -> State | None:
        """With no model that is worth keeping, the start is made at once, from a new survey."""
        saved = [read_saved_model(self._saved, half) for half in growing.store.halves()]
        if not any(saved):
            log.info("Starting from noise, with %s patterns", f"{growing.store.n_patterns:,}")
            growing.survey_again()
            growing.commit()
        revision, before = self._revision(growing), self._state
        cause = (
            "the halves of the model so far did not agree"
            if before and not before.is_sound
            else "the model so far could not be kept"
        )
        self._news = f"{cause}, and semc started afresh on {growing.store.n_patterns:,} patterns"
        found = fresh.start(revision, self._references(revision.store), saved)
        if found and before and before.probabilities.shape[1] > 1:
            found = fresh.in_place_of(revision, found, *(fresh.judge(revision, each) for each in (found, before)))
        return found and fresh.on_all_patterns(revision, found)

    def _is_due(self, state: State, n_more: int = 0) -> bool:
        return state.n_changed + n_more >= state.n_tried * (HURRIED_GROWTH if state.is_suspect else FRESH_GROWTH)

    def update(self, growing: GrowingStore, is_last: bool = False) -> Mixture | None:
        """The result for the store's last revision, or None if its patterns give none."""
        if self._trial and (is_last or self._trial.outcome.done()):
            self._end_trial()
        state = self._state
        if state and not (state.is_sound or self._trial):
            n_more = growing.store.header.n_patterns - len(state.in_use)
            state = None if self._is_due(state, n_more) or (is_last and state.n_changed + n_more) else state
        with step("Update"):
            state = state and update(self._revision(growing), state)
        if not state:
            self._end_trial()
            state = self._start(growing)
        if not state:
            self.give_up(growing.store)
            return None
        revision, self._state = self._revision(growing), state
        if is_last and self._is_due(state):
            self._trial = _Trial(revision, state, self._references(revision.store))
            self._end_trial()
        mixture = (results.finish if is_last else results.join)(revision, self._state)
        scores = mixture.classes[0].scores
        self._state = replace(self._state, is_sound=bool(scores and scores.agree))
        self._saved.save(_STATE, self._state, "all", f"an update with {growing.store.n_patterns:,} patterns")
        self._saved.drop(FOLLOWED)
        return mixture

    def try_afresh(self, growing: GrowingStore) -> None:
        """After an update, begin a fresh start on the side if one is due."""
        if (state := self._state) and state.is_sound and not self._trial and self._is_due(state):
            self._trial = _Trial(self._revision(growing, self._aside), state, self._references(growing.store))
