"""Quadrature over loci: a few classes stand for many, as results are smooth in the effects."""

import itertools
import math

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

Column = Float[np.ndarray, " loci"]
# A row for each locus: its effect γ on each trait, its η, its starting frequency, and that of a
# source of migrants if loci differ in it.
LocusRows = Float[np.ndarray, "loci columns"]
# A column for each combination of the traits on which selection may act.
Directions = Float[np.ndarray, "traits directions"]

CLASSES = 16
_MIXED_CLASSES = 256  # Kept as they are, where loci differ in more than one effect.
_TERMS = 400  # About the most polynomials whose sums are kept, each of which may take a class.
_DEGREE = 11
_OWN_TERMS = (3, 7, 4)  # The powers of η, of the starting frequency and of the source's.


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


def _whiten(effects: Float[np.ndarray, "loci n"], counts: Column) -> Float[np.ndarray, "loci m"]:
    """Uncorrelated effects of mean square 1, along the directions in which there are any."""
    weights = np.sqrt(counts / counts.sum())[:, None]
    scaled = effects / (np.linalg.norm(weights * effects, axis=0) + 1e-300)
    _, sizes, rotation = np.linalg.svd(weights * scaled, full_matrices=False)
    return scaled @ rotation[sizes > 1e-7].T / sizes[sizes > 1e-7]


def _powers(count: int, degree: int) -> np.ndarray:
    """The exponents of each product of at most `degree` of `count` numbers."""
    chosen = itertools.combinations_with_replacement(range(count + 1), degree)
    return np.array([np.bincount(one, minlength=count + 1)[1:] for one in chosen])


class _Polynomials:
    """The polynomials of a locus's row whose sums the classes keep.

    They have a high degree in the selected combinations of effects, and at most 2 in the others.
    """

    def __init__(self, rows: LocusRows, counts: Column, directions: Directions) -> None:
        given, others = np.hsplit(rows, [len(directions)])
        effects, selected = _whiten(given, counts), _whiten(given @ directions, counts)
        unselected = effects - selected @ ((selected.T * counts) @ effects) / counts.sum()
        _, sizes, rotation = np.linalg.svd(
            unselected * (counts / counts.sum())[:, None] ** 0.5, False
        )
        unselected = unselected @ rotation[sizes > 0.5].T
        x = np.column_stack([np.arcsinh(4 * selected), others])
        low, span = x.min(axis=0), np.ptp(x, axis=0)
        self.x = np.column_stack([2 * (x - low) / np.where(span > 0, span, 1) - 1, unselected / 3])
        varies = span[selected.shape[1] :] > 0
        own = np.array([*np.ndindex(*np.where(varies, _OWN_TERMS[: varies.size], 1))])
        rest = _powers(unselected.shape[1], 2 if math.comb(unselected.shape[1], 2) < 10 else 1)
        room, count = _TERMS / len(own) / len(rest), selected.shape[1]
        degree = max(d for d in range(1, _DEGREE + 1) if d == 1 or math.comb(count + d, d) <= room)
        parts = itertools.product(_powers(count, degree), own, rest)
        self.degrees = np.array([np.concatenate(part) for part in parts], dtype=int)
        # Whatever else is missed, the means and the covariances at the start are kept.
        self.effects, self.pairs = effects, np.triu_indices(effects.shape[1])
        self.frequencies = others[:, 1:]

    def __call__(self, loci: np.ndarray) -> Float[np.ndarray, "loci terms"]:
        tables = chebyshev.chebvander(self.x[loci].T, _DEGREE)
        terms = np.ones((loci.size, len(self.degrees)))
        for table, degrees in zip(tables, self.degrees.T, strict=True):
            terms *= table[:, degrees] if degrees.any() else 1
        effects, columns = self.effects[loci], [terms]
        for p in self.frequencies[loci].T[..., None]:
            squares = effects[:, self.pairs[0]] * effects[:, self.pairs[1]] * p * (1 - p)
            columns += [effects * (2 * p - 1), squares]
        return np.hstack(columns)


def _representatives(
    rows: LocusRows, counts: Column, directions: Directions
) -> tuple[LocusRows, Column]:
    """Some of the loci, with counts that give low polynomials the sums that all the loci give.

    This is Carathéodory recombination. A positive sum of vectors of length n is also a positive sum
    of at most n of them. So each round makes 2n groups of loci, and drops half.
    """
    from scipy.optimize import nnls

    polynomials, kept = _Polynomials(rows, counts, directions), np.arange(len(rows))
    weights, terms = counts / counts.sum(), polynomials(kept[:1]).size
    while True:
        groups = np.array_split(np.arange(kept.size), min(2 * terms, kept.size))
        sums = np.array([weights[group] @ polynomials(kept[group]) for group in groups])
        factors = nnls(sums.T, sums.sum(axis=0), maxiter=100 * len(groups))[0]
        weights = weights * np.repeat(factors, [group.size for group in groups])
        was_last, (kept, weights) = (
            kept.size == len(groups),
            (kept[weights > 0], weights[weights > 0]),
        )
        if was_last:
            return rows[kept], weights * counts.sum() / weights.sum()


def _trial_sums(
    rows: LocusRows, counts: Column, gradients: Float[np.ndarray, "traits trials"]
) -> Float[np.ndarray, "strengths 2 traits trials"]:
    """The change in each trait, and the variance left, after weak to very strong selection.

    With a source of migrants, the trial starts from an even mixture.
    """
    (effects, _, frequencies), sums = np.hsplit(rows, len(gradients) + np.arange(2)), []
    p = frequencies.mean(axis=1, keepdims=True).clip(1e-9, 1 - 1e-9)
    start = np.log(p / (1 - p)) / 2
    for strength in (0.1, 0.5, 2, 8, 30):
        contrast = np.tanh(start + strength * effects @ gradients)
        sums.append([effects.T * counts @ contrast, effects.T**2 * counts @ (1 - contrast**2)])
    return np.array(sums) / (
        np.array([counts @ abs(effects), counts @ effects**2])[..., None] + 1e-300
    )


def trial_error(
    classes: tuple[LocusRows, Column],
    loci: tuple[LocusRows, Column],
    gradients: Float[np.ndarray, "traits trials"],
) -> float:
    """The largest relative error that classes, with their counts, make on trial responses."""
    return float(abs(_trial_sums(*classes, gradients) - _trial_sums(*loci, gradients)).max())


def reduce_rows(
    rows: LocusRows, counts: Column, directions: Directions
) -> tuple[LocusRows, Column, float]:
    """Classes, their counts, and the largest relative error that they make on trial responses."""
    order = np.lexsort(rows.T[::-1])
    rows, counts = rows[order], counts[order]
    firsts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
    rows, counts = rows[firsts], np.add.reduceat(counts, firsts)
    mixed = (rows[:, 1:] != rows[0, 1:]).any()
    if len(rows) <= (_MIXED_CLASSES if mixed else CLASSES):
        return rows, counts, 0.0
    if mixed:
        classes, weights = _representatives(rows, counts, directions)
    else:
        effects, weights = effect_classes(rows[:, 0], counts)
        classes = np.column_stack([effects, np.tile(rows[0, 1:], (effects.size, 1))])
    sizes = np.sqrt(
        np.average((rows[:, : len(directions)] @ directions) ** 2, axis=0, weights=counts)
    )
    if not sizes.any():
        return classes, weights, 0.0
    gradients = directions[:, sizes > 0] / sizes[sizes > 0]
    return classes, weights, trial_error((classes, weights), (rows, counts), gradients)
