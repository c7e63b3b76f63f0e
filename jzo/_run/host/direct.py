"""Runs a solver that asks and tells by itself, in NumPy and with nothing compiled."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jzo._core.arrays import in_numpy, xp
from jzo._estimator.oracle import mean_of_replicas
from jzo._estimator.queries import LASTING
from jzo._run import history
from jzo._run.host.dialogue import Dialogue, Request
from jzo._run.loop import position
from jzo._run.records import Run, RunConfig
from jzo._run.stopping import observe
from jzo._solvers.iteration import counted


@contextlib.contextmanager
def _in_numpy() -> Iterator[None]:
    """A user's projection still runs in JAX, which would round its point to float32."""
    with jax.enable_x64(True), in_numpy():
        yield


class DirectDialogue(Dialogue):
    """An iteration is one request, so nothing is ever told in the middle of one."""

    def _next_request(self) -> Request:
        with _in_numpy():
            asked = self._open()
        side, index, samples = _order(asked)
        return Request(LASTING, iter([(asked.points[side, index], samples)]))

    def _open(self) -> Any:
        if self._asked is None:
            state, config = self.run.state, self.config
            sampler = state.sampler.replace(
                n=state.layout.size, chunk=state.sampler.batch
            )
            drawn = sampler.replace(chunk_size=None).directions(
                state.key, state.num_iters, 0
            )
            self._asked = config.solver._ask(config.space, state, drawn)
        return self._asked

    def _take_reply(self, values: np.ndarray) -> None:
        outputs = self.config.outputs
        with _in_numpy():
            self._take(
                values.reshape(len(values), 1 + (outputs.size if outputs else 0))
            )

    def _take(self, values: np.ndarray) -> None:
        asked, config, run, state = self._open(), self.config, self.run, self.run.state
        side, index, _ = _order(asked)
        count, replicas = len(side) // int(asked.replicas), int(asked.replicas)
        values = values.reshape(replicas, count, values.shape[1])
        rows = np.full((*asked.is_wanted.shape, values.shape[2]), np.nan)
        is_finite = np.isfinite(values[..., :1])
        totals = np.where(is_finite, values, 0).sum(0)
        rows[side[:count], index[:count]] = mean_of_replicas(
            totals, is_finite.sum(0), replicas
        )
        has_failed = np.zeros((replicas, *asked.is_wanted.shape), bool)
        has_failed[:, side[:count], index[:count]] = ~is_finite[..., 0]

        new, info = config.solver._tell(config.space, state, asked, rows)
        counts = np.int32(len(side)), has_failed.any(1).sum(dtype=np.int32)
        new, info = counted(config.solver, state, new, info, *counts)
        past = history.record(
            run.history, state.num_iters, new.num_evals, info, xp.True_
        )
        stopping = observe(config, run.stopping, new, info)
        self.run = run.replace(state=new, stopping=stopping, latest=info, history=past)
        self.position, self._asked = position(config, self.run).tolist(), None


def _order(asked: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The side, the pair and the sample of each evaluation, replica by replica."""
    index, side = np.nonzero(asked.is_wanted.T)
    replicas = int(asked.replicas)
    samples = (np.arange(replicas)[:, None] + asked.samples[index]).ravel()
    return np.tile(side, replicas), np.tile(index, replicas), samples


def open_dialogue(config: RunConfig, run: Run, told: tuple = ()) -> Dialogue:
    kind = DirectDialogue if config.solver._asks_and_tells else Dialogue
    return kind(config, run, told)
