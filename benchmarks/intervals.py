"""The coverage and the width of the 95% intervals, as docs/statistics.md gives them."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from pdtn_emulator.results.estimates import mean_of, ratio_of
from support.coverage import KNOWN, SIZES, compared, coverage, lead_interval, played, studies

AMOUNTS = {
    "normal, 10% spread": (lambda draws, n: draws.normal(1, 0.1, n), 1.0),
    "exponential": (lambda draws, n: draws.exponential(1, n), 1.0),
    "log-normal, sigma 1": (lambda draws, n: draws.lognormal(0, 1, n), math.exp(0.5)),
    "10 times as much in 1 trial of 20": (
        lambda draws, n: draws.normal(1, 0.1, n) + 9 * (draws.random(n) < 0.05),
        1.45,
    ),
}


def show(label: str, by_size: list, truth: float, unit: float = 1.0) -> None:
    cells = (f"{share:.1%} ({100 * width / unit:.0f})" for share, width in (coverage(own, truth) for own in by_size))
    print(f"| {label} | {' | '.join(cells)} |")


def least_coverage(size: int) -> float:
    """Exactly, over all true shares, where a trial delivers everything or nothing."""
    shares, covered = np.linspace(0, 1, 10_001), 0.0
    for hits in range(size + 1):
        low, high = ratio_of((np.arange(size) < hits) * 1.0, np.ones(size), 1.0).interval
        chances = math.comb(size, hits) * shares**hits * (1 - shares) ** (size - hits)
        covered += chances * ((low <= shares) & (shares <= high))
    return covered.min()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5000)
    parser.add_argument("--studies", type=int, default=1000)
    asked = parser.parse_args()
    print(f"Coverage at {SIZES} trials. In brackets the mean width: of a share in points, else in % of the truth.")
    print(f"| least over all shares | {' | '.join(f'{least_coverage(size):.1%}' for size in SIZES)} |")
    for name, known in KNOWN.items():
        emulations, (policy, *others) = played(known, asked.trials), known.shares
        by_size = [[*map(compared, studies(emulations, size, asked.studies))] for size in SIZES]
        whole = compared(emulations)[policy]
        for measure in ("delivery", "delay", "transmissions", "peak_storage_copies"):
            truth = known.shares[policy] if measure == "delivery" else getattr(whole, measure).mean
            intervals = [[getattr(each[policy], measure).interval for each in own] for own in by_size]
            show(f"{name}: {measure}", intervals, truth, 1 if measure == "delivery" else truth)
        for other in others:
            intervals = [[lead_interval(each, policy, other) for each in own] for own in by_size]
            show(f"{name}: lead", intervals, known.shares[policy] - known.shares[other])
    draws = np.random.default_rng(0)
    for name, (draw, truth) in AMOUNTS.items():
        by_size = [[mean_of(draw(draws, size).tolist()).interval for _ in range(asked.studies)] for size in SIZES]
        show(name, by_size, truth, truth)


if __name__ == "__main__":
    main()
