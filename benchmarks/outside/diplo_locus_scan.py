"""diplo-locus's scan, in its own environment. It reads and writes the arrays of scans.py."""

import contextlib
import io
import sys
import time

import numpy as np
from diplo_locus import likelihood, utility

given = np.load(sys.argv[1])
counts, times = given["counts"].T, np.r_[0, given["times"]]
selections = np.linspace(-1, 1, 51) * given["widest"]  # Its s2 is twice the gradient.
start = time.process_time()
with contextlib.redirect_stdout(io.StringIO()):
    logs, pairs = likelihood.surfaceOneD(
        times,
        np.full_like(counts, given["total"]),
        counts,
        np.array([1.0, 2.0]),
        selections,
        Ne=float(given["size"]),
        mAlpha=0,
        mBeta=0,
        initCond="uniform",
        emissionType="integer",
        numStates=int(given["states"]),
    )
    best = utility.interpolate_offGrid_max(*pairs.T, pairs, len(pairs), logs)[0]
ratios = 2 * (np.maximum(best[:, 1], np.where(best[:, 3] < 0, best[:, 3], -np.inf)) - logs[:, 25])
np.savez(sys.argv[2], ratios=ratios, seconds=time.process_time() - start)
