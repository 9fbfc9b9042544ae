import numpy as np
import pytest

from experiments.papers.parity_subsets import draw


def test_a_subset_holds_the_rare_wrong_patterns_once_each():
    wrong, lately = np.zeros(100_000, bool), np.zeros(100_000, np.float32)
    wrong[[5, 70_000]], lately[123] = True, 0.5
    rows = draw(np.random.default_rng(0), wrong, lately, 100)
    assert len(set(rows)) == 100
    assert {5, 123, 70_000} <= set(rows)


def test_many_wrong_patterns_do_not_crowd_out_the_right_ones():
    wrong = np.arange(100_000) < 10_000
    rows = draw(np.random.default_rng(0), wrong, np.zeros(100_000, np.float32), 1000)
    assert wrong[rows].mean() == pytest.approx(0.5 + 0.5 * wrong.mean(), abs=0.05)


def test_a_table_smaller_than_the_subset_is_taken_whole():
    rows = draw(np.random.default_rng(0), np.zeros(16, bool), np.zeros(16, np.float32), 100)
    assert sorted(rows) == list(range(16))
