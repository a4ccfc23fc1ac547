"""Nodes that meet two at a time, and are restarted between meetings: with their store, an old image of it, or none."""

import itertools
import random

import pytest

from pdtn_agent.node import Node
from pdtn_agent.protocol.wire import Packer, Unpacker
from pdtn_agent.settings import NodeSettings, Timing
from pdtn_agent.storage.memory import MemoryStore
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link, links_by_node
from pdtn_core.routing.instance import Instance
from pdtn_core.solver.network import Network

GRID = Grid(0, 1, 8)


class Card(MemoryStore):
    is_durable = True

    def __init__(self, routes=None, state=None, incarnation=0):
        super().__init__()
        self.saved, self.state, self.incarnation = routes or {}, state, incarnation

    def image(self):
        return Card(dict(self.saved), self.state, self.incarnation)

    def routes(self):
        return dict(self.saved)

    def save_routes(self, changed):
        self.saved = {instance: routes for instance, routes in (self.saved | changed).items() if routes}

    def routing_state(self):
        return self.state

    def save_routing_state(self, packed):
        self.state = packed


class Fleet:
    def __init__(self, seed, policy):
        self.draws = draws = random.Random(seed)
        self.names, self.policy, self.now = list("abcde"), policy, 0.0
        pairs = {(self.names[draws.randrange(at)], name) for at, name in enumerate(self.names) if at}
        pairs |= set(draws.sample(list(itertools.combinations(self.names, 2)), 2))
        self.links = [
            Link(a, b, profile=tuple(round(draws.uniform(0.05, 0.9), 3) for _ in range(GRID.steps)))
            for a, b in sorted(pairs)
        ]
        self.cards, self.nodes, self.encounters = {name: Card() for name in self.names}, {}, itertools.count()
        for name in self.names:
            self.restart(name)

    def restart(self, name):
        card, links = self.cards[name], tuple(links_by_node(self.links)[name])
        card.incarnation += 1 + self.draws.randrange(1024)
        settings = NodeSettings(
            name=name,
            links=links,
            grid=GRID,
            policy=self.policy,
            is_destination=True,
            timing=Timing(1, 1e9),
            resumes_routing=True,
        )
        self.nodes[name] = Node(settings, card, card.incarnation, time_s=0)

    def meet(self, link, most_turns=40, turn_s=1.0):
        """Whatever was said in the last turn is lost."""
        pair, encounter, under_way = (self.nodes[link.a], self.nodes[link.b]), next(self.encounters), []
        for _ in range(most_turns):
            self.now += turn_s
            for sender, receiver, packet in under_way:
                receiver.receive(sender, *Unpacker("run").take(sender, packet), self.now)
            under_way = []
            for node, peer in (pair, pair[::-1]):
                node.set_reach({peer.name: encounter}, False, self.now)
                for message in [message for to, message in node.flush(self.now) if to in (None, peer.name)]:
                    (packet,) = Packer("run").packets(node.name, node.incarnation, message)
                    under_way.append((node.name, peer, packet))
                node.keep_interim_routes()
            if not under_way and self.now > 0 and all(node.deadline() > self.now + 2 for node in pair):
                break

    def generations(self):
        snapshots = [node.snapshot().generations for node in self.nodes.values()]
        return {(each.number, each.state) for snapshot in snapshots for each in snapshot.values()}, snapshots

    def converge(self, restarts):
        for _ in range(60):
            for link in self.draws.sample(self.links, len(self.links)):
                self.meet(link)
                for name in (link.a, link.b) if restarts else ():
                    self.restart(name)
            found, snapshots = self.generations()
            is_everywhere = all(len(each) == len(self.names) for each in snapshots)
            if is_everywhere and len(found) == len(self.names) and all(state == "converged" for _, state in found):
                return found
        raise AssertionError(f"no convergence: {self.generations()[0]}")

    def check_tables(self):
        instances = [Instance(name, self.policy) for name in self.names]
        for instance, tables in Network(self.names, self.links, GRID).tables(instances).items():
            assert {name: node.routes(instance).table for name, node in self.nodes.items()} == tables


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled"])
@pytest.mark.parametrize("seed", range(3))
def test_the_first_generation_converges_though_nodes_are_killed_after_every_meeting(seed, policy):
    fleet = Fleet(seed, policy)
    first = {node.incarnation * 2**24 + 1 for node in fleet.nodes.values()}
    for _ in range(10):
        link = fleet.draws.choice(fleet.links)
        fleet.meet(link, most_turns=fleet.draws.randint(1, 4))
        fleet.restart(link.a)
    assert {number for number, _ in fleet.converge(restarts=True)} == first
    fleet.check_tables()


def test_under_paper_restarts_change_no_table():
    tables = []
    for restarts in (False, True):
        fleet = Fleet(0, "paper")
        for link in fleet.links * 12:
            fleet.meet(link)
            if restarts:
                fleet.restart(link.b)
        tables.append([node.routes(Instance("a", "paper")).table for node in fleet.nodes.values()])
    assert tables[0] == tables[1] and any(table.intervals for table in tables[0])


@pytest.mark.parametrize("seed", range(20))
def test_routes_are_right_again_after_lost_cards_old_images_and_cuts_in_mid_burst(seed):
    fleet = Fleet(seed, "ranked")
    draws, images = fleet.draws, {name: card.image() for name, card in fleet.cards.items()}
    for _ in range(40):
        link, name = draws.choice(fleet.links), draws.choice(fleet.names)
        fleet.meet(link, most_turns=draws.randint(1, 8), turn_s=draws.choice((1.0, 0.001)))
        match draws.choice(("kill", "kill", "image", "restore", "wipe")):
            case "image":
                images[name] = fleet.cards[name].image()
            case "restore":
                fleet.cards[name] = images[name].image()
            case "wipe":
                fleet.cards[name] = Card()
        fleet.restart(name)
    fleet.converge(restarts=False)
    fleet.converge(restarts=True)
    fleet.check_tables()


def test_a_state_that_cannot_be_saved_in_time_is_deleted_before_it_is_outdated(monkeypatch):
    monkeypatch.setattr("pdtn_agent.storage.saved_routing._BYTES_PER_S", 100)
    fleet = Fleet(0, "ranked")
    link = fleet.links[0]
    fleet.meet(link, most_turns=1)
    assert fleet.cards[link.a].state
    fleet.meet(link)
    assert fleet.cards[link.a].state is None
    fleet.nodes[link.a].save_routing()
    assert fleet.cards[link.a].state


def test_a_damaged_state_and_one_for_other_links_are_not_resumed():
    fleet = Fleet(0, "ranked")
    before = fleet.converge(restarts=False)
    card = fleet.cards["a"]
    card.state = card.state[:40] + bytes(20) + card.state[60:]
    fleet.restart("a")
    link = fleet.links[-1]
    fleet.links[-1] = Link(link.a, link.b, profile=link.profile[::-1])
    for name in (link.a, link.b):
        fleet.restart(name)
    assert fleet.converge(restarts=False).isdisjoint(before)
    fleet.check_tables()
