import numpy as np

from jzo._solvers.default.trials import first_copies, no_trials

POINTS = np.random.default_rng(0).normal(size=(16, 2))


def table_of(points, is_new, batch):
    """A ring of five rows, in which a trial's value is the sum of its point."""
    trials = no_trials(points[0], 1, 5, False).taken(slice(5))
    for first in range(0, len(points), batch):
        some, marks = points[first : first + batch], is_new[first : first + batch]
        rows, samples = some.sum(1, keepdims=True), np.zeros(batch, np.int32)
        trials = trials.update(some, rows, samples, np.int32(1), marks)
    return trials


def test_the_ring_keeps_the_latest_new_trials_whatever_the_batch(call):
    is_new = np.arange(16) % 3 != 1
    latest = np.flatnonzero(is_new)[-5:]
    for batch in 4, 16:

        def look(points, batch=batch):
            trials = table_of(points, is_new, batch)
            return trials.count, *trials.find(points)

        count, is_found, rows = call(look, POINTS)
        assert count == is_new.sum()
        np.testing.assert_array_equal(np.flatnonzero(is_found), latest)
        np.testing.assert_allclose(rows[latest, 0], POINTS[latest].sum(1))


def test_only_an_equal_point_is_found_and_an_empty_row_never(call):
    def look(stored, sought):
        return table_of(stored, np.array([True]), 1).find(sought)[0]

    sought = np.array([[0, 0], [-0.0, 1], [1, 0], [0, np.nextafter(1, 2)]])
    found = call(look, np.array([[0.0, 1]]), sought)
    assert found.tolist() == [False, True, False, False]


def test_a_copy_points_to_the_first_that_is_used(call):
    points = POINTS[[0, 1, 0, 0, 1, 2]]
    is_used = np.array([False, True, True, True, True, False])
    assert call(first_copies, points, is_used).tolist() == [2, 1, 2, 2, 1, 5]
