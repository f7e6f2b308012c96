"""Run the Python blocks of Markdown pages, and notebooks, each in an empty folder.

    python .ci/examples.py README.md docs/*.md notebooks/*.ipynb
    python .ci/examples.py --save notebooks/*.ipynb     # also store their new outputs
    python .ci/examples.py --save docs/gallery.md       # and a page's pictures, in images/

The blocks of a page run in order, as one script. A block that directly follows a line
`<!-- needs: module -->` is left out if that module is not installed.
"""

import argparse
import concurrent.futures
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

BLOCK = re.compile(
    r"^(?:<!-- needs: (?P<needs>\w+) -->\n)?(?P<indent> *)```python\b.*\n"
    r"(?P<code>(?:.*\n)*?)(?P=indent)```$",
    re.MULTILINE,
)
TIME_LIMIT = 900


def script(page: Path) -> str:
    """The page's code, on the lines where the page has it, so that tracebacks point into it."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        if block["needs"] and importlib.util.find_spec(block["needs"]) is None:
            print(f"{page}: left out a block that needs {block['needs']}")
            continue
        code += "\n" * (text.count("\n", 0, block.start("code")) - code.count("\n"))
        code += textwrap.dedent(block["code"])
    return code


def run_page(page: Path, folder: Path, save: bool) -> str | None:
    """Run a page. Return what went wrong, if anything did."""
    source = folder / f"{page.stem}_page.py"
    source.write_text(script(page), encoding="utf-8")
    command = [sys.executable, "-W", "error:The solve", source]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=TIME_LIMIT)
    if result.returncode:
        return result.stdout + result.stderr
    for picture in folder.glob("*.png") if save else ():
        if f"(images/{picture.name})" in page.read_text(encoding="utf-8"):
            shutil.copy(picture, page.parent / "images")
    return None


def run_notebook(path: Path, folder: Path, save: bool) -> str | None:
    """Run a notebook. Return what went wrong, if anything did: a warning counts."""
    import nbclient
    import nbformat
    from traitlets.config import Config

    notebook = nbformat.read(path, as_version=4)
    # Socket files, since the kernel's default is a TCP port without encryption.
    config = Config({"KernelManager": {"transport": "ipc", "ip": str(folder / "kernel")}})
    try:
        nbclient.execute(
            notebook, cwd=str(folder), config=config, timeout=TIME_LIMIT, record_timing=False
        )
    except nbclient.exceptions.CellExecutionError as error:
        return str(error)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    complaints = "".join(output.text for output in outputs if output.get("name") == "stderr")
    if "Warning" in complaints:
        return complaints
    if save:
        nbformat.write(notebook, path)
    return None


def passes(path: Path, save: bool) -> bool:
    """Run one file, and print how that went."""
    start, run = time.perf_counter(), run_notebook if path.suffix == ".ipynb" else run_page
    with tempfile.TemporaryDirectory() as folder:
        error = run(path, Path(folder), save)
    verdict = "ok" if error is None else f"FAILED\n{error}"
    print(f"{path} ({time.perf_counter() - start:.0f} s): {verdict}", flush=True)
    return error is None


def main() -> int:
    """Run every file, and return 1 if any failed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--save", action="store_true", help="store outputs and pictures")
    args = parser.parse_args()
    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        return int(not all(list(pool.map(passes, args.files, [args.save] * len(args.files)))))


if __name__ == "__main__":
    sys.exit(main())
