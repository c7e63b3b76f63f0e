"""Executes the notebooks in place: those that are named, or else all of them."""

import pathlib
import sys
import time

import nbclient
import nbformat

FOLDER = pathlib.Path(__file__).parents[2] / "notebooks"


def run(path):
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=FOLDER, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # a warning names this machine's paths
                raise SystemExit(f"{path.name} warned, so is not saved:\n{output.text}")
    nbformat.write(notebook, path)


def main():
    named = [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]]
    for path in named or sorted(FOLDER.glob("*.ipynb")):
        started = time.perf_counter()
        run(path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
