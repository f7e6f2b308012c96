"""The table of the paper's comparison, ours beside the published one."""

from typing import NamedTuple

from jaxsplit.ct.paper.runs import TOLERANCES, Run

# Table 1 of Tang, Wu and Zhu (arXiv:1709.03962): SNR, NMSD and steps at each of the tolerances.
# None stands for more than 40,000 steps.
_PUBLISHED = {
    (0.01, "Algorithm 4.2"): ((38.7929, 0.0115, 2816), (38.8477, 0.0114, 5203)),
    (0.01, "Algorithm 4.4"): ((38.7043, 0.0116, 5230), (38.8473, 0.0114, 9050)),
    (0.01, "ADMM"): ((38.8478, 0.0114, 5674), (38.8483, 0.0114, 33029)),
    (0.01, "SPDP"): ((38.7560, 0.0115, None), (38.7560, 0.0115, None)),
    (0.01, "Pre-SPDP"): ((38.8214, 0.0115, 7937), (38.8469, 0.0114, None)),
    (0.05, "Algorithm 4.2"): ((38.2471, 0.0122, 2874), (38.3281, 0.0121, 5165)),
    (0.05, "Algorithm 4.4"): ((38.1596, 0.0124, 5339), (38.3270, 0.0121, 9586)),
    (0.05, "ADMM"): ((38.3539, 0.0121, 5682), (38.3275, 0.0121, 26180)),
    (0.05, "SPDP"): ((38.3411, 0.0121, None), (38.3411, 0.0121, None)),
    (0.05, "Pre-SPDP"): ((38.3476, 0.0121, 8833), (38.3286, 0.0121, None)),
    (0.1, "Algorithm 4.2"): ((36.5793, 0.0148, 2957), (36.6511, 0.0147, 5898)),
    (0.1, "Algorithm 4.4"): ((36.4905, 0.0150, 5376), (36.6500, 0.0147, 10825)),
    (0.1, "ADMM"): ((36.6695, 0.0147, 5896), (36.6526, 0.0147, 25855)),
    (0.1, "SPDP"): ((36.6684, 0.0147, None), (36.6684, 0.0147, None)),
    (0.1, "Pre-SPDP"): ((36.6677, 0.0147, 8546), (36.6522, 0.0147, None)),
}


class TableRow(NamedTuple):
    """One method at one noise level and tolerance."""

    noise: float
    method: str
    tolerance: float
    nmsd: float
    snr: float
    steps: int
    converged: bool
    seconds: float
    paper_nmsd: float
    paper_snr: float
    paper_steps: int | None


def tabulate(runs: dict[tuple[float, str], Run]) -> list[TableRow]:
    """The rows of finished runs, which are keyed by noise level and method."""
    rows = []
    for column, tolerance in enumerate(TOLERANCES):
        for key, run in runs.items():
            steps, seconds, nmsd, snr, converged = run.stops[column]
            paper_snr, paper_nmsd, paper_steps = _PUBLISHED[key][column]
            ours = (nmsd, snr, int(steps), bool(converged), seconds)
            rows.append(
                TableRow._make((*key, tolerance, *ours, paper_nmsd, paper_snr, paper_steps))
            )
    return rows
