"""On a slow link, routing messages wait while bundles are moving, in either direction.

Even the short adverts of two nodes can fill a brief contact. Those of the receiver matter too, because its verdicts and
acknowledgements queue behind them.
"""

import time

from pdtn_agent.device.links.convergence_layer import LinkSession
from pdtn_agent.device.links.courier import MIN_PIECE_BYTES, Progress

#: However fast the link, routing messages go in pieces that the briefest contact can carry.
ROUTING_PIECE_BYTES = 8000
# So that routes still converge behind an endless queue, each so many bytes of bundles earn one byte for routing.
_BUNDLE_BYTES_PER_ROUTING_BYTE = 3
# About an offer and its verdict, with their headers.
_OFFER_BYTES = 500


class RightOfWay:
    """For one contact. A link counts as slow if its pieces are shorter than those that routing has on any link."""

    def __init__(self, session: LinkSession, progress: Progress, piece_s: float) -> None:
        self._session, self._progress, self._piece_s = session, progress, piece_s
        self._awaited_bundles = 0
        # Either end may be about to make an offer.
        self._hold(is_more_due=False)

    def _hold(self, is_more_due: bool) -> None:
        bytes_per_s, round_trip_s = self._session.speed
        pieces_s = 2 * max(self._piece_s, MIN_PIECE_BYTES / bytes_per_s) if is_more_due else 0.0
        self._quiet_at = time.monotonic() + _OFFER_BYTES / bytes_per_s + 2 * round_trip_s + pieces_s

    def _earn(self, size: int) -> None:
        credit = self._progress.routing_credit + size / _BUNDLE_BYTES_PER_ROUTING_BYTE
        self._progress.routing_credit = min(credit, ROUTING_PIECE_BYTES)

    def note_offer(self) -> None:
        self._hold(is_more_due=True)

    def note_verdict(self, accepted: int) -> None:
        """We have told the peer to send so many bundles."""
        self._awaited_bundles = accepted
        self._hold(is_more_due=bool(accepted))

    def note_piece_heard(self, size: int) -> None:
        # Unless a bundle is awaited, it is a piece of the peer's own adverts.
        if self._awaited_bundles:
            self._earn(size)
            self._hold(is_more_due=True)

    def note_bundle_heard(self, size: int) -> None:
        self._awaited_bundles = max(0, self._awaited_bundles - 1)
        # A long one has come in pieces, which were counted then.
        self.note_carried(min(size, MIN_PIECE_BYTES))

    def note_carried(self, size: int) -> None:
        self._earn(size)
        self._hold(is_more_due=bool(self._awaited_bundles))

    def _are_bundles_first(self, has_batch: bool) -> bool:
        is_slow = self._session.speed.bytes_per_s * self._piece_s < ROUTING_PIECE_BYTES
        return is_slow and (has_batch or time.monotonic() < self._quiet_at)

    def lets_routing_go(self, has_batch: bool) -> bool:
        return not self._are_bundles_first(has_batch) or self._progress.routing_credit >= MIN_PIECE_BYTES

    def note_routing(self, size: int, has_batch: bool) -> None:
        if self._are_bundles_first(has_batch):
            self._progress.routing_credit -= size
