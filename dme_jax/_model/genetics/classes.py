"""Standing in for many loci with a few classes. Every result is smooth in a locus's effect."""

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " loci"]
# A row for each locus: its effect γ, its η, and its starting frequency.
LocusRows = Float[np.ndarray, "loci 3"]

CLASSES = 16
_MIXED_CLASSES = 256  # Kept as they are, where loci differ in more than their effect.
_CANDIDATES = 3000


def _unit(effects: Column, counts: Column) -> float:
    """The effect below which classes are spaced evenly, and above which geometrically."""
    return float(np.sqrt(np.average(effects**2, weights=counts))) / 4 or 1.0


def _gauss(x: Column, weights: Column, size: int) -> tuple[Column, Column]:
    """The Gaussian quadrature of a discrete distribution, by the Lanczos process."""
    if x.size <= size:
        return x, weights
    basis = np.zeros((size, x.size))
    vector = np.sqrt(weights)
    for k in range(size):
        basis[k] = vector / np.linalg.norm(vector)
        vector = x * basis[k]
        for _ in range(2):  # Once is not enough to keep the basis orthogonal.
            vector -= (basis[: k + 1] @ vector) @ basis[: k + 1]
    nodes, vectors = np.linalg.eigh((basis * x) @ basis.T)
    masses = vectors[0] ** 2 * weights.sum()
    return nodes[masses > 0], masses[masses > 0]


def effect_classes(
    effects: Column, counts: Column, classes: int = CLASSES
) -> tuple[Column, Column]:
    """About `classes` effects and their counts, and half as many again if both signs occur."""
    unit = _unit(effects, counts)
    # Under strong selection a locus's response has a corner at an effect of 0.
    sides = [side for side in (effects < 0, effects >= 0) if side.any()]
    size = classes if len(sides) == 1 else max(1, 3 * classes // 4)
    parts = [_gauss(np.arcsinh(effects[side] / unit), counts[side], size) for side in sides]
    nodes, weights = np.concatenate(parts, axis=1)
    return unit * np.sinh(nodes), weights


def _polynomials(rows: LocusRows, low: Column, high: Column) -> Float[np.ndarray, "loci terms"]:
    scaled = 2 * (rows - low) / np.where(high > low, high - low, 1) - 1
    degrees = np.where(high > low, (11, 2, 6), 0)
    return np.polynomial.chebyshev.chebvander3d(
        scaled[:, 0], scaled[:, 1], scaled[:, 2], degrees.tolist()
    )


def _representatives(rows: LocusRows, counts: Column) -> tuple[LocusRows, Column]:
    """Some of the loci, with counts that give low polynomials the sums that all the loci give."""
    from scipy.optimize import nnls

    warped = np.column_stack([np.arcsinh(rows[:, 0] / _unit(rows[:, 0], counts)), rows[:, 1:]])
    low, high, share = warped.min(axis=0), warped.max(axis=0), counts / counts.sum()
    blocks = [slice(i, i + 20_000) for i in range(0, len(rows), 20_000)]
    target = np.sum([share[b] @ _polynomials(warped[b], low, high) for b in blocks], axis=0)
    # The rows are sorted by effect. Its tails are sparse, so they are offered whole.
    spread = np.linspace(0, len(rows) - 1, _CANDIDATES).astype(int)
    offered = np.unique(np.r_[spread, :100, len(rows) - 100 : len(rows)])
    matrix = _polynomials(warped[offered], low, high).T
    weights = nnls(matrix, target, maxiter=100 * _CANDIDATES)[0]
    return rows[offered[weights > 0]], weights[weights > 0] * counts.sum() / weights.sum()


def _trial_sums(
    rows: LocusRows, counts: Column, typical: float
) -> Float[np.ndarray, "strengths 2"]:
    """The change in the trait, and the variance left, after weak to very strong selection."""
    effect, p, sums = rows[:, 0], rows[:, 2].clip(1e-9, 1 - 1e-9), []
    start = np.log(p / (1 - p)) / 2
    for strength in (0.1, 0.5, 2, 8, 30):
        contrast = np.tanh(start + strength * effect / typical)
        sums.append([counts @ (effect * contrast), counts @ (effect**2 * (1 - contrast**2))])
    return np.array(sums) / [counts @ abs(effect), counts @ effect**2]


def reduce_rows(rows: LocusRows, counts: Column) -> tuple[LocusRows, Column, float]:
    """Classes, their counts, and the largest relative error that they make on trial responses."""
    order = np.lexsort(rows.T[::-1])
    rows, counts = rows[order], counts[order]
    firsts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
    rows, counts = rows[firsts], np.add.reduceat(counts, firsts)
    mixed = (rows[:, 1:] != rows[0, 1:]).any()
    if len(rows) <= (_MIXED_CLASSES if mixed else CLASSES):
        return rows, counts, 0.0
    if mixed:
        classes, weights = _representatives(rows, counts)
    else:
        effects, weights = effect_classes(rows[:, 0], counts)
        classes = np.column_stack([effects, np.tile(rows[0, 1:], (effects.size, 1))])
    if not rows[:, 0].any():
        return classes, weights, 0.0
    typical = 4 * _unit(rows[:, 0], counts)
    error = _trial_sums(classes, weights, typical) - _trial_sums(rows, counts, typical)
    return classes, weights, float(abs(error).max())
