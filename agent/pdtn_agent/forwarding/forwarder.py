"""A node's contacts: open and close sessions, greet, and run the sender and the receiver over them."""

import math
from collections.abc import Sequence

from pdtn_agent.forwarding.awaiting import AwaitedPeers
from pdtn_agent.forwarding.backlog import Backlog
from pdtn_agent.forwarding.buffer import Buffer
from pdtn_agent.forwarding.peers import PeerInContact, PlannedWindow
from pdtn_agent.forwarding.queue_watch import QueueWatch
from pdtn_agent.forwarding.receiver import Receiver
from pdtn_agent.forwarding.sender import Sender
from pdtn_agent.forwarding.session import PeerSession
from pdtn_agent.forwarding.summary import MAX_LISTED, shared_slots, spans_of
from pdtn_agent.forwarding.swapping import Swapping
from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.forwarding.wrong_hours import WrongHours
from pdtn_agent.policies.base import Policy, SteadyPolicy, Timetabled
from pdtn_agent.protocol.bundles import OpenLink
from pdtn_agent.protocol.forwarding import ContactMessage, Data, Hello, Offer, Receipt, Reply, Verdict
from pdtn_agent.settings import NodeSettings
from pdtn_agent.storage.base import BundleStore, Gate
from pdtn_core.contacts.grid import TICK_S, instant

_NOTHING: frozenset[str] = frozenset()
_ANSWERS = (Verdict, Receipt)
# Asking a policy whom each copy awaits costs more than it saves once the queue is this long.
_MAX_ASKED = 64


