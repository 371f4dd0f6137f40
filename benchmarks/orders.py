"""The adaptive method against the exact diffusion, on standard and on random scenarios.

A random one reverses selection, with |Nβ| from 0.5 to 20, and draws Nh from −3 to 8 and 4Nμ from
0.001 to 3, before and after. The general method and order 2 solve them too.
"""

import collections
import warnings
from functools import partial
from typing import Any

import numpy as np
from method_map import Scaled, attempt, scenarios, switch
from timing import TAU, dme, example_2, in_turns

RANDOM = 200


def random_model(rng: np.random.Generator) -> dme.Model:
    def forces(sign: float) -> Scaled:
        selection, mutation = np.exp(rng.uniform(np.log([0.5, 0.001]), np.log([20, 3])))
        return sign * selection, rng.uniform(-3, 8), mutation

    sign = rng.choice([-1, 1])
    return switch(forces(-sign), forces(sign))


def summary(name: str, results: list[Any]) -> None:
    solved = [x for x in results if not isinstance(x, str)]
    trait, heterozygosity = (
        np.array([x.errors[key] for x in solved]) for key in ("trait_mean", "heterozygosity")
    )
    close = np.sum((trait <= 1e-3) & (heterozygosity <= 5e-3))
    worst = f"{100 * trait.max():.2g}%; {100 * heterozygosity.max():.2g}%"
    print(f"| {name} | {len(results)} | {len(results) - len(solved)} | {close} | {worst} |")
    if solved[0].order_error is not None:
        under = [x.error for x in solved if x.error > x.order_error]
        orders = sorted(collections.Counter(x.order for x in solved).items())
        print(
            f"Orders: {orders}. {len(under)} errors exceed `order_error`, the largest being",
            end=" ",
        )
        print(f"{max(under, default=0):.3%}.", flush=True)


def cost() -> None:
    def run(method: str) -> Any:
        return partial(dme.predict, example_2(), 1000 * TAU, method=method, check=False)

    general, adaptive = in_turns({name: run(name) for name in ("general", "adaptive")}).values()
    print(f"Example 2: {1e3 * adaptive.warm:.2g} ms, {adaptive.warm / general.warm:.1f} × general.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dme.ApproximationWarning)
    print("| | Scenarios | Fail | Within 0.1%; 0.5% | Largest errors |\n|---|---|---|---|---|")
    standard = [x for x in scenarios() if not x.options]
    summary("Adaptive, standard", [attempt(x.model, "adaptive", x.horizon) for x in standard])
    rng = np.random.default_rng(1)
    models = [random_model(rng) for _ in range(RANDOM)]
    for method in ("adaptive", "smooth", "general"):
        summary(f"{method}, random", [attempt(model, method, 60) for model in models])
    cost()
