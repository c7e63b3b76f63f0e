"""What `sweep` returns."""

import dataclasses
from typing import Any

import numpy as np

from jzo._core import checks
from jzo._core.pytree import PyTree, named_leaves
from jzo._core.status import Status
from jzo._run.history import History


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """The runs of a sweep. Each array has the axes (setting, seed) in front.

    Attributes:
        settings: a dict for each setting.
        seeds: the key of each run of a setting.
        x, fun, fun_stderr, initial_fun, status, num_iters, num_evals, history: as in
            `Result`.
        aux, aux_stderr: with `has_aux` or `subject_to`, the outputs' means at each `x`,
            and their standard errors. Otherwise None.

    Examples:
        >>> import jzo
        >>> grid = {"learning_rate": [0.1, 9.0], "smoothing": 0.01, "batch_size": 4}
        >>> runs = jzo.sweep(
        ...     lambda x: x**2, 1.0, solver=jzo.vrg_zo, settings=grid, seeds=2,
        ...     max_iters=50,
        ... )
        >>> runs.success.tolist()
        [[True, True], [False, False]]
    """

    settings: list[dict[str, Any]]
    seeds: list[int]
    x: PyTree
    fun: np.ndarray
    fun_stderr: np.ndarray
    status: np.ndarray
    num_iters: np.ndarray
    num_evals: np.ndarray
    history: History
    initial_fun: np.ndarray
    aux: PyTree = None
    aux_stderr: PyTree = None

    @property
    def success(self) -> np.ndarray:
        return self.status < Status.UNFINISHED

    @property
    def mean(self) -> np.ndarray:
        """The mean of `fun` over each setting's successful runs, or NaN if none."""
        return self._over_successes(self.fun)

    def _over_successes(self, values: np.ndarray) -> np.ndarray:
        return np.ma.masked_array(values, ~self.success, float).mean(1).filled(np.nan)

    def interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Student's interval for `mean`. It is NaN with fewer than two runs."""
        from scipy import stats  # it takes long to import

        level = (1 + checks.share("confidence", confidence)) / 2
        count = self.success.sum(1)
        degrees = np.where(count > 1, count - 1, np.nan)
        deviations = np.where(self.success, self.fun, 0) - self.mean[:, None]
        variance = (np.where(self.success, deviations, 0) ** 2).sum(1) / degrees
        half = stats.t.ppf(level, degrees) * np.sqrt(variance / (degrees + 1))
        return self.mean - half, self.mean + half

    @property
    def best_index(self) -> int:
        """The lowest `mean` among the settings with the fewest failed runs.

        A run that breaks a limit of `subject_to` has failed.
        """
        if not self.success.any():
            names = sorted({Status(code).name for code in self.status.ravel()})
            raise ValueError(
                f"No setting is best: every run failed, with {', '.join(names)}. Run "
                f"one through jzo.minimize and read its message."
            )
        return int(np.lexsort((self.mean, (~self.success).sum(1)))[0])

    @property
    def best(self) -> dict[str, Any]:
        """The setting at `best_index`, judged on samples that no iteration saw."""
        return self.settings[self.best_index]

    def to_pandas(self, *, by_setting: bool = False) -> Any:
        """A row for each run, or with `by_setting` for each setting.

        Each output that is one number has a column, such as `aux.service`.
        """
        pandas = checks.optional_import("pandas", "pandas", "Sweep.to_pandas")
        table = pandas.DataFrame(self.settings)
        outputs = {
            name: leaf
            for name, leaf in named_leaves({"aux": self.aux}).items()
            if np.ndim(leaf) == 2
        }
        if by_setting:
            lower, upper = self.interval()
            failed = (~self.success).sum(1)
            means = {name: self._over_successes(one) for name, one in outputs.items()}
            return table.assign(
                mean=self.mean, lower=lower, upper=upper, failed=failed, **means
            )
        table = table.loc[table.index.repeat(len(self.seeds))].reset_index(drop=True)
        columns = "fun", "fun_stderr", "success", "num_iters", "num_evals"
        return table.assign(
            seed=self.seeds * len(self.settings),
            **{name: getattr(self, name).ravel() for name in columns},
            status=[Status(code).name for code in self.status.ravel()],
            initial_fun=self.initial_fun.ravel(),
            **{name: one.ravel() for name, one in outputs.items()},
        )

    def __repr__(self) -> str:
        size = f"{len(self.settings)} settings × {len(self.seeds)} seeds"
        text = f"Sweep({size}, {(~self.success).sum()} failed"
        if self.success.any():
            text += f",\n      best={self.best}, mean={self.mean[self.best_index]:.6g}"
        return text + ")"
