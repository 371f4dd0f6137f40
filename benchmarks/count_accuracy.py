"""The exact likelihood of counts against the Wright–Fisher chain on all its 2N + 1 states.

Each series is simulated under one gradient, and scored under that and under no selection.
"""

import numpy as np
from counting import Design, chain, dme

SELECTIONS = (-0.12, -0.04, 0.0, 0.02, 0.06, 0.12)
SITES, LARGEST_RATIO = 12, 200


def errors(design: Design) -> np.ndarray:
    """For each series, the errors under the truth and the null, and their ratio statistic."""
    found = []
    for selection in SELECTIONS:
        counts = design.counts(SITES, selection)
        chains = chain.surface(counts, design.total, design.times, design.size, (selection, 0.0))
        for column, exact in zip(counts.T, chains, strict=True):
            function = dme.log_likelihood(design.model(dme.Free(0.0)), design.observations(column))
            ours = [function({"selection": value}) for value in (selection, 0.0)]
            found.append([*abs(ours - exact), 2 * (exact[0] - exact[1])])
    return np.array(found)


if __name__ == "__main__":
    print("| Design | Under the truth | Under the null | Largest ratio |\n|---|---|---|---|")
    for size, step in ((100, 10), (300, 10), (1000, 10), (2500, 10), (2500, 40)):
        design = Design(size, None, np.arange(7) * step, 100)
        true, null, ratio = errors(design).T
        kept = ratio <= LARGEST_RATIO
        row = f"{true.max():.3f} | {null[kept].max():.3f} | {ratio[kept].max():.0f}"
        print(f"| {design} | {row} |", flush=True)
