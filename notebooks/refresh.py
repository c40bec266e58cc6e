"""Runs the notebooks, or those named, and stores their results and pictures in them."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    for cell in notebook.cells:
        if "outputs" in cell:  # progress and warnings name this machine's folders
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    nbformat.write(notebook, path)
