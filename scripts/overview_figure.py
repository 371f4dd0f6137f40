"""Draw docs/images/overview.png from the results of the README's own example."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from run_examples import IMAGE_COLOURS, cells

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    example = {}
    exec("\n".join(cells((ROOT / "README.md").read_text(encoding="utf-8"))), example)
    prediction, means, swept = (example[name] for name in ("prediction", "means", "swept"))
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 2.7), layout="constrained")

    left.plot(prediction.times, prediction.trait_mean, label="MaxEnt")
    left.plot(means.times, means.trait_mean, "k.", label="simulated")
    left.set(title="1. Predict", xlabel="generation", ylabel="trait mean")

    times = np.arange(prediction.times[-1] + 1)
    band = example["result"].curve("selection", times)
    middle.fill_between(times, band.lower, band.upper, alpha=0.25, linewidth=0)
    middle.plot(times, band.estimate, label="fit, 95% band")
    middle.plot(times, example["truth"].forces.selection(times), "k--", linewidth=1, label="true")
    middle.set(title="2. Fit", xlabel="generation", ylabel="selection")

    last = swept.trait_mean.isel(time=-1)
    scale = {"center": False, "cbar_kwargs": {"label": "last trait mean"}}
    last.plot(x="selection", yscale="log", ax=right, **scale)
    right.set(title="3. Sweep", xlabel="selection", ylabel="mutation")

    for axes in (left, middle):
        axes.legend(frameon=False, fontsize="small")
        axes.spines[["top", "right"]].set_visible(False)
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=90)
    image = Image.open(drawn).convert("RGB").quantize(IMAGE_COLOURS)
    image.save(ROOT / "docs" / "images" / "overview.png", optimize=True)