class Forwarder:
    """The data plane of one node. The policy says who gets a bundle, and this class gets it there.

    Its caller gives it the time and the open contacts (`advance`), then the peers' messages (`receive`), and then
    lets it speak (`act`).

    What stays true:

    - There is one session for each peer in contact. One outlives its contact only to hear a receipt of that same
      instant.
    - Under a policy that greets or replicates, no copy is judged for a peer before its `Hello` has come.
    - The end of a contact loses no bundle: whatever was not acknowledged stays in the buffer.
    """

    def __init__(
        self,
        settings: NodeSettings,
        policy: Policy,
        store: BundleStore,
        incarnation: int,
        planned: PlannedWindow,
        gate: Gate | None = None,
    ) -> None:
        self.policy = policy
        self.buffer = Buffer(settings, store)
        self.state = TransferState(settings.name, self.buffer, policy)
        refuses = self.buffer.capacity_bytes is not None and not self.buffer.may_drop
        self._swapping = Swapping(self.state) if refuses else None
        self.receiver = Receiver(self.state, policy, settings.express_bytes, gate, self._swapping)
        self._settings = settings
        self._sender = Sender(self.state, policy, settings, incarnation, self._swapping)
        self._sessions = self.state.sessions
        self._greets = policy.greets or policy.replicates
        self._review_s = math.inf
        self._planned = planned
        self._queue_watch = QueueWatch(self.state, policy, bool(settings.batch_copies)) if policy.books_queue else None
        self._awaited: AwaitedPeers | None = None
        # Where work goes in pieces, asking about a whole backlog at once would stall the node.
        if isinstance(policy, SteadyPolicy) and not settings.batch_copies:
            self._awaited = AwaitedPeers(policy, self.buffer.copies)
            self.state.changed = self._awaited.changed
        self._now_s = -math.inf
        # The contacts that the sessions were last made to match, unless one of those has outlived its contact.
        self._contacts: list[OpenLink] | None = None

    def advance(self, now_s: float, contacts: Sequence[OpenLink]) -> None:
        """Move to `now_s`, when exactly `contacts` are open."""
        self._now_s = now_s
        open_now = None if contacts == self._contacts else {contact.peer: contact for contact in contacts}
        for name, session in self._sessions.items():
            batch = session.batch
            # A transfer that ends just as its contact does has made it.
            if batch and batch.leaves_s <= now_s and batch.phase == "sending":
                self._sender.send_data(session)
            if open_now is not None and session.wanted and name not in open_now:
                self._sender.report_left_behind(session, now_s)
        self.state.pass_time(now_s)
        if now_s >= self._review_s:
            self.review()
        if open_now is not None:
            self._contacts = list(contacts)
            self._match_sessions(open_now, now_s)

    def _match_sessions(self, open_now: dict[str, OpenLink], now_s: float) -> None:
        for name, session in list(self._sessions.items()):
            contact = open_now.get(name)
            if contact is None or contact.encounter != session.contact.encounter:
                self._close(session, now_s)
            elif contact != session.contact:
                batch = session.batch
                if batch and batch.phase != "sent" and not (contact.can_send and batch.link == contact.link):
                    self._sender.withdraw(session, now_s)
                session.contact = contact
                session.peer.delay_s, session.peer.back_delay_s = contact.delay_s, contact.back_delay_s
                self._start_over(session)
        for name, contact in open_now.items():
            if name not in self._sessions:
                self._open(contact)

    def _open(self, contact: OpenLink) -> None:
        policy, peer = self.policy, PeerInContact(contact, self.state, self._planned)
        needs_greeting = policy.greets or (policy.books_queue and policy.needs_greeting(peer.name))
        is_greeted = not (self._greets or needs_greeting)
        session = self._sessions[peer.name] = PeerSession(contact, peer, is_greeted, needs_greeting)
        if most_copies := self._settings.batch_copies:
            ahead_bytes = math.inf if policy.replicates else self._settings.express_bytes
            session.backlog = Backlog(peer.name, most_copies, ahead_bytes)
        # What was turned away may now be able to pass straight through.
        self.state.has_new_room |= bool(self._settings.express_bytes)
        if is_greeted:
            self._start_over(session)

    def rebook(self) -> None:
        """Have a policy that books its queue do so afresh."""
        if self._queue_watch:
            self._queue_watch.must_rebook = True

    def _close(self, session: PeerSession, now_s: float) -> None:
        self.rebook()
        if session.batch and session.batch.phase == "sent" and session.batch.leaves_s == now_s:
            # Only the receipt is outstanding, and it comes within this instant.
            session.contact = OpenLink(session.peer.name, -1, can_send=False)
            session.wanted, self._contacts = {}, None
            return
        self._sender.abort(session, now_s)
        self.state.has_new_room |= bool(session.promised)
        del self._sessions[session.peer.name]

    def note_new_routes(self, now_s: float) -> None:
        if self._awaited:
            self._awaited.changed.update(self.buffer.copies)
        self.state.remind_afresh(now_s, in_pieces=bool(self._settings.batch_copies))
        self.review()

    def doubt_clocks(self, is_own_in_doubt: bool, differing: frozenset[str]) -> None:
        if not isinstance(self.policy, Timetabled):
            return
        hours = self._sender.wrong_hours or WrongHours(self.state, self.policy, self._settings.grid.step_s)
        self._sender.wrong_hours = hours
        if (hours.is_clock_in_doubt, hours.differing) != (is_own_in_doubt, differing):
            hours.is_clock_in_doubt, hours.differing = is_own_in_doubt, differing
            self.review()

    def review(self) -> None:
        """Time or new tables may have changed the policy's mind."""
        self._review_s = math.inf
        for session in self._sessions.values():
            self._start_over(session)

    def _start_over(self, session: PeerSession) -> None:
        session.start_over(self._candidates(session))
        self.rebook()
        if session.needs_greeting:
            session.is_greeted = session.has_asked = False

    def _candidates(self, session: PeerSession) -> set[str]:
        """The slots that the policy must be asked about, when all that it said of this peer has lapsed."""
        if not session.contact.can_send or session.needs_greeting:
            # It starts over when it can send, or the greeting comes.
            return set()
        if self._awaited:
            return set(self._awaited.by_peer(self._now_s).get(session.peer.name, ()))
        return set(self.buffer.copies)

    def receive(self, inbox: Sequence[tuple[str, int, ContactMessage]], now_s: float) -> None:
        offers = {}
        for sender, _, message in inbox:
            session = self._sessions.get(sender)
            if isinstance(message, Data):
                self.receiver.take(sender, message, session, now_s)
                if self._sender.wrong_hours:
                    self._sender.wrong_hours.note_crossings(message.copies, sender, now_s)
                if self._queue_watch:
                    self._queue_watch.note_received(sender, message.copies)
            elif session is None:
                continue
            elif isinstance(message, Hello):
                self._hear_hello(session, message, now_s)
            elif isinstance(message, Offer):
                offers[sender] = message
            elif isinstance(message, _ANSWERS):
                self._hear_answer(session, message, now_s)
                if session.backlog is not None and session.backlog.is_invited and not session.batch:
                    # A device refuses a batch bundle by bundle, so its invitation to try again can overtake the
                    # receipt that sums those refusals up. It will not send another.
                    session.backlog.is_invited = False
                    session.backlog.forget_refusals()
                    session.undecided |= session.deferred
                    session.deferred = set()
                    self.rebook()
        if offers:
            self.receiver.judge(offers)

    def _hear_answer(self, session: PeerSession, answer: Verdict | Receipt, now_s: float) -> None:
        if not self._queue_watch or not session.batch:
            self._sender.hear(session, answer, now_s)
            return
        items = session.batch.items
        self._sender.hear(session, answer, now_s)
        self._queue_watch.note_sent(session.peer.name, items)
        is_refusal = any(answer.replies) and not session.paused_by and max(answer.replies) >= Reply.NO
        # Where the rate is only the plan's, the link may be done sooner than booked, and have room for more.
        is_done = not session.batch and not session.wanted
        if is_refusal or (is_done and session.contact.bytes_per_s is None and session.peer.bytes_per_s is not None):
            self.rebook()

    def _hear_hello(self, session: PeerSession, hello: Hello, now_s: float) -> None:
        # If both sides asked at once, each has the other's greeting already and need not answer.
        hellos_crossed = session.has_asked and not session.is_greeted and not hello.is_repeat
        if hello.asks_back and not hellos_crossed:
            self._greet(session, now_s)
        has_news = session.needs_greeting and hello.greeting != session.peer.greeting
        if session.paused_by and session.is_greeted and not has_news:
            # It says only that there is room again, so all that the policy has decided still holds.
            session.undecided |= session.deferred
            session.paused_by, session.deferred = None, set()
            return
        session.peer.greeting, session.peer_summary_vector = hello.greeting, hello.holds
        if hello.spans:
            session.peer_summary_vector |= shared_slots(self.buffer.copies, hello.spans)
        if session.backlog is not None:
            session.backlog.forget_refusals()
            session.backlog.is_invited = session.batch is not None
        if not session.has_met:
            self.policy.meet(session.peer, now_s)
        session.is_greeted = session.has_met = True
        self.rebook()
        session.deferred = set()
        if self._awaited:
            session.start_over(self._candidates(session))
        elif session.peer_summary_vector:
            session.start_over(set(self.buffer.summary_vector() - session.peer_summary_vector))
        else:
            session.start_over(set(self.buffer.copies))

    def _greet(self, session: PeerSession, now_s: float, asks_back: bool = False, is_repeat: bool = False) -> None:
        hello = Hello(_NOTHING, self.policy.greeting(session.peer, now_s), asks_back, is_repeat)
        copies = self.buffer.copies
        if self.policy.replicates and self._settings.batch_copies and len(copies) > MAX_LISTED:
            hello.spans = spans_of(copies)
        elif self.policy.replicates:
            hello.holds = self.buffer.summary_vector()
        self.state.send(session.peer.name, hello)

    def act(self, now_s: float, starts_round: bool, retries: bool) -> None:
        """Say whatever is now due. Offers are made only at the start of a round."""
        state = self.state
        if self._queue_watch and self._queue_watch.update(now_s):
            for session in self._sessions.values():
                session.queue, session.in_queue = [], set()
                session.start_over(self.buffer.copies.keys() - state.locked if session.contact.can_send else set())
        has_new_room, state.has_new_room = state.has_new_room, False
        for session in self._sessions.values():
            if retries:
                self._sender.resend(session)
            if session.was_put_off and ((self._swapping and self._swapping.invites(session)) or has_new_room):
                session.was_put_off, session.refused_sizes = False, []
                self._greet(session, now_s)
            if session.is_greeted:
                if session.undecided and not session.contact.can_send:
                    session.undecided.clear()
                if session.undecided or (session.backlog and session.has_more_to_judge()):
                    self._sender.decide(session, now_s)
            elif session.has_asked:
                if retries:
                    self._greet(session, now_s, asks_back=True, is_repeat=True)
            elif (self.buffer.copies and session.contact.can_send) or self.policy.learns:
                session.has_asked = True
                self._greet(session, now_s, asks_back=True)
        if starts_round:
            self._sender.offer(now_s)
        if self._sessions and (self._review_s == math.inf or self._queue_watch):
            self._review_s = self.policy.review_at(now_s)

    def start_round_if_quiet(self, now_s: float) -> None:
        """For a node that alone is at work. If it has nothing to say and waits for nothing, a round would come next."""
        if self.state.outbox:
            return
        has_wanted = False
        for session in self._sessions.values():
            if (session.has_asked and not session.is_greeted) or (session.batch and session.batch.phase != "sending"):
                return
            if session.wanted:
                has_wanted = True
        if has_wanted:
            self._sender.offer(now_s)

    def pending_work(self) -> tuple[bool, bool, bool, float]:
        """Whether it could offer, awaits an answer, and is transferring, and when it must wake."""
        can_offer = awaits_answer = is_transferring = False
        wake_s = self.state.wake_s()
        for session in self._sessions.values():
            if batch := session.batch:
                is_transferring = True
                if batch.phase != "sending":
                    awaits_answer = True
                elif batch.leaves_s < wake_s:
                    wake_s = batch.leaves_s
            elif session.wanted and self._sender.can_offer(session):
                can_offer = True
            if session.promised:
                is_transferring = True
            if session.has_asked and not session.is_greeted:
                awaits_answer = True
            if session.backlog and session.has_more_to_judge():
                wake_s = -math.inf
            if session.was_put_off:
                wake_s = min(wake_s, instant(self.buffer.next_expiry_s() + TICK_S))
        if self._review_s < wake_s and self._sessions and self.buffer.copies:
            wake_s = self._review_s
        return can_offer, awaits_answer, is_transferring, wake_s

    def awaited_peers(self) -> frozenset[str] | None:
        """The peers whose contacts could move anything, while nothing is moving. None means anyone."""
        if self.policy.learns:
            return None
        if self._awaited:
            return frozenset(self._awaited.by_peer(self._now_s))
        if len(self.buffer.copies) > _MAX_ASKED:
            return None
        peers: set[str] = set()
        for copy in self.buffer.copies.values():
            awaited = self.policy.awaits(copy)
            if awaited is None:
                return None
            peers.update(awaited)
        return frozenset(peers)
