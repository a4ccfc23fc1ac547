"""The period of a trace: the lag at which pairs that have met are likeliest to meet again."""

from collections.abc import Sequence

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.contacts.contact_file import Contact

WEEK_S = 7 * DAY_S
_BINS, _MAX_PAIRS = 4096, 400
_MIN_LAG_BINS, _MAX_LAG_BINS = 8, int(0.65 * _BINS)
# A lag must stand this many times above the lags around it, and by this many standard deviations.
_MIN_CONTRAST, _MIN_DEVIATIONS = 1.5, 5.0
# Multiples of the period score alike, so the shortest lag that comes this near the best one wins.
_NEAR_BEST = 0.6
# A day need not come as near: weekends count against it, and the estimator learns those by itself.
_NEAR_CALENDAR = 0.4
# People keep loose hours, which blurs the peak of a day or a week this much.
_CALENDAR_SLACK = 0.12
# Any other period must fit into the span this often. Pairs must also meet again this well at far multiples of it,
# against once: a scanner's interval, or the length of a session, shows at the first multiples and then dies away.
_MIN_REPEATS, _MIN_PERSISTENCE = 3, 0.5
# There are nights if the quietest quarter of the day holds less than this share of the contacts.
_NIGHT_SHARE = 0.08


def period_of(contacts: Sequence[Contact]) -> float | None:
    """A day or a week, unless the contacts clearly keep another period. None if no rhythm shows.

    `contacts` are in order of opening.
    """
    by_pair: dict[frozenset[str], list[float]] = {}
    for contact in contacts:
        by_pair.setdefault(frozenset((contact.a, contact.b)), []).append(contact.start_s - contacts[0].start_s)
    bin_s = (contacts[-1].start_s - contacts[0].start_s) / (_BINS - 1)
    if not bin_s:
        return None
    openings = [np.array(times) for times in sorted(by_pair.values(), key=len, reverse=True)[:_MAX_PAIRS]]
    counts = _coincidences(openings, bin_s)
    span_s = contacts[-1].start_s - contacts[0].start_s
    has_nights = span_s >= DAY_S and _has_nights(contacts)
    # One night may be a single pause, so it takes two days to show a rhythm.
    otherwise = DAY_S if has_nights and span_s >= 1.25 * DAY_S else None
    if (lag := _best_lag(counts)) is None:
        return otherwise
    for calendar_s in (DAY_S, WEEK_S):
        if _is_repeat_of(calendar_s / bin_s, lag, counts):
            return calendar_s
    slack_s = _half_width(lag) * bin_s + bin_s
    period_s = _refined(openings, lag * bin_s, slack_s)
    # Whatever repeats within a day, it does not do so at night.
    if (has_nights and period_s < DAY_S) or not _persists(openings, period_s, slack_s, span_s):
        return otherwise
    return period_s


def _has_nights(contacts: Sequence[Contact]) -> bool:
    hours = np.array([contact.start_s for contact in contacts]) % DAY_S // 3600
    by_hour = np.bincount(hours.astype(int), minlength=24)
    quietest = min(np.roll(by_hour, -first)[:6].sum() for first in range(24))
    return bool(quietest < _NIGHT_SHARE * len(contacts))


def _persists(openings: Sequence[Floats], period_s: float, slack_s: float, span_s: float) -> bool:
    repeats = int(span_s / period_s)
    if repeats < _MIN_REPEATS:
        return False

    def met_again(multiple: int) -> float:
        """The share of meetings that come again so many periods later, of those early enough to."""
        lag_s = multiple * period_s
        again = len(_gaps_near(openings, lag_s, min(slack_s * multiple**0.5, period_s / 4)))
        return again / max(1, sum(int((times <= span_s - lag_s).sum()) for times in openings))

    far = np.unique(np.linspace(max(2, repeats // 4), max(2, repeats // 2), 8).astype(int))
    return bool(np.mean([*map(met_again, far.tolist())]) >= _MIN_PERSISTENCE * met_again(1))


def _coincidences(openings: Sequence[Floats], bin_s: float) -> Floats:
    """By lag: how often a pair opened a contact in two bins that far apart."""
    met = np.zeros((len(openings), 2 * _BINS))
    for row, times in zip(met, openings, strict=True):
        row[(times / bin_s).astype(int)] = 1
    counts: Floats = np.fft.irfft((np.abs(np.fft.rfft(met)) ** 2).sum(axis=0))[:_BINS].round()
    return counts


def _is_repeat_of(unit: float, lag: int, counts: Floats) -> bool:
    """Whether `lag` is a whole number of `unit`s, and pairs meet again about as well after one."""
    slack = _CALENDAR_SLACK * unit
    if lag < unit - slack or abs(lag - round(lag / unit) * unit) > slack:
        return False
    rates = counts / (_BINS - np.arange(_BINS))
    once, best = (rates[int(middle - slack) : int(middle + slack) + 1].mean() for middle in (unit, lag))
    return bool(once >= _NEAR_CALENDAR * best)


def _half_width(lag: int) -> int:
    return 1 + lag // 50


def _best_lag(counts: Floats) -> int | None:
    lags = np.arange(_MIN_LAG_BINS, _MAX_LAG_BINS)
    seen, chances = np.cumsum(counts), np.cumsum(_BINS - np.arange(_BINS))

    def around(half: np.ndarray) -> tuple[Floats, Floats]:
        high, low = np.minimum(lags + half, _BINS - 1), lags - half - 1
        return seen[high] - seen[low], chances[high] - chances[low]

    halves = np.array([*map(_half_width, lags.tolist())])
    (peak, width), (wide, wide_width) = around(halves), around(lags // 2)
    usual = wide / wide_width * width
    stands_out = (peak >= _MIN_CONTRAST * usual) & (peak - usual > _MIN_DEVIATIONS * np.sqrt(usual + 1))
    if not stands_out.any():
        return None
    excess = np.where(stands_out, (peak - usual) / (_BINS - lags), 0)
    # A longer lag's wider window holds more of a broad peak, which must not make it win.
    excess /= np.sqrt(halves)
    first = lags[np.argmax(excess >= _NEAR_BEST * excess.max())]
    return int(lags[np.argmax(excess * (lags <= 1.3 * first))])


def _refined(openings: Sequence[Floats], about_s: float, slack_s: float) -> float:
    """The median of the exact gaps near `about_s`. A bin's error would add up from period to period."""
    near = _gaps_near(openings, about_s, slack_s)
    return float(np.median(near)) if len(near) else about_s


def _gaps_near(openings: Sequence[Floats], about_s: float, slack_s: float) -> Floats:
    gaps = []
    for times in openings:
        later = times[np.minimum(np.searchsorted(times, times + about_s - slack_s), len(times) - 1)] - times
        gaps.append(later[np.abs(later - about_s) <= slack_s])
    return np.concatenate(gaps)
