"""A bundle that comes back to a node before the receipt for its leaving, as it may on real links."""

import pytest
from msgspec import structs

from pdtn_agent.node import Node
from pdtn_agent.policies.base import Handover, Policy
from pdtn_agent.protocol.bundles import Bundle, OpenLink
from pdtn_agent.protocol.forwarding import Data, Hello, Offer, Receipt, Reply, Verdict
from pdtn_agent.settings import NodeSettings
from pdtn_core.contacts.grid import Grid


class FirstContact(Policy):
    def decide(self, copy, peer, now_s):
        return Handover(copy.tickets, 0)


def said_to(node, peer, *inbox):
    return node.exchange([(sender, 1, message) for sender, message in inbox])[0].get(peer, [])


def having_sent():
    """A node that awaits the receipt of `next`, what it sent, and that copy as it comes back through `last`."""
    node = Node(NodeSettings(name="a", links=(), grid=Grid(0, 1, 10), policy=f"{__name__}:FirstContact"))
    node.advance(0, [OpenLink("next", 1), OpenLink("last", 2, can_send=False)])
    assert node.create(node.copies_of(Bundle("b", "a", "far", 0)), b"")
    (offer,) = said_to(node, "next")
    (data,) = said_to(node, "next", ("next", Verdict(offer.batch, [Reply.YES])))
    return node, data, structs.replace(data.copies[0], hops=3)


@pytest.mark.parametrize("is_offered", [True, False])
def test_it_is_put_off_until_the_receipt_and_then_invited(is_offered):
    node, sent, back = having_sent()
    returning = Offer(1, [back]) if is_offered else Data(1, [back], [b""], [True])
    (answer,) = said_to(node, "last", ("last", returning))
    assert answer.replies == [Reply.LATER]
    (invitation,) = said_to(node, "last", ("next", Receipt(sent.batch, [Reply.YES])))
    assert isinstance(invitation, Hello)
    assert said_to(node, "last", ("last", Data(2, [back], [b""], [True]))) == [Receipt(2, [Reply.YES])]
    assert [copy.hops for copy in node.held_copies()] == [3]


def test_it_is_refused_if_the_receipt_was_lost_and_the_node_kept_its_own():
    node, _, back = having_sent()
    node.advance(1, [OpenLink("last", 2, can_send=False)])
    (answer,) = said_to(node, "last", ("last", Offer(1, [back])))
    assert answer.replies == [Reply.NO]
    assert [copy.hops for copy in node.held_copies()] == [0]
