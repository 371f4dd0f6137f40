"""Simulate the data of `dme example`, and write them among the package's examples."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dme_jax as dme

HEADINGS = {
    "selection": (
        "Simulated data, not a real experiment: h2 = 0.4, V_P = 1, 200 loci, 20 parents from 100.",
        "The greenhouse moves all lines alike, by chance and by -0.15 a generation.",
    ),
    "fossil": (
        "Simulated data, not real fossils: an optimum of 2, alpha = 0.3 and vstep = 0.004.",
        "The times tt are in thousands of years, and the rates are for that unit.",
    ),
    "ancient": (
        "Simulated data, not real DNA: N = 2000, beta = 0.025 at 1:600000, and 0 elsewhere.",
        "The sites are unlinked. Ages are in years before the present, at 25 to a generation.",
    ),
    "spectra": (
        "Simulated data, not real sites: N went from 10000 to 30000, 4000 generations ago.",
        "Missense effects are gamma, of mean -0.01 and shape 0.2. 2% have the wrong ancestor.",
    ),
}


def selection() -> pd.DataFrame:
    """Lines bred up and down beside a control."""
    scored, generations = 100, np.arange(9)
    start = dme.Variances(heritability=0.4, phenotypic=1, loci=200)
    models = {
        name: dme.Model(
            dme.Forces(population_size=20, selection=dme.Truncation(0.2, direction)),
            start,
            initial_trait_mean=10,
        )
        for name, direction in {"up": 1, "down": -1, "control": 0}.items()
    }
    lines = dme.simulate(
        models,
        generations,
        seed=1,
        observe=["trait_mean"],
        standard_errors={"trait_mean": scored**-0.5},
        shared_variance={"trait_mean": 0.3**2},
    )
    rows = []
    for name, line in lines.items():
        means = line.trait_mean - 0.15 * generations
        means[0] = 10  # One sample of the base stands for all the lines.
        own = pd.DataFrame({"line": name, "generation": generations, "mean": means})
        applied = {"differential": line.differentials, "variance_change": line.variance_changes}
        own = own.assign(se=scored**-0.5)
        rows.append(own if name == "control" else own.join(pd.DataFrame(applied)))
    return pd.concat(rows).round(3)


def fossil() -> pd.DataFrame:
    """A lineage that climbs to a new optimum, in the columns of paleoTS."""
    rng, times = np.random.default_rng(1), np.arange(40) / 2
    forces = dme.Forces(population_size=250, stabilizing=0.3, optimum=2)
    model = dme.Model(forces, dme.Variances(additive=1, constant=True), initial_trait_mean=1)
    means = dme.simulate(model, times, seed=1, observe=["trait_mean"]).trait_mean
    samples = [rng.normal(mean, 0.2, rng.integers(10, 40)) for mean in means]
    rows = [(t, x.mean(), x.var(ddof=1), x.size) for t, x in zip(times, samples, strict=True)]
    return pd.DataFrame(rows, columns=["tt", "mm", "vv", "nn"]).round(3)


def ancient() -> pd.DataFrame:
    """Counts at 100 sites, of which one is selected."""
    rng, ages = np.random.default_rng(1), np.arange(4500, 0, -600)
    rows = []
    for i in range(1, 101):
        selection, first = (0.025, 0.05) if i == 60 else (0.0, rng.uniform(0.05, 0.95))
        model = dme.Model(
            dme.Forces(population_size=2000, selection=selection), dme.Frequency(first)
        )
        totals = rng.integers(20, 60, ages.size)
        drawn = dme.simulate(model, (ages[0] - ages) // 25, seed=i, sample_size=totals)
        counts = np.rint(drawn.frequency * totals).astype(int)
        own = {"locus": f"1:{10_000 * i}", "YBP": ages, "count": counts, "total": totals}
        rows.append(pd.DataFrame(own))
    return pd.concat(rows)


def spectra() -> pd.DataFrame:
    """Unlinked sites of two classes, in 20 gene copies. Row 0 has all those that do not vary."""
    rng, table = np.random.default_rng(1), {"derived_count": np.arange(21)}
    before, after = (
        dme.Forces(population_size=size, selection=1, mutation=1.5e-8) for size in (10_000, 30_000)
    )
    classes = {"synonymous": (0, 5_000_000), "missense": (dme.Gamma(-0.01, 0.2), 11_500_000)}
    for name, (effects, sites) in classes.items():
        loci = dme.Loci.from_distribution(effects, sites)
        model = dme.Model(after, dme.InfiniteSites(before), loci)
        expected = np.asarray(dme.predict(model, [4000]).spectrum(20))[0, 1:-1]
        variable = rng.poisson(0.98 * expected + 0.02 * expected[::-1])
        table[name] = np.r_[sites - variable.sum(), variable, 0]
    return pd.DataFrame(table)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).resolve().parents[1] / "dme_jax" / "examples"
    for table in (selection, fossil, ancient, spectra):
        heading = "".join(f"# {line}\n" for line in HEADINGS[table.__name__])
        text = heading + table().to_csv(index=False, lineterminator="\n")
        (folder / f"{table.__name__}.csv").write_text(text, encoding="utf-8")
