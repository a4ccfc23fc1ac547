"""A node's part in every route instance: join, update, detect convergence, start afresh on bad news.

Any change of neighbours or links makes a generation `stale`. That spreads to the destination, which
opens the next one from nothing, so old values can never count to infinity. Meanwhile the last
converged routes stay in use.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from pdtn_agent.protocol.bundles import OpenLink
from pdtn_agent.protocol.routing import Advert, Outgoing, State, Status
from pdtn_agent.routing.absences import Absences
from pdtn_agent.routing.generation import Generation, update
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.neighbours import Neighbour, Neighbours
from pdtn_agent.routing.saved_state import SavedGeneration, SavedNeighbour, SavedState, fingerprint
from pdtn_agent.settings import NodeSettings, Timing
from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.contacts.links import Link, Window
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.routing.instance import AdvertLayout, Instance, layout_for
from pdtn_core.routing.route_state import RouteState
from pdtn_core.routing.scheduled.state import ScheduledState

# Generation numbers keep rising across restarts, because each incarnation starts at a higher multiple of this.
_GENERATIONS_PER_INCARNATION = 2**24
_MAX_REMEMBERED_RELEASES = 4096
_CONTACT_RESEND_S = 1.0


class Router:
    """The control plane of one node. `generations` is its RIB, and `routes` gives its FIB.

    `receive` only takes note of a neighbour's status. `flush` then recomputes once for all that came, and returns
    the statuses to send.

    What stays true:

    - There is at most one generation of each instance here, and only the destination opens the next.
    - Adverts count only from usable neighbours, and only within their own generation.
    - Converged routes stay in use until newer ones replace them or the instance is released.
    - Only the destination decides that a generation has converged. A time-out can only make a neighbour lost.
    """

    def __init__(self, settings: NodeSettings, incarnation: int) -> None:
        self.name = settings.name
        self.grid = settings.grid
        self.time_s = -math.inf
        self.generations: dict[Instance, Generation] = {}
        self.converged: dict[Instance, InstalledRoutes] = {}
        # What an unfinished generation had found. Kept only without a steady backhaul, where finishing may take days.
        self.interim: dict[Instance, InstalledRoutes] = {}
        # Rises whenever `routes` may answer differently.
        self.version = 0
        timing = settings.timing
        if settings.adverts != "always":
            # Silence is normal, and the clock is that of contacts, which is the same under every launcher.
            timing = Timing(min(_CONTACT_RESEND_S, settings.grid.step_s / 10), patience_s=math.inf)
        peers = {link.peer_of(self.name) for link in settings.links} - settings.foreign
        self.neighbours = Neighbours(self.name, incarnation, peers, timing)
        self._absences = Absences(self.name, settings.links, peers)
        # The routes that were in use when a peer went, and so may count on it.
        self._distrusted: dict[Instance, int] = {}
        self._settings = settings
        self._links: Sequence[Link] = settings.links
        self._local_plans: dict[Grid, LocalPlan] = {}
        self._last_number = incarnation * _GENERATIONS_PER_INCARNATION
        self._released: dict[Instance, Generation] = {}
        self._changed: dict[Instance, Generation] = {}
        # Nodes that begin with their tables have nothing to say until something changes.
        self._must_advance = self._is_pinging = settings.adverts != "provisioned"

    @property
    def steps_in_use(self) -> int:
        """Bundles are sent on these first steps of the grid, before it moves on."""
        return self._settings.period_steps or self.grid.steps

    @property
    def instances(self) -> list[Instance]:
        """All that `routes` may have an answer for. After a restart, saved routes come before any generation."""
        return list({**self.generations, **self.converged, **self.interim})

    def counts_alike(self, grid: Grid) -> bool:
        """Whether `grid` is ours, though perhaps of another period."""
        return (grid.origin_s, grid.step_s, grid.steps) == (self.grid.origin_s, self.grid.step_s, self.grid.steps)

    def routes(self, instance: Instance) -> InstalledRoutes | None:
        """The last converged routes or, before there are any, the current ones."""
        routes = self.converged.get(instance) or self.interim.get(instance)
        if routes is None and instance in self.generations:
            routes = self.generations[instance].current_routes()
        return routes.moved_to(self.grid) if routes and self._settings.repeats else routes

    def install(self, instance: Instance, routes: InstalledRoutes) -> None:
        self.converged[instance] = routes
        self.version += 1

    def take_as_converged(self, instance: Instance, routes: InstalledRoutes) -> None:
        """As `install`, and as if this node had taken part in their generation, so that bad news starts the next."""
        self.install(instance, routes)
        self.generations[instance] = Generation(instance, routes.generation, routes.layout, "converged", None)

    def keep_interim(self) -> None:
        """Let current routes outlast their generation, while there are no converged ones that reach to now."""
        for instance, generation in self.generations.items():
            old = self.converged.get(instance)
            is_trusted = old and self._distrusted.get(instance) != old.generation
            reaches = old and (old.layout.grid == self.grid or self.time_s < old.layout.grid.end_s)
            if is_trusted and (self._settings.repeats or reaches):
                continue
            # One that went stale between hearing an advert and working it in shows next hops that are worth nothing.
            routes = generation.current_routes() if generation.route and not generation.route.is_stale else None
            if routes and routes.table.intervals and routes is not self.interim.get(instance):
                self.converged.pop(instance, None)
                self.interim[instance] = routes
                self.version += 1

    def roll(self, time_s: float) -> None:
        """Move the grid on to the period that holds `time_s` and, as a destination, start on its routes."""
        first = self._settings.grid
        has_begun, self.time_s = self.time_s < first.start_s <= time_s, time_s
        grid = self._settings.grid_at(time_s)
        if has_begun:
            self.rebind()
        if grid == self.grid:
            return
        self.grid = grid
        self.version += 1
        self._open_for_period()

    def _open_for_period(self) -> None:
        for instance, generation in list(self.generations.items()):
            # If every link repeats, routes serve any period. A generation that is still converging is then left
            # alone, because it might never finish if each new period restarted it.
            is_kept = generation.layout.grid == self.grid or (self._settings.repeats and generation.state == "open")
            if instance.destination == self.name and not is_kept:
                self.open(instance)

    def saved_state(self) -> SavedState:
        neighbours, generations = self.neighbours, [*self.generations.values(), *self._released.values()]
        return SavedState(
            fingerprint=fingerprint(self._settings),
            stream=neighbours.stream,
            sequence=neighbours.sequence,
            # After a restart the links are those of the settings again.
            has_news=neighbours.has_news or tuple(self._links) != self._settings.links,
            last_number=self._last_number,
            neighbours=[SavedNeighbour.of(each) for each in neighbours.by_name.values()],
            generations=[SavedGeneration.of(each) for each in generations],
            unsent=[place for place, each in enumerate(generations) if each.instance in self._changed],
        )

    def resume(self, saved: SavedState) -> bool:
        """Go on where an earlier incarnation stood, whose routes must be installed. False under other settings."""
        if saved.fingerprint != fingerprint(self._settings):
            return False
        neighbours = self.neighbours
        neighbours.stream, neighbours.sequence, neighbours.has_news = saved.stream, saved.sequence, saved.has_news
        neighbours.by_name = {each.name: each.restored() for each in saved.neighbours}
        self._last_number = max(self._last_number, saved.last_number)
        unsent = set(saved.unsent)
        for place, each in enumerate(saved.generations):
            own = each.own
            route = self._new_route(own.instance, own.frame) if own.state == "open" else None
            generation = each.restored(route)
            (self._released if own.state == "released" else self.generations)[own.instance] = generation
            if place in unsent:
                generation.mark_all_unsent()
                self._changed[own.instance] = generation
            routes = self.converged.get(own.instance)
            # The store may have had no room for the routes, or have lost them since.
            neighbours.has_news |= own.state == "converged" and (not routes or routes.generation != own.generation)
        for generation in update(self.generations.values()):
            self._publish(generation)
        self._open_for_period()
        return True

    def watch_contacts(self, in_contact: Collection[str]) -> None:
        """Waiting bundles pass over a peer that is absent. If it should always be there, all route round it."""
        gone_before = self._absences.gone
        if not self._absences.watch(in_contact, self.grid, self.time_s):
            return
        self.version += 1
        if (gone := self._absences.gone) != gone_before:
            self.set_links([link for link in self._settings.links if link.peer_of(self.name) not in gone])
            self._distrusted = {instance: routes.generation for instance, routes in self.converged.items() if gone}
            for peer in gone - gone_before:
                # It may have stopped, and convergence must not wait for it. If it answers, it is back.
                self.neighbours.give_up(peer)

    @property
    def absent(self) -> Collection[str]:
        return self._absences.until_s.keys()

    def counts_from_s(self, routes: InstalledRoutes, since_s: float) -> float:
        """When a bundle that waits from `since_s` is first bound to a peer that is not absent."""
        while self._absences.until_s and since_s < math.inf and (next_hops := routes.table.at_time(since_s)):
            until_s = self._absences.until_s.get(next_hops[0], since_s)
            if until_s <= since_s:
                break
            since_s = until_s
        return routes.layout.grid.end_s if since_s == math.inf else since_s

    def rebind(self) -> None:
        """The clock has jumped or the grid begun, so waiting bundles get next hops as if they had just come."""
        for kept in (self.converged, self.interim):
            kept |= {instance: replace(routes, since_s=self.time_s) for instance, routes in kept.items()}
        for generation in self.generations.values():
            generation.rebind(self.time_s)
        self.version += 1

    def local_plan(self, grid: Grid) -> LocalPlan:
        if grid not in self._local_plans:
            # The one before is kept, since the routes in use may still be those of the last period.
            self._local_plans = dict(list(self._local_plans.items())[-1:])
            self._local_plans[grid] = LocalPlan(self.name, self._links, grid)
        return self._local_plans[grid]

    def planned_window(self, contact: OpenLink) -> tuple[Window, float | None] | None:
        """The window that an open link belongs to just now, and its rate. Of several, the one that is most like it."""
        origin_s = self.grid.start_s
        own = [
            each for each in self.local_plan(self.grid).slices_at(self.time_s - origin_s) if each.peer == contact.peer
        ]
        if not own:
            return None
        physics = contact.delay_s, contact.bytes_per_s
        best = max(own, key=lambda each: ((each.delay_s, each.bytes_per_s) == physics, each.end_s))
        return Window(self.time_s, instant(origin_s + best.end_s), best.chance), best.bytes_per_s

    def open(self, instance: Instance) -> None:
        """As the destination, start the next generation of `instance`."""
        self._last_number += 1
        local_plan = self.local_plan(self.grid)
        layout = layout_for(instance, local_plan, self._settings.most_deadlines, self._settings.gap_s)
        generation = Generation(instance, self._last_number, layout, "open", self._new_route(instance, layout))
        generation.mark_all_unsent()
        self._begin(generation)

    def _new_route(self, instance: Instance, layout: AdvertLayout) -> RouteState | ScheduledState:
        kind = ScheduledState if instance.spec.is_scheduled else RouteState
        return kind(instance, layout, self.local_plan(layout.grid))

    def release(self, instance: Instance) -> None:
        generation = self.generations.pop(instance, None)
        if generation:
            self.converged.pop(instance, None)
            self.interim.pop(instance, None)
            self.version += 1
            self._released[instance] = generation
            if len(self._released) > _MAX_REMEMBERED_RELEASES:
                del self._released[next(iter(self._released))]
            generation.route = None
            self._set_state(generation, "released")

    def confirm(self, instance: Instance, number: int) -> None:
        """Word from anyone that a generation has converged."""
        generation = self.generations.get(instance)
        if generation and generation.number == number and generation.state == "open":
            routes = generation.current_routes()
            assert routes
            self.converged[instance] = replace(routes, since_s=self.time_s, is_converged=True)
            self.interim.pop(instance, None)
            self.version += 1
            generation.route = None
            self._set_state(generation, "converged")

    def set_links(self, links: Sequence[Link]) -> None:
        self._links, self._local_plans = links, {}
        self.version += 1
        self.neighbours.has_news = True

    def ping(self) -> None:
        """Make every neighbour answer, the lost ones too. That is how silence and return are noticed."""
        self._must_advance = self._is_pinging = True

    def receive(self, sender: str, incarnation: int, status: Status, now: float) -> None:
        neighbour, incarnation = self.neighbours.by_name[sender], status.continues or incarnation
        applied = neighbour.applied if incarnation == neighbour.incarnation else 0
        adverts = self.neighbours.accept(sender, incarnation, status, now)
        # This loop runs for every instance at every neighbour of the sender, so it makes as few calls as it can.
        for advert in adverts if neighbour.is_usable else ():
            generation = self.generations.get(advert.instance)
            if generation is None or advert.generation > generation.number:
                generation = self._meet_newer(sender, advert)
            if generation is None or advert.generation < generation.number:
                continue
            if advert.state == "open":
                generation.hear(sender, advert, self.name, applied)
            elif advert.state == "stale":
                self._set_state(generation, "stale")
            elif advert.instance.destination != self.name:
                if advert.state == "converged":
                    self.confirm(advert.instance, advert.generation)
                else:
                    self.release(advert.instance)

    def _meet_newer(self, sender: str, advert: Advert) -> Generation | None:
        """Join a generation that is newer than ours, if we may. None if there is nothing to take part in."""
        instance = advert.instance
        released = self._released.get(instance)
        if released and released.number >= advert.generation:
            if advert.state == "stale":
                self._changed[instance] = released
            return None
        # A destination alone ends what it serves. It outbids a later number, which its neighbours would not go below.
        if advert.state == "released" and not (instance.destination == self.name and instance in self.generations):
            self.release(instance)
            return None
        if self.name in instance.excluded:
            return None
        if instance.destination == self.name:
            self._last_number = max(self._last_number, advert.generation)
        # A generation that went on without us is of no use, so we ask for another by calling it stale.
        can_join = advert.state == "open" and instance.destination != self.name and not self.neighbours.has_news
        route = self._new_route(instance, advert.frame) if can_join else None
        state: State = "open" if can_join else "stale"
        generation = Generation(instance, advert.generation, advert.frame, state, route, cause=sender)
        generation.heard_round = advert.round
        self._begin(generation)
        return generation

    def _begin(self, generation: Generation) -> None:
        self._released.pop(generation.instance, None)
        self.generations[generation.instance] = generation
        self._publish(generation)

    def _publish(self, generation: Generation) -> None:
        generation.publish(self.neighbours.sequence + 1, self.time_s)
        self._changed[generation.instance] = generation
        self.version += generation.instance not in self.converged

    def _set_state(self, generation: Generation, state: State) -> None:
        if generation.state != state:
            generation.state = state
            self._changed[generation.instance] = generation

    def flush(self, now: float) -> list[Outgoing]:
        """Recompute on all that was received, and return what must be sent."""
        if not self.neighbours.is_our_turn(now):
            return []
        overdue = self.neighbours.overdue(now)
        base = self.neighbours.sequence
        adverts = self._advance(now)
        outgoing: list[Outgoing] = []
        if self.neighbours.sequence > base or len(self.neighbours.owed_acks) > 2:
            outgoing.append((None, self.neighbours.status(base, adverts, None)))
        outgoing += [(neighbour.name, self._catch_up(neighbour)) for neighbour in overdue]
        for name in sorted(self.neighbours.owed_acks):
            outgoing.append((name, self.neighbours.status(self.neighbours.sequence, (), name)))
        return outgoing

    def _advance(self, now: float) -> tuple[Advert, ...]:
        """Do the work, and return the adverts of the new sequence number if there is one."""
        if self.neighbours.has_news:
            self._take_bad_news()
        for generation in list(self._changed.values()):
            if generation.state == "stale" and generation.instance.destination == self.name:
                self.open(generation.instance)
        working = [each for each in self.generations.values() if each.state == "open" and each.route]
        for generation in working:
            if generation.route and generation.route.is_stale:
                # A tie can change a next hop and leave the advert as it was.
                generation.forget_routes()
                self.version += generation.instance not in self.converged
        for generation in update(working):
            self._publish(generation)
        acked = self.neighbours.acked_by_all()
        for generation in working:
            if generation.is_engaged and generation.news_sequence <= acked and not generation.children:
                generation.is_engaged, generation.parent = False, None
                self._changed[generation.instance] = generation
                if generation.instance.destination == self.name:
                    self.confirm(generation.instance, generation.number)
        if not self._changed and not self._must_advance:
            return ()
        self.neighbours.advance(now, also_lost=self._is_pinging)
        adverts = tuple(generation.advert(whole=False) for generation in self._changed.values())
        for generation in self._changed.values():
            generation.mark_sent(self.neighbours.sequence)
        self._changed = {}
        self._must_advance = self._is_pinging = False
        return adverts

    def _take_bad_news(self) -> None:
        """A neighbour or a link has changed. Mark every generation stale, also those that only a neighbour knows of."""
        for generation in self.generations.values():
            self._set_state(generation, "stale")
        for neighbour in self.neighbours.by_name.values():
            if not neighbour.is_usable:
                continue
            for advert in neighbour.told.values():
                own = self.generations.get(advert.instance)
                if own is None or own.number < advert.generation:
                    self._meet_newer(neighbour.name, advert)
        self.neighbours.has_news = False
        self._must_advance = True

    def _catch_up(self, neighbour: Neighbour) -> Status:
        """All that changed since the last sequence number this neighbour acknowledged."""
        adverts = tuple(
            generation.advert(whole=True)
            for generation in (*self.generations.values(), *self._released.values())
            if generation.changed_sequence > neighbour.acked
        )
        return self.neighbours.status(neighbour.acked, adverts, neighbour.name, is_catch_up=True)
