import jax
import pytest

from jzo._core.arrays import in_numpy, like_numpy


@pytest.fixture(params=["numpy", "jax"])
def call(request):
    """Calls a function as a black box's run would, and as a program in float64."""

    def in_python(function, *args):
        with in_numpy():
            return function(*args)

    def in_a_program(function, *args):
        with jax.enable_x64(True), like_numpy():
            return jax.device_get(jax.jit(function)(*args))

    return in_python if request.param == "numpy" else in_a_program


@pytest.fixture
def numpy_only():
    with in_numpy():
        yield
