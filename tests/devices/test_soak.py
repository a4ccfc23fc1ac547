"""`make soak` runs this for longer, and on more seeds."""

import os

import pytest

from support.field import FieldSoak
from support.soak import Soak

FIRST_SEED, SEEDS, ROUNDS = (
    int(os.environ.get(f"PDTN_SOAK_{name}", usual)) for name, usual in (("FIRST_SEED", 0), ("SEEDS", 1), ("ROUNDS", 3))
)


@pytest.mark.slow
@pytest.mark.timeout(300 + 30 * ROUNDS)
@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEEDS))
def test_every_bundle_is_accounted_for(disks, sites, tmp_path, monkeypatch, capsys, seed):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    print(f"To repeat this: make soak SOAK_FIRST_SEED={seed} SOAK_SEEDS=1 SOAK_ROUNDS={ROUNDS}")
    soak = Soak(sites, disks, tmp_path, seed)
    fates = soak.run(ROUNDS)
    with capsys.disabled():
        print(f"\nseed {seed}, {soak.faults.total()} faults: {dict(fates)}")
    assert fates["delivered once"] > 0


@pytest.mark.slow
@pytest.mark.timeout(600 + 60 * ROUNDS)
@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEEDS))
def test_every_bundle_that_can_arrive_does_between_devices_that_are_mostly_off(sites, capsys, seed):
    print(f"To repeat this: make soak SOAK_FIRST_SEED={seed} SOAK_SEEDS=1 SOAK_ROUNDS={ROUNDS}")
    soak = FieldSoak(sites, seed)
    fates = soak.run(days=ROUNDS)
    with capsys.disabled():
        print(f"\nseed {seed}, {soak.policy}, {dict(soak.faults)}: {dict(fates)}")
    assert fates["delivered once"] > 0
