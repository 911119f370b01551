"""The tree of sums has one shape, however it is cut into tasks."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

from semc_dask.reconstruct.executor import InlineExecutor
from semc_dask.reconstruct.sum_tree import SumTree, chunks_per_task, in_pairs


@dataclass(frozen=True)
class Term:
    """A sum that remembers its brackets."""

    text: str

    def __add__(self, other):
        return Term(f"({self.text} {other.text})")


def term(prefix, numbers, suffix):
    return Term(f"{prefix}{numbers.tolist()}{suffix}")


class Cores(InlineExecutor):
    def __init__(self, count):
        super().__init__(pickled=True)
        self.count, self.calls = count, []

    def n_cores(self):
        return self.count

    def map(self, task, calls, name, priority=0):
        self.calls += calls
        return super().map(task, calls, name, priority)


def halved(terms):
    if len(terms) == 1:
        return terms[0]
    left = 1 << (len(terms) - 1).bit_length() - 1
    return halved(terms[:left]) + halved(terms[left:])


def test_neighbours_are_added_in_pairs():
    assert in_pairs(map(Term, "abcdefg")).text == "(((a b) (c d)) ((e f) g))"


@pytest.mark.parametrize("n_chunks", [1, 2, 9, 65, 300, 1111, 2051])
def test_the_brackets_do_not_depend_on_the_cores(n_chunks):
    chunks = [(np.array([3 * index, 3 * index + 2], np.int32), index) for index in range(n_chunks)]
    expected, n_tasks = halved([term("p", *chunk) for chunk in chunks]), set()
    for executor in map(Cores, (0, 1, 100, 250, 1000)):
        assert SumTree(executor, "merge", term, ("p",), n_chunks).branch(chunks, 0).result() == expected
        n_tasks.add(len(executor.calls))
    assert (len(n_tasks) > 1) == (n_chunks >= 300)


@pytest.mark.parametrize("n_cores", [64, 100, 1000])
def test_the_tasks_follow_the_cores_and_not_the_patterns(n_cores):
    for n_chunks in np.arange(2, 64, 3) * n_cores:
        assert 2 * n_cores <= n_chunks / chunks_per_task(int(n_chunks), n_cores) < 4 * n_cores


def total(_model, numbers):
    return numbers.sum(dtype=int)


def test_a_task_carries_neither_the_model_nor_a_number_for_each_pattern():
    executor, numbers = Cores(1), np.arange(10**8, 10**8 + 100_000, dtype=np.int32)
    tree = SumTree(executor, "merge", total, (np.ones(1000),), 20)
    assert tree.branch([(part,) for part in np.split(numbers, 20)], 0).result() == numbers.sum(dtype=int)
    for _task, model, chunks in executor.calls:
        assert hasattr(model, "result") and len(pickle.dumps(chunks)) < 500
