"""Stands in for the parts of format 1's `auto`, which an old pickle names."""

import sys
import types


def __getattr__(name: str) -> type:
    if name in ("Average", "Levels", "Metric", "Pace", "Secant"):
        return types.SimpleNamespace
    raise AttributeError(name)


for _part in "average", "levels", "metric", "pace", "secant":
    sys.modules[f"{__name__}.{_part}"] = sys.modules[__name__]
