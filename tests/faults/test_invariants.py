"""Each invariant can fail: a node is broken on purpose, and the bench must say how, and how to see it again."""

import shlex

import pytest
from click.testing import CliRunner
from msgspec import structs

import pdtn
from pdtn.cli import pdtn as command
from pdtn_agent.forwarding.buffer import Buffer
from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.node import Node
from pdtn_agent.policies.routed import Ranked
from pdtn_agent.protocol.bundles import OpenLink
from pdtn_agent.protocol.records import Removed
from pdtn_agent.routing.neighbours import Neighbours
from pdtn_agent.routing.router import Router
from pdtn_agent.storage.base import Change
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_emulator.launchers import sim

RING = {"topology.kind": "ring", "topology.nodes": 5, "topology.profile": 0.3, "duration": "3h", "traffic.end": "2h"}
SEEDS = 4


def forgets_its_store(patch):
    patch.setattr(SqliteStore, "copies", lambda self: [])


def expires_bundles_at_once(patch):
    patch.setattr(Buffer, "expired_before", lambda self, time_s: dict.fromkeys(self.copies, time_s))


def forgets_what_it_took(patch):
    commit = SqliteStore.commit
    patch.setattr(SqliteStore, "commit", lambda self, change: commit(self, Change(change.put, change.remove)))


def imagines_contacts(patch):
    advance = Node.advance
    patch.setattr(
        Node,
        "advance",
        lambda self, time_s, _: advance(self, time_s, [OpenLink(peer, 1) for peer in self.neighbours]),
    )


def bounces_bundles_without_rest(patch):
    start = Node.__init__
    patch.setattr(Node, "__init__", lambda self, own, *rest: start(self, structs.replace(own, hop_limit=10**9), *rest))
    patch.setattr(Ranked, "awaits", lambda self, copy: ("n1", "n2"))


def never_falls_silent(patch):
    advance = Router._advance
    patch.setattr(Router, "_advance", lambda self, now: self.ping() or advance(self, now))
    patch.setattr(sim, "_MAX_FLUSHES_PER_NODE", 500)


def waits_for_no_acknowledgement(patch):
    patch.setattr(Neighbours, "acked_by_all", lambda self: self.sequence)


def ignores_bad_news(patch):
    patch.setattr(Router, "_take_bad_news", lambda self: setattr(self.neighbours, "has_news", False))


def invents_a_bundle(patch):
    pass_time = TransferState.pass_time

    def inventing(self, now_s):
        self.records.append(Removed(now_s, "expired", ["ghost"]))
        pass_time(self, now_s)

    patch.setattr(TransferState, "pass_time", inventing)


def never_lets_bundles_expire(patch):
    patch.setattr(Buffer, "expired_before", lambda self, time_s: [])


def raises(patch):
    patch.setattr(Ranked, "decide", lambda *_: 1 / 0)


def chaos(**seeds):
    return pdtn.converge("mesh", chaos=True, overrides=RING, **seeds)


def test_sound_nodes_pass():
    result = chaos(seeds=SEEDS)
    assert (result.runs, result.converged, result.matches_reference, result.failed_seeds) == (SEEDS, SEEDS, SEEDS, [])


@pytest.mark.parametrize(
    ("breakage", "complaint"),
    [
        (forgets_its_store, "was lost: no node holds it"),
        (expires_bundles_at_once, "expired it without cause"),
        (forgets_what_it_took, "was delivered twice"),
        (imagines_contacts, "moved outside a contact"),
        (bounces_bundles_without_rest, "an endless loop: bundle"),
        (never_falls_silent, "an endless loop: routing"),
        (waits_for_no_acknowledgement, "declared convergence early"),
        (ignores_bad_news, "differ from the reference"),
        (invents_a_bundle, "the fates do not add up: ghost"),
        (never_lets_bundles_expire, "the fates do not add up: bundle"),
        (raises, "ZeroDivisionError"),
    ],
)
def test_a_broken_node_is_found_out_and_its_seed_replays(monkeypatch, breakage, complaint):
    breakage(monkeypatch)
    for seed in range(SEEDS):
        result = chaos(seed=seed)
        if complaint in (result.rows[0].problem or ""):
            break
    (found,) = result.rows
    assert complaint in found.problem
    assert result.failed_seeds == [seed]
    assert found.verdict == ("unstable" if breakage is never_falls_silent else "wrong")

    replayed = CliRunner().invoke(command, shlex.split(found.replay)[1:], standalone_mode=False)
    assert replayed.return_value == 1
    assert f"FAILED seed {found.seed}: {found.problem}\n  pdtn converge mesh " in replayed.stdout
