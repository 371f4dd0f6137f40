"""How the cost of one prediction grows, and what a gradient costs."""

from functools import partial

import jax
import numpy as np
from timing import TAU, describe_machine, dme, example_2, time_calls

TIMES = 1000 * TAU


def milliseconds(method: str, model: dme.Model, times: np.ndarray = TIMES) -> str:
    run = partial(dme.predict, model, times, method=method, check=False)
    return f"{1e3 * time_calls(run, 0.5).warm:.3g}"


def gradient_cost(method: str) -> str:
    def build(values: jax.Array) -> dme.Model:
        return example_2(selection=dme.Steps(values, TIMES[1:-1]))

    def total(values: jax.Array) -> jax.Array:
        return dme.predict(build(values), TIMES, method=sized).trait_mean.sum()

    # Under `jit` the selection is unknown, so the grid is given: the one that `predict` would pick.
    sized = dme.GeneralMaxEnt(nodes=48) if method == "general" else dme.Diffusion(nodes=12)
    values = 0.5 + 0.5 * np.sin(np.arange(100) / 5)
    forward, backward = (
        time_calls(partial(jax.jit(f), values)).warm for f in (total, jax.grad(total))
    )
    return f"{backward / forward:.1f}"


def main() -> None:
    describe_machine()
    rng, methods = np.random.default_rng(0), ("general", "diffusion")
    cases = {f"N = {size:,}": (example_2(size), 2 * size * TAU) for size in (500, 5 * 10**8)}
    cases |= {
        f"{count:,} times": (example_2(), np.linspace(0, 2e4, count)) for count in (1001, 10001)
    }
    cases |= {
        f"{count} classes": (example_2(loci=dme.Loci(np.linspace(0.5, 1, count))),)
        for count in (4, 16)
    }
    cases |= {
        f"{count:,} loci": (example_2(loci=dme.Loci(rng.uniform(0, 1, count))),)
        for count in (100, 10**6)
    }
    print("| Warm `predict` (ms) | General | Diffusion |\n|---|---|---|")
    for name, case in cases.items():
        print(
            f"| {name} | {' | '.join(milliseconds(method, *case) for method in methods)} |",
            flush=True,
        )
    print(f"| Gradient in 100 steps, in predictions | {' | '.join(map(gradient_cost, methods))} |")


if __name__ == "__main__":
    main()
