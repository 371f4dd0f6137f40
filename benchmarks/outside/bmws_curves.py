"""bmws's curves, in its own environment. It reads and writes the arrays of count_curves.py."""

import sys
import time

import numpy as np
from bmws.estimate import estimate_em

given = np.load(sys.argv[1])
times, curves, start = given["times"], [], time.process_time()
for counts in given["counts"].T:
    seen = np.zeros((times[-1] + 1, 2), int)
    seen[times, 0], seen[times, 1] = given["total"], counts
    copies = np.full(times[-1], 2.0 * given["size"])
    s = estimate_em(seen[::-1], copies, lam=float(given["penalty"]))[0]
    curves.append(s[::-1] / 2)  # Its time runs backwards, and its s is twice the gradient.
np.savez(sys.argv[2], curves=curves, seconds=time.process_time() - start)
