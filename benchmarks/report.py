"""The suite's results as Markdown tables and a plot, and held against their targets."""

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.curves import GAPS, Curve, cost_to
from benchmarks.inputs import TITLES
from benchmarks.race import COLD, DEFAULT, EAGER, NUMPY, SINGLE, WARM

# For each gap, the least lead over the best library: its geometric mean, and on the CT problem.
MEAN_LEAD, REFERENCE_LEAD = {"1e-4": 8, "1e-6": 12}, {"1e-4": 15, "1e-6": 25}
# On so many problems, a first call is to reach the tighter gap before every peer.
FIRST_CALL_WINS = 4

_COLOURS = {
    "jaxsplit": "black",
    "PyProximal": "tab:blue",
    "ODL": "tab:orange",
    "SCICO": "tab:green",
    NUMPY: "tab:red",
    "scikit-image": "tab:brown",
    "CVXPY": "tab:purple",
}
_DASHES = {"accelerated PDHG": "--", "ADMM": "--", "SCS": "--", "SCS indirect": ":"}

Results = dict[str, dict[str, Any]]


def _title(key: str) -> str:
    name, _, options = key.partition(" ")
    return f"{TITLES[name]} {options}".strip()


def _times(results: Results) -> Results:
    """The times of each problem on which jaxsplit has run, in the suite's order."""
    keys = sorted(results, key=lambda key: list(TITLES).index(key.split()[0]))
    return {key: results[key]["times"] for key in keys if WARM in results[key]["times"]}


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def _cost(curve: Curve, label: str) -> tuple[float, str]:
    """The cost to a gap with no prefix, or what was spent in vain with the prefix ">"."""
    cost = cost_to(curve, GAPS[label])
    return (curve[-1][0], "> ") if cost is None else (cost, "")


def _lead(times: dict[str, Any], label: str, ours: str = WARM) -> float:
    """The best library's time over ours. It is 0 if we did not reach the gap."""
    peers = [_cost(each[label], label) for name, each in times.items() if _is_library(name)]
    finished = [seconds for seconds, prefix in peers if not prefix] or [cost for cost, _ in peers]
    return min(finished, default=0) / (cost_to(times[ours][label], GAPS[label]) or float("inf"))


def _is_library(name: str) -> bool:
    return name != NUMPY and not name.startswith("jaxsplit")


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _seconds_table(results: Results, label: str) -> str:
    def cell(curves: dict[str, Curve] | None) -> str:
        if curves is None:
            return ""
        seconds, prefix = _cost(curves[label], label)
        return prefix + _figure(seconds)

    columns, order = list(results.values()), list(_COLOURS)
    own = [WARM, EAGER, COLD, DEFAULT, SINGLE]
    names = dict.fromkeys([*own, *(name for times in columns for name in times)])
    rows = [
        [name, *(cell(times.get(name)) for times in columns)]
        for name in sorted(names, key=lambda name: order.index(name.split(",")[0]))
    ]
    for ours in (WARM, COLD):
        leads = (f"**{_figure(_lead(times, label, ours))}×**" for times in columns)
        rows.append([f"**Best library ÷ {ours}**", *leads])
    return _table([f"Seconds to {label}", *map(_title, results)], rows)


def tables(results: Results) -> str:
    """The seconds to each gap."""
    return "\n".join(_seconds_table(_times(results), label) for label in GAPS)


def misses(results: Results) -> Iterator[str]:
    """A line for each target that is missed, once all the problems have run."""
    times = _times(results)
    if not set(TITLES) <= set(times):
        return
    for label in GAPS:
        leads = {name: max(_lead(times[name], label), 1e-9) for name in TITLES}
        if (mean := statistics.geometric_mean(leads.values())) < MEAN_LEAD[label]:
            yield f"the mean lead at {label} is {mean:.1f} (target {MEAN_LEAD[label]})"
        if (lead := leads["reference"]) < REFERENCE_LEAD[label]:
            yield f"the lead on CT at {label} is {lead:.1f} (target {REFERENCE_LEAD[label]})"
    if (wins := sum(_lead(times[name], "1e-6", COLD) > 1 for name in TITLES)) < FIRST_CALL_WINS:
        yield f"a first call wins on {wins} problems at 1e-6 (target {FIRST_CALL_WINS})"


def draw(results: Results, path: Path) -> None:
    """Plot the gap against time, with the steps that are tuned for the tighter gap."""
    from matplotlib.figure import Figure

    if not (timed := _times(results)):
        return
    columns, label = min(len(timed), 3), min(GAPS, key=GAPS.__getitem__)
    rows = -(-len(timed) // columns)
    figure = Figure((max(3.4 * columns, 8), 2.7 * rows + 0.9), layout="constrained")
    legend = {}
    for index, (key, times) in enumerate(timed.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=_title(key), xlabel="seconds")
        for name in (name for name in times if name not in (EAGER, DEFAULT, SINGLE)):
            library, _, variant = name.partition(", ")
            curve = times[name][label]
            style = {"linestyle": _DASHES.get(variant, "-"), "linewidth": 1.2}
            if library == "jaxsplit":
                curve = [points[0] for points in times[name].values()]
                style = {"linestyle": "", "marker": "o", "mfc": "white" if name == COLD else "k"}
            elif library in ("CVXPY", "scikit-image"):
                style["marker"] = "."
            seconds, gaps = zip(*((t, max(gap, 2e-8)) for t, gap in curve), strict=True)
            (legend[name],) = axes.loglog(seconds, gaps, color=_COLOURS[library], **style)
        axes.set(ylim=(1e-8, 1), yticks=[1e-8, 1e-6, 1e-4, 1e-2, 1])
        axes.set_xlim(left=times[WARM][label][0][0] / 20)
        axes.grid(color="0.9")
    figure.supylabel("relative objective gap", fontsize="medium")
    figure.legend(
        legend.values(),
        legend,
        loc="outside lower center",
        ncols=5,
        frameon=False,
        fontsize="small",
    )
    figure.savefig(path, dpi=90)
