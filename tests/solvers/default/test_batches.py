import numpy as np
import pytest

import jzo
from tests.solvers.default.runs import solve


@pytest.mark.parametrize("batch", [2, 50])
def test_it_takes_a_batch_size(batch):
    def fun(x, seed):
        return abs(x - [1, -2, 3] + np.random.default_rng(seed).normal(0, 0.3, 3)).sum()

    result = solve(fun, np.zeros(3), solver=jzo.auto(batch), max_evals=8000)
    assert np.median(result.history.batch_size) == batch
    assert result.state.num_evals <= result.state.num_iters * (2 * batch + 2)
    np.testing.assert_allclose(result.x, [1, -2, 3], atol=0.1)


def test_a_large_batch_fills_its_workers_and_each_pair_shares_a_seed():
    run = jzo.AskTell(np.zeros(3), key=0, solver=jzo.auto(20), max_evals=2000)
    rng, sizes = np.random.default_rng(0), []
    for _ in range(30):
        ask = run.ask()
        sizes.append(len(ask))
        run.tell(ask, [abs(x - 1).sum() + rng.normal() for x in ask.points])
    assert 40 <= np.median(sizes) <= max(sizes) <= 42
    assert np.unique(ask.seeds, return_counts=True)[1].min() >= 2


@pytest.mark.parametrize("batch", [0, 2.5, "8"])
def test_a_bad_batch_size_is_named(batch):
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        jzo.auto(batch)
