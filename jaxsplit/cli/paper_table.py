"""The table of the paper's comparison, as text and as CSV."""

import csv
from pathlib import Path

from jaxsplit._core.files import atomic_write
from jaxsplit.ct.paper.runs import TOLERANCES
from jaxsplit.ct.paper.table import TableRow


def show(rows: list[TableRow]) -> str:
    """The table as text, with a block for each tolerance."""
    layout = "{:<6}{:<14}{:>8}{:>9}{:>7}{:>9}  |{:>8}{:>9}{:>7}".format
    lines = []
    for tolerance in TOLERANCES:
        lines.append(f"{f'Tolerance {tolerance:g}':<24}{'jaxsplit':<31}|  published")
        ours = ("NMSD", "SNR, dB", "steps")
        lines.append(layout("noise", "method", *ours, "time, s", *ours))
        lines += [
            layout(
                row.noise,
                row.method,
                f"{row.nmsd:.4f}",
                f"{row.snr:.2f}",
                row.steps if row.converged else "-",
                f"{row.seconds:.1f}",
                f"{row.paper_nmsd:.4f}",
                f"{row.paper_snr:.2f}",
                row.paper_steps or "-",
            )
            for row in rows
            if row.tolerance == tolerance
        ]
        lines.append("")
    return "\n".join([*lines, "-: the cap on steps came first."])


def write_csv(rows: list[TableRow], path: Path) -> None:
    """Write the table at full precision."""
    with atomic_write(path) as partial, partial.open("w", newline="") as file:
        csv.writer(file).writerows([TableRow._fields, *rows])
