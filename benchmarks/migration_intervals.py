"""How often 95% intervals cover a migration rate, and the selection that opposes it.

The counts come from Wright–Fisher populations that are simulated here. An interval is a profile
likelihood's, so it covers if the ratio statistic at the truth is below 3.84 times a Bartlett
factor, which is from 1 to 1.6. That statistic is far quicker to find than the ends. `fit` gives the
ends wherever the factor could matter, and in the first few experiments as a check.

The arguments are the number of experiments and any of the designs' names.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from counting import dme

from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.optimise.search import local_optimum, search
from dme_jax._inference.specification import specify
from dme_jax._methods.registry import METHODS

SIZE, SOURCE, COPIES, TIMES = 300, 0.9, 100, np.arange(0, 81, 10)
TRUTH = {"migration.rate": 0.01, "selection": -0.03}
SURELY_IN, SURELY_OUT, CHECKED = 3.8, 6.2, 3


class Design(NamedTuple):
    populations: int
    neutral: int = 0  # Loci beside the selected one.
    source_copies: int | None = None  # None if the source's frequency is known.
    start: float = 0.05

    @property
    def effects(self) -> np.ndarray:
        return np.r_[1.0, np.zeros(self.neutral)]

    def model(self) -> dme.Model:
        migration = dme.Migration(dme.Free(0.02), frequency=None if self.source_copies else SOURCE)
        forces = dme.Forces(population_size=SIZE, selection=dme.Free(-0.01), migration=migration)
        return dme.Model(forces, dme.Uniform(), dme.Loci(self.effects))

    def experiment(self, rng: np.random.Generator) -> dict[str, dme.Observations]:
        p, counts, source = np.full((self.populations, self.neutral + 1), self.start), [], {}
        for generation in range(TIMES[-1] + 1):
            if generation in TIMES:
                counts.append(rng.binomial(COPIES, p))
            weight = p * np.exp(TRUTH["selection"] * self.effects)
            p = weight / (weight + 1 - p)
            p = rng.binomial(2 * SIZE, p + TRUTH["migration.rate"] * (SOURCE - p)) / (2 * SIZE)
        if size := self.source_copies:
            sampled = rng.binomial(size, SOURCE, self.neutral + 1) / size
            source = {"source_frequency": sampled, "source_sample_size": size}
        return {
            str(i): dme.Observations(TIMES, frequency=x / COPIES, sample_sizes=COPIES, **source)
            for i, x in enumerate(np.swapaxes(counts, 0, 1))
        }


DESIGNS = {
    "neutral": Design(1, neutral=20),
    "replicates": Design(6),
    "sampled": Design(6, source_copies=50),
    "three": Design(3),
    "alone": Design(1),
    "balanced": Design(3, start=0.25),
}


def ratios(model: dme.Model, observed: dict[str, dme.Observations]) -> np.ndarray:
    """For each parameter, the ratio statistic of its true value."""
    objective = Objective(specify(model, observed), METHODS["diffusion"])
    objective, best, _ = search(objective, [objective.coordinates.initial], multistart=False)
    coordinates, found = objective.coordinates, []
    true = np.array([TRUTH[name] for name in coordinates.names])
    true = np.where(coordinates.is_log, np.log(abs(true)), true)
    for name in TRUTH:
        box = coordinates.box.with_fixed(np.array(coordinates.names) == name, true)
        found.append(2 * (local_optimum(objective, true, box).best.loss - best.best.loss))
    return np.array(found)


def measure(design: Design, experiments: int) -> str:
    model, covered, row = design.model(), [], ""
    for seed in range(experiments):
        observed = design.experiment(np.random.default_rng(seed))
        found = ratios(model, observed)
        inside, is_clear = found < SURELY_IN, (found < SURELY_IN) | (found > SURELY_OUT)
        if seed < CHECKED or not is_clear.all():
            table = dme.fit(model, observed, shared_founders=False).parameters.loc[list(TRUTH)]
            ends = (table.lower <= [*TRUTH.values()]) & (table.upper >= [*TRUTH.values()])
            if (ends != inside)[is_clear].any():
                print(f"Experiment {seed} has ratios {found}, and\n{table}", file=sys.stderr)
            inside = ends.to_numpy()
        covered.append(inside)
        shares = " | ".join(f"{share:.1%}" for share in np.mean(covered, axis=0))
        row = f"{seed + 1} | {shares} | {time.process_time():.0f}"
        if seed % 50 == 49:
            print(row, file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.FitWarning)
    print("| Design | Experiments | Rate | Selection | Seconds so far |")
    for name in sys.argv[2:] or DESIGNS:
        row = measure(DESIGNS[name], int(sys.argv[1]) if sys.argv[1:] else 400)
        print(f"| {name} | {row} |", flush=True)
