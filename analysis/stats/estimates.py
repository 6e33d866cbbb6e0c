"""Statistics over seeds, on plain arrays. Resampling is seeded, so the same results give the same figures."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import special

from tune_plasticity.selection.winners import ROUNDING

LEVEL = 0.95
RESAMPLES = 4000
LATE_SHARE = 0.1
PEAK_SHARE = 0.02

Gaps = TypeVar("Gaps", pd.Series, np.ndarray)


class Estimate(NamedTuple):
    """A value and its interval. What too few seeds cannot give is NaN."""

    value: float
    low: float
    high: float


def mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=-1)


def iqm(values: np.ndarray) -> np.ndarray:
    """The interquartile mean: the mean without the lowest and the highest quarter, rounded down."""
    cut = values.shape[-1] // 4
    return np.sort(values, axis=-1)[..., cut : values.shape[-1] - cut].mean(axis=-1)


def without_rounding(differences: Gaps, size: ArrayLike) -> Gaps:
    """The differences between scores of about that size, with 0 where they tie."""
    return differences * (abs(differences) > ROUNDING * np.abs(size)) + 0.0


def mean_and_stderr(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, leaving NaN out. One value has no standard error."""
    data = np.asarray(values, dtype=float)
    present = np.isfinite(data)
    count = present.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = np.where(present, data, 0).sum(axis=0) / count
        squares = (np.where(present, data - centre, 0) ** 2).sum(axis=0)
        return centre, np.sqrt(squares / (count - 1) / np.where(count > 0, count, np.nan))


def _finite(values: ArrayLike) -> np.ndarray:
    data = np.asarray(values, dtype=float)
    return data[np.isfinite(data)]


