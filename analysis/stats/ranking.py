"""Mean ranks and normalized scores over benchmarks, with a stratified bootstrap, on plain arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tune_plasticity.analysis.stats import estimates
from tune_plasticity.analysis.stats.estimates import Estimate
from tune_plasticity.selection.winners import levelled


class Stratum(NamedTuple):
    """One benchmark."""

    entrants: Sequence[int]
    scores: np.ndarray  # by those entrants and seed. Higher is better; NaN was not run, and -inf is the worst


class Places(NamedTuple):
    rank: np.ndarray  # from 1; ties share their mean
    score: np.ndarray  # 0 for the worst and 1 for the best


class Standing(NamedTuple):
    rank: Estimate
    score: Estimate


def _places(means: np.ndarray) -> Places:
    """Along the last axis."""
    from scipy import stats  # which takes half a second

    means = np.apply_along_axis(lambda row: levelled(row.tolist()), -1, means)
    finite = np.isfinite(means)
    worst = np.where(finite, means, np.inf).min(axis=-1, keepdims=True)
    best = means.max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        score = np.where(best > worst, (means - worst) / (best - worst), 1)
    return Places(stats.rankdata(-means, axis=-1), np.where(finite, score, 0))


def places(scores: np.ndarray) -> Places:
    return _places(np.nanmean(scores, axis=1))


def _resampled(scores: np.ndarray, rng: np.random.Generator, resamples: int) -> Places:
    """All entrants get the same seeds, and deviations are stretched for their number as in `estimates.bootstrap`."""
    means, seeds = np.nanmean(scores, axis=1), (~np.isnan(scores)).sum(axis=1)
    if seeds.min() < 2:
        return Places(*np.full((2, resamples, len(scores)), np.nan))
    lost = np.isinf(means)
    deviations = np.where(lost[:, None], 0, scores) - np.where(lost, 0, means)[:, None]
    return _places(means + estimates.widening(seeds) * estimates.resampled_means(deviations, rng, resamples))


def standings(
    strata: Sequence[Stratum], entrants: int, resamples: int = estimates.RESAMPLES
) -> list[Standing]:
    """Each entrant's means over the benchmarks that have it. Each benchmark's seeds are resampled by themselves."""
    rng, tails = np.random.default_rng(0), [(1 - estimates.LEVEL) / 2, (1 + estimates.LEVEL) / 2]
    counts, ranks, scores = np.zeros(entrants), np.zeros((3, entrants)), np.zeros((1 + resamples, entrants))
    for stratum in strata:
        found, drawn = places(stratum.scores), _resampled(stratum.scores, rng, resamples)
        # A rank jumps where two entrants nearly tie, and those jumps do not cancel over benchmarks as noise does.
        # So the ends of each benchmark's own interval are averaged.
        rank = np.vstack([found.rank, np.quantile(drawn.rank, tails, axis=0)])
        counts[stratum.entrants] += 1
        ranks[:, stratum.entrants] += 1 + (rank - 1) * (entrants - 1) / (len(stratum.entrants) - 1)
        scores[:, stratum.entrants] += np.vstack([found.score, drawn.score])
    scores = np.vstack([scores[0], np.quantile(scores[1:], tails, axis=0)])
    return [
        Standing(_estimate(*rank), _estimate(*score))
        for rank, score in zip((ranks / counts).T, (scores / counts).T, strict=True)
    ]


def _estimate(value: float, low: float, high: float) -> Estimate:
    return Estimate(float(value), float(np.minimum(low, value)), float(np.maximum(high, value)))
