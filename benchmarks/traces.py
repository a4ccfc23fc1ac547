"""Delivery and forecasts on the public traces, with default settings. The figures do not depend on the machine."""

import argparse
import tempfile
from statistics import fmean

import numpy as np
from reference_data import CASES

import pdtn

COPIES = {"opportunistic": (1, 2, 4, 8, 16), "spray-and-wait": (2, 4, 8, 16, 32, 64)}
GUARANTEE = "P(delay <= 2d) >= 0.3"


def print_forecast(label: str, result: pdtn.RunResult) -> None:
    share = result.delivered / result.created
    brier = fmean((row.predicted - (row.fate == "delivered")) ** 2 for row in result.bundles)
    forecast, raw = (total / result.created for total in (result.predicted_delivered, result.predicted_delivered_raw))
    print(
        f"{label:26} delivered {result.delivered:5} ({share:5.1%}), forecast {forecast:5.1%}, raw {raw:5.1%}; "
        f"Brier {brier:.4f}, constant {share * (1 - share):.4f}",
        flush=True,
    )


def print_curves(case: str, out: str) -> None:
    """Spray-and-wait is read off its curve, between the two nearest numbers of copies."""
    curves = {}
    for policy, copies in {**COPIES, "direct": (1,), "prophet": (1,), "epidemic": (1,)}.items():
        rows = pdtn.compare(CASES / f"{case}.yaml", [policy], vary={"routing.copies": copies}, out=out).rows
        curves[policy] = [(row["routing.copies"], row["transmissions"], row["delivered"]) for row in rows]
    _, costs, delivered = zip(*curves["direct"], *curves["spray-and-wait"], strict=True)
    for policy, curve in curves.items():
        for copies, cost, count in curve:
            gain = f", {count / np.interp(cost, costs, delivered, right=np.nan) - 1:+.0%} on spray-and-wait"
            label = f"{case} {policy} × {copies}" if policy in COPIES else f"{case} {policy}"
            print(f"{label:30} {count:5} delivered, {cost:7,} transmissions{gain * (policy == 'opportunistic')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["office13", "hospital", "office15"])
    with tempfile.TemporaryDirectory() as out:
        for case in parser.parse_args().cases:
            path = CASES / f"{case}.yaml"
            for policy in ("ranked", "opportunistic"):
                print_forecast(f"{case} {policy}", pdtn.run(path, launcher="sim", policy=policy, out=out))
            print_curves(case, out)
        promising = {"traffic.0.guarantee": GUARANTEE, "routing.policy": "opportunistic"}
        result = pdtn.run(CASES / "office13.yaml", launcher="sim", overrides=promising, out=out)
        print_forecast(f"office13 {GUARANTEE}", result)
        print(f"  {result.guarantees[0].mean_copies:.1f} copies; {result.guarantees[0].unpromised} not promised")


if __name__ == "__main__":
    main()
