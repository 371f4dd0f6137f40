"""Fisher scoring, the default, against optax's own optimisers, on the same fits."""

import warnings
from functools import partial

from intervals import means, trait
from timing import describe_machine, dme, time_calls

Free = dme.Free
CASES = {
    "Constant selection": (0.01, {"selection": Free(0.0)}),
    "Three steps and N": (
        dme.Steps([0.02, -0.02, 0.01], [30, 60]),
        {"selection": dme.Steps(Free([0.0] * 3), [30, 60]), "size": Free(30.0)},
    ),
    "A free switch time": (
        dme.Steps([0.02, -0.02], [45]),
        {"selection": dme.Steps(Free([0.0, 0.0]), Free([30.0]))},
    ),
}

if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore", dme.FitWarning)
    print("| Fit | Optimiser | Log-likelihood | First call (s) | Warm (s) |\n|---|---|---|---|---|")
    for name, (truth, unknown) in CASES.items():
        run = partial(
            dme.fit, trait(**unknown), means(trait(selection=truth), 0), method="diffusion"
        )
        for optimizer in (None, "lbfgs", "adam"):
            first, warm, result = time_calls(partial(run, optimizer=optimizer), 0, 1)
            reached = f"{result.log_likelihood:.3f}" + ", not converged" * (not result.converged)
            print(f"| {name} | {optimizer or 'scoring'} | {reached} | {first:.1f} | {warm:.2g} |")
