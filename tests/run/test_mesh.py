import ast
import ipaddress
import socket

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jzo
from examples import distributed
from tests.support import ROOT, noisy, output_of, over, start_python

X0 = np.linspace(-1, 1, 5, dtype=np.float32)
SOLVERS = {
    "vrg_zo": jzo.vrg_zo(0.1, 0.1, jzo.schedules.linear_batch(1, 3)),
    "vrsqn_zo": jzo.vrsqn_zo(0.3, 0.1, 7, directions="orthogonal"),
    "auto": jzo.auto(),
}


def solve(solver, **options):
    options |= {"constraint": jzo.box(-2, 0.25), "max_iters": 10}
    return jzo.minimize(noisy, X0, key=0, solver=solver, **options)


def explicit():
    return jax.make_mesh((4,), ("batch",))


@over("solver", SOLVERS, slow=SOLVERS.keys() - {"vrg_zo"})
def test_four_devices_give_the_result_of_one(solver):
    found, expected = solve(solver, mesh=explicit()), solve(solver)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)
    assert found.num_evals == expected.num_evals


@pytest.mark.slow
def test_auto_axes_two_dimensions_and_a_mesh_in_context():
    solver = SOLVERS["vrg_zo"]
    expected = solve(solver).x
    square = Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))
    np.testing.assert_allclose(solve(solver, mesh=square).x, expected, atol=1e-5)
    with jax.set_mesh(explicit()):
        np.testing.assert_allclose(
            solve(solver, mesh=explicit()).x, expected, atol=1e-5
        )


@pytest.mark.parametrize(
    ("name", "estimates"), [("vrg_zo", 1), ("vrsqn_zo", 2), ("auto", 1)]
)
def test_one_all_reduce_for_each_estimate(name, estimates):
    text = jax.jit(lambda: solve(SOLVERS[name], mesh=explicit()).x).lower().as_text()
    assert text.count("stablehlo.all_reduce") == estimates
    assert "all_gather" not in text


def host_name_is_loopback():
    """The CPU collectives listen on whatever address the host name has."""
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(tmp_path):
    if not host_name_is_loopback():
        pytest.skip("the host name does not resolve to a loopback address")
    expected = distributed.solve().x
    for _ in "run", "resume":
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        common = "--coordinator", address, "--count", 2, "--checkpoint", tmp_path
        script = ROOT / "examples" / "distributed.py"
        processes = [
            start_python(script, *common, "--index", index) for index in (0, 1)
        ]
        try:
            outputs = list(map(output_of, processes))
        finally:
            for process in processes:
                process.kill()
                process.communicate()
        for output in outputs:
            x = ast.literal_eval(output.split("2 devices, x = ")[1])
            np.testing.assert_allclose(x, expected, atol=1e-5)
