"""`jaxsplit demo` from start to finish, with an empty cache of programs and then with a full one.

python -m benchmarks.demo
"""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time

import matplotlib

from benchmarks.worker import ROOT

ROUNDS, MOST = 3, 1


def seconds(folder: str) -> float:
    """The time of one run, which keeps its picture and its programs in the folder."""
    line = [sys.executable, "-m", "jaxsplit", "demo", "-o", f"{folder}/demo.png"]
    # Matplotlib would otherwise list the fonts again for each new cache folder.
    places = {"XDG_CACHE_HOME": folder, "MPLCONFIGDIR": matplotlib.get_cachedir()}
    start = time.perf_counter()
    subprocess.run(line, check=True, capture_output=True, env=os.environ | places)
    return time.perf_counter() - start


def main() -> int:
    """Print the median times, and fail if the second is not the shorter."""
    compileall.compile_dir(ROOT / "jaxsplit", quiet=1)  # As pip does when it installs.
    pairs = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            pairs.append((seconds(folder), seconds(folder)))
    first, second = map(statistics.median, zip(*pairs, strict=True))
    print(f"First run {first:.1f} s, second {second:.1f} s: {second / first:.2f} (target {MOST})")
    return int(second > MOST * first)


if __name__ == "__main__":
    raise SystemExit(main())
