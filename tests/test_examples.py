"""The scripts, the code in the manual and the notebooks all run."""

import inspect
import itertools
import json
import re
import sys

import nbclient
import nbformat
import numpy as np
import pytest
import safetensors.numpy

import jzo
from tests.support import ROOT, output_of, start_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PYTHON = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
WITH_CODE = [page for page in PAGES if PYTHON.search(page.read_text())]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# What must hold at the end of a notebook, even at its reduced size.
ACHIEVED = {
    "calibration": "means[1] < means[0] / 2",
    "circuit": "exact_energy(result.x) < exact_energy(start) - 0.5",
    "policy": "result.fun < result.initial_fun / 2",
    "sign_network": "accuracies[-1] > 0.6 and not true_gradient.any()",
    "staffing": "result.fun < result.initial_fun and result.x.dtype.kind == 'i'",
}


@pytest.mark.slow
def test_the_demo_trains_a_classifier_with_each_solver():
    output = output_of(start_python("-W", "error", ROOT / "examples" / "demo.py"))
    accuracies = [float(number) for number in re.findall(r"([\d.]+)%", output)]
    assert len(accuracies) == 3
    assert min(accuracies) > 93


@pytest.mark.slow
def test_the_default_call_tunes_the_oven():
    output = output_of(start_python("-W", "error", ROOT / "examples" / "oven.py"))
    start, tuned = map(float, re.findall(r"([\d.]+) degrees", output))
    assert tuned < start / 2


@pytest.mark.slow
def test_the_language_model_example_trains_a_tiny_random_model(tmp_path):
    words = ["Ġ" + "".join(letters) for letters in itertools.product("abc", repeat=4)]
    pieces = ["One", ",", "Ġtwo", *words, *(f"{word}s" for word in words)]
    matrices = {"attn.c_attn": (16, 48), "attn.c_proj": (16, 16)}
    matrices |= {"mlp.c_fc": (16, 64), "mlp.c_proj": (64, 16)}
    rng = np.random.default_rng(0)
    weights = {"wte.weight": rng.normal(0, 0.02, (len(pieces), 16))}
    weights["wpe.weight"] = rng.normal(0, 0.02, (8, 16))
    for name, shape in matrices.items():
        weights[f"h.0.{name}.weight"] = rng.normal(0, 0.02, shape)
        weights[f"h.0.{name}.bias"] = np.zeros(shape[1])
    for name in "h.0.ln_1", "h.0.ln_2", "ln_f":
        weights |= {f"{name}.weight": np.ones(16), f"{name}.bias": np.zeros(16)}
    weights = {name: array.astype(np.float32) for name, array in weights.items()}
    safetensors.numpy.save_file(weights, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text('{"n_head": 2}')
    (tmp_path / "vocab.json").write_text(
        json.dumps(dict(map(reversed, enumerate(pieces))))
    )
    script = ROOT / "examples" / "language_model.py"
    output = output_of(start_python("-W", "error", script, "--model", tmp_path))
    seen = [float(one) for one in re.findall(r"step \d+: mean log rank (\S+),", output)]
    assert seen[-1] < seen[0] - 0.3
    assert len(re.findall("of 10 unseen prompts", output)) == 2


def test_the_pages_and_notebooks_are_found():
    """pytest skips a test whose list of cases is empty."""
    assert {"README.md", "solvers.md", "optax.md"} <= {page.name for page in WITH_CODE}
    assert ACHIEVED.keys() < {path.stem for path in NOTEBOOKS}


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_the_code_on_a_page_runs_and_descends(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, blocks, runs = {"__name__": "__main__"}, PYTHON.findall(page.read_text()), []
    for block in blocks:  # a later one may bind the same name again
        exec(compile(block, page.name, "exec"), names)
        runs += [v for v in names.values() if isinstance(v, jzo.Result | jzo.Sweep)]
    if not runs:
        assert any("\nassert " in block for block in blocks), "nothing is checked"
        return
    gains = []
    for run in runs:
        best = run.best_index if isinstance(run, jzo.Sweep) else ()
        assert np.asarray(run.success)[best].all()
        gains.append(np.asarray(run.initial_fun - run.fun)[best].min())
    assert np.nanmax(gains) > 0


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert ROOT / "docs" / "limits.md" in links
    assert [link for link in links if not link.exists()] == []


def test_every_public_name_is_in_the_reference_and_has_an_example():
    overview = (ROOT / "docs" / "api.md").read_text()
    reference = (ROOT / "docs" / "reference.rst").read_text()
    assert set(jzo.__all__) <= set(re.findall(r":: jzo\.(\w+)", reference))
    for module in jzo, jzo.baselines, jzo.plot, jzo.schedules, jzo.theory:
        for name in module.__all__:
            member = getattr(module, name)
            assert re.search(rf"\b{name}\b", overview), name
            assert not inspect.isfunction(member) or ">>>" in member.__doc__, name


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_plot(notebook):
    return any("image/png" in one.get("data", {}) for one in outputs_of(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_stored_with_a_plot_and_no_warning(path):
    notebook = nbformat.read(path, 4)
    assert has_plot(notebook), f"run: make notebooks NAMES={path.stem}"
    for output in outputs_of(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_at_a_reduced_size(path, monkeypatch, tmp_path):
    monkeypatch.setenv("JZO_QUICK", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("JUPYTER_PATH", f"{sys.prefix}/share/jupyter")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    if path.stem in ACHIEVED:
        check = nbformat.v4.new_code_cell(f"assert {ACHIEVED[path.stem]}")
        notebook.cells.append(check)
    nbclient.execute(notebook, cwd=path.parent, timeout=600)
    assert has_plot(notebook)