def _resamples(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(count, size=(RESAMPLES, count))


def widening(seeds: int | np.ndarray) -> np.ndarray:
    """The factor that turns a normal 95% interval, from the sample's own spread, into Student's."""
    upper = (1 + LEVEL) / 2
    return np.sqrt(seeds / (seeds - 1)) * special.stdtrit(seeds - 1, upper) / special.ndtri(upper)


def resampled_means(scores: np.ndarray, rng: np.random.Generator, resamples: int = RESAMPLES) -> np.ndarray:
    """The mean of each row of (row, seed) scores in each resample of the seeds, leaving NaN out."""
    seeds, present = scores.shape[1], ~np.isnan(scores)
    drawn = rng.multinomial(seeds, np.full(seeds, 1 / seeds), size=resamples)
    weights = drawn + 1e-14  # a row none of whose seeds were drawn keeps its mean
    return (weights @ np.where(present, scores, 0).T) / (weights @ present.T)


def bootstrap(values: ArrayLike, statistic: Callable[[np.ndarray], np.ndarray] = mean) -> Estimate:
    """A 95% percentile bootstrap interval, widened for the number of seeds.

    The plain interval takes the sample's spread for the true one, and covers only about 84% of the time with
    five seeds. Each side is stretched by `widening`.
    """
    data = _finite(values)
    count = len(data)
    if count < 2:
        return Estimate(float(data[0]) if count else np.nan, np.nan, np.nan)
    centre, upper = float(statistic(data)), (1 + LEVEL) / 2
    ends = np.quantile(statistic(data[_resamples(count)]), [1 - upper, upper])
    low, high = centre + widening(count) * (ends - centre)
    return Estimate(centre, float(low), float(high))


def student(first: ArrayLike, second: ArrayLike | None = None, *, level: float = LEVEL) -> Estimate:
    """Student's interval for a mean, or Welch's for the difference between two independent means."""
    samples = [_finite(sample) for sample in (first, second) if sample is not None]
    if not all(map(len, samples)):
        return Estimate(np.nan, np.nan, np.nan)
    centre = float(samples[0].mean() - sum(sample.mean() for sample in samples[1:]))
    counts = np.array([len(sample) for sample in samples])
    if counts.min() < 2:
        return Estimate(centre, np.nan, np.nan)
    variances = np.array([sample.var(ddof=1) for sample in samples]) / counts
    if not variances.any():
        return Estimate(centre, centre, centre)
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    half = float(special.stdtrit(freedom, (1 + level) / 2) * np.sqrt(variances.sum()))
    return Estimate(centre, centre - half, centre + half)


def paired_p(differences: ArrayLike) -> float:
    """The two-sided p-value of the paired t-test. A tie on every seed gives 1."""
    data = _finite(differences)
    if len(data) < 2:
        return np.nan
    centre, error = mean_and_stderr(data)
    if error == 0:
        return float(centre == 0)
    return float(2 * special.stdtr(len(data) - 1, -abs(centre) / error))


def above_noise(scores: np.ndarray) -> bool | None:
    """Whether the rows of (row, seed) scores differ by more than chance; None with fewer than two shared seeds.

    It is the F-test of a two-way analysis of variance, on the seeds that every row has.
    """
    shared = scores[:, np.isfinite(scores).all(axis=0)]
    rows, seeds = shared.shape
    if seeds < 2:
        return None
    centred = shared - shared.mean(axis=0)
    effects, freedom = centred.mean(axis=1, keepdims=True), (rows - 1) * (seeds - 1)
    between, within = seeds * (effects**2).sum() / (rows - 1), ((centred - effects) ** 2).sum() / freedom
    return bool(between > within * special.fdtri(rows - 1, freedom, LEVEL))


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's correction for the number of tests. NaN is no test."""
    adjusted = np.array(p_values, dtype=float)
    order = np.argsort(adjusted)[: np.isfinite(adjusted).sum()]
    adjusted[order] = np.minimum(1, np.maximum.accumulate(adjusted[order] * np.arange(len(order), 0, -1)))
    return adjusted


def win_shares(scores: np.ndarray, size: float = 1) -> np.ndarray:
    """How often each row of (configuration, seed) scores has the highest mean when the seeds are resampled.

    All rows get the same seeds, as they did in the search. Rows that tie share the win. A row with NaN is
    averaged over the seeds that it has, so give differences from a full row, in which easy and hard seeds cancel.
    `size` is then that of the scores themselves, which says what is rounding.
    """
    if scores.shape[1] < 2:
        return np.full(len(scores), np.nan)
    means = resampled_means(scores, np.random.default_rng(0))
    best = means >= means.max(axis=1, keepdims=True) - ROUNDING * abs(size)
    return (best / best.sum(axis=1, keepdims=True)).mean(axis=0)


def span(tasks: int, share: float) -> int:
    """How many of `tasks` make up `share` of them: at least one."""
    return max(1, round(tasks * share))


def late(curves: np.ndarray) -> np.ndarray:
    """Each seed's mean over the last tenth of its tasks."""
    return curves[:, -span(curves.shape[1], LATE_SHARE) :].mean(axis=1)


def early(curves: np.ndarray) -> np.ndarray:
    """Each seed's mean over the first fiftieth of its tasks."""
    return curves[:, : span(curves.shape[1], PEAK_SHARE)].mean(axis=1)


def stretches(curves: np.ndarray) -> np.ndarray:
    """Each seed's mean over every stretch that could be its peak: a fiftieth of the tasks, before the late ones."""
    tasks = curves.shape[1]
    before = tasks - span(tasks, LATE_SHARE)
    if before < 1:
        return np.full((len(curves), 1), np.nan)
    return sliding_window_view(curves[:, :before], span(tasks, PEAK_SHARE), axis=1).mean(axis=2)


def peak(curves: np.ndarray, lasted: np.ndarray | None = None) -> np.ndarray:
    """Each seed's accuracy at the curve's best stretch. `lasted` is each one's number of tasks before it diverged.

    The highest point of a noisy curve is too high, so that even a flat curve would seem to fall. Each seed's
    stretch is therefore found on other seeds: on the next half of them, round a circle, because seeds that
    choose for each other are correlated, which makes intervals too narrow. A few noisy seeds can miss the
    best stretch, so the peak errs low. A run that diverged had its peak before that, wherever the others have theirs.
    """
    seeds, tasks = curves.shape
    before, peaks = tasks - span(tasks, LATE_SHARE), np.full(seeds, np.nan)
    if before < 1:
        return peaks
    ends = np.full(seeds, before) if lasted is None else np.clip(lasted, 1, before)
    together = (ends == before) & ((ends == before).sum() > 1)
    if count := together.sum():
        windows = stretches(curves[together])
        others = sum(np.roll(windows, -1 - step, axis=0) for step in range(max(1, (count - 1) // 2)))
        peaks[together] = windows[np.arange(count), np.argmax(others, axis=1)]
    for seed in np.flatnonzero(~together):
        peaks[seed] = _lone_peak(curves[seed, : ends[seed]], span(tasks, PEAK_SHARE))
    return peaks


def _lone_peak(curve: np.ndarray, stretch: int) -> float:
    """With no other seed, the even tasks find the stretch and the odd ones measure it, and then the reverse.

    That cancels noise which is new in each task, but not a swing that lasts many. To average most of those away,
    a stretch is also at least as long as all that came before it: a late peak is a broad one.
    """
    found = []
    for part in (curve, curve[1:]):
        if pairs := len(part) // 2:
            choosing, measuring = part[: 2 * pairs].reshape(pairs, 2).T
            starts, totals = np.arange(pairs), np.r_[0, choosing.cumsum()]
            ends = starts + np.maximum(starts, np.clip(stretch // 2, 1, pairs))
            starts, ends = starts[ends <= pairs], ends[ends <= pairs]
            best = ((totals[ends] - totals[starts]) / (ends - starts)).argmax()
            found.append(measuring[starts[best] : ends[best]].mean())
    return float(np.mean(found or curve))


def _standardized(accuracies: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Ranks within each run, and places in the order, scaled so that their products sum to the correlation."""
    from scipy.stats import rankdata  # which takes half a second

    ranks = rankdata(np.array(accuracies, dtype=float), axis=1)
    ranks -= ranks.mean(axis=1, keepdims=True)
    places = np.arange(ranks.shape[1]) - (ranks.shape[1] - 1) / 2
    size = np.sqrt((ranks**2).sum() * (places**2).sum() * len(ranks))
    return ranks, places / (size or np.nan)


def spearman(accuracies: Sequence[np.ndarray]) -> float:
    """The rank correlation of a class's place in the order with its accuracy: positive if later ones did better.

    Each array is one run's accuracies, in the order in which its classes came, and is ranked by itself.
    """
    ranks, places = _standardized(accuracies)
    return float((ranks @ places).sum())


def spearman_p(accuracies: Sequence[np.ndarray], permutations: int = 9999) -> float:
    """The two-sided p-value of `spearman`, from shuffling the classes within each run."""
    ranks, places = _standardized(accuracies)
    observed = abs((ranks @ places).sum())
    if np.isnan(observed):
        return np.nan
    rng = np.random.default_rng(0)
    null = sum(rng.permuted(np.tile(run, (permutations, 1)), axis=1) @ places for run in ranks)
    return float((1 + np.sum(np.abs(null) >= observed - 1e-12)) / (1 + permutations))
