"""Check that each notebook agrees with its text file, and run it. ``--write`` stores the run."""

import argparse
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jupytext
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
LARGEST = 700_000  # bytes
PATH = re.compile(r"(?<![\w.)\]])/(home|root|tmp|work|Users|usr|var|opt)/|site-packages|[A-Z]:\\\\")
# What PyMC and the compiler say while they work.
CHATTER = re.compile(
    r"^(NUTS|Sampling:|Sampling \d|Multiprocess|Sequential|Initializing|GibbsStep|ParticleStep"
    r"|CompoundStep|Only \d+ samples|.*\b[Cc]ompil(es|ing)\b).*\n?",
    re.MULTILINE,
)


def tidy(outputs: list[Any]) -> list[Any]:
    """Drop progress bars and chatter, join text, and keep one form of each table."""
    kept: list[Any] = []
    for output in outputs:
        data = output.get("data", {})
        if output.output_type == "stream":
            output.text = CHATTER.sub("", output.text) if output.name == "stderr" else output.text
            if kept and kept[-1].get("name") == output.name:
                kept[-1].text += output.text
            elif output.text.strip():
                kept.append(output)
        elif data.get("text/plain", "").strip() and not any("widget" in kind for kind in data):
            if "xr-wrap" in data.get("text/html", ""):  # GitHub drops the styles that it needs
                del data["text/html"]
            kept.append(output)
    return kept


def sources(notebook: Any) -> list[tuple[str, str]]:
    """Return the kind and the text of each cell."""
    return [(cell.cell_type, cell.source) for cell in notebook.cells]


def faults(text: Path) -> list[str]:
    """Say what is wrong with the stored notebook of a text file."""
    path = text.with_suffix(".ipynb")
    if not path.exists():
        return ["it has no .ipynb"]
    stored = nbformat.read(path, 4)
    code = [cell for cell in stored.cells if cell.cell_type == "code"]
    shown = [
        x.get("text") or x.get("data", {}).get("text/plain", "") for c in code for x in c.outputs
    ]
    checks = {
        "the .ipynb differs from the text": sources(stored) != sources(jupytext.read(text)),
        "the .ipynb was not run in order": [x.execution_count for x in code]
        != list(range(1, len(code) + 1)),
        "an output shows a path": any(map(PATH.search, shown)),
        f"the .ipynb is over {LARGEST:,} bytes": path.stat().st_size > LARGEST,
    }
    return [fault for fault, found in checks.items() if found]


def run(text: Path, write: bool, left_out: list[str]) -> list[str]:
    """Run a notebook from its text file, and return its faults.

    One whose record can be neither found nor downloaded joins ``left_out``, and only its stored run
    is checked.
    """
    notebook, began = jupytext.read(text), time.monotonic()
    place = {"metadata": {"path": FOLDER}}
    try:
        NotebookClient(notebook, timeout=1800, record_timing=False, resources=place).execute()
    except CellExecutionError as error:
        if write or error.ename != "MissingFileError":
            return [str(error)]
        left_out.append(text.stem)
        return faults(text)
    print(f"{text.stem} ran in {time.monotonic() - began:.0f} s", flush=True)
    if write:
        for number, cell in enumerate(notebook.cells):
            cell.id = f"cell-{number}"
            if cell.cell_type == "code":
                cell.outputs = tidy(cell.outputs)
        for key in ("widgets", "language_info"):
            notebook.metadata.pop(key, None)
        nbformat.write(notebook, text.with_suffix(".ipynb"))
    return faults(text)


def retell(text: Path) -> list[str]:
    """Give the stored notebook the text file's prose, if the code is the same."""
    path, notebook = text.with_suffix(".ipynb"), jupytext.read(text)
    ran = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if [cell.source for cell in ran] != [cell.source for cell in code]:
        return ["the code has changed, so it must be run again"]
    for cell, old in zip(code, ran, strict=True):
        cell.outputs, cell.execution_count = old.outputs, old.execution_count
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    nbformat.write(notebook, path)
    return faults(text)


def main() -> None:
    """Exit with an error if any notebook has a fault."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="by default, all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="store the run in the .ipynb")
    mode.add_argument("--prose", action="store_true", help="store edited prose, and run nothing")
    options = parser.parse_args()
    texts = sorted(FOLDER.glob("[0-9][0-9]_*.py"))
    texts = [x for x in texts if not options.numbers or int(x.name[:2]) in options.numbers]
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    left_out: list[str] = []
    check = retell if options.prose else partial(run, write=options.write, left_out=left_out)
    with ThreadPoolExecutor(2) as pool:  # much of a notebook's time goes to compiling, on one core
        found = pool.map(check, texts)
        lines = [f"{x.stem}: {fault}" for x, own in zip(texts, found, strict=True) for fault in own]
    if left_out:
        print(
            f"{len(left_out)} notebook(s) left out, since a record can be neither found nor "
            f"downloaded: {', '.join(sorted(left_out))}"
        )
    if lines or not texts:
        sys.exit("\n".join(lines) or "no such notebook")


if __name__ == "__main__":
    main()
