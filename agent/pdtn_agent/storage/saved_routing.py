"""Keeping the router's state in the store, so that the node can resume it after a restart."""

import contextlib
import math

from pdtn_agent.routing.router import Router
from pdtn_agent.routing.saved_state import SavedState
from pdtn_agent.storage.base import BundleStore, StoreFullError

# Each save costs its size and a fixed amount. The costs are held to a rate, with a few seconds' worth allowed at once.
_BYTES_PER_SAVE, _BYTES_PER_S, _BURST_S = 20_000, 200_000, 5.0


class SavedRouting:
    """The saved state must hold all that the neighbours were told, or they and we would disagree after a restart.

    So it is saved before anything new is sent. Where that would write too much, it is deleted instead, and saved a
    little later. A node that is switched off in between starts afresh, as it does with new settings.
    """

    def __init__(self, store: BundleStore, router: Router) -> None:
        """Gives the router what the store has."""
        self._store, self._router = store, router
        packed = store.routing_state()
        self._is_stored = packed is not None
        saved = SavedState.unpacked(packed) if packed else None
        self._saved_position = self._position() if saved and router.resume(saved) else None
        # By the clock that times resends: when the writes so far are paid for.
        self._paid_at = -math.inf

    def _position(self) -> object:
        """All that a status can tell of where the streams stand."""
        neighbours = self._router.neighbours
        heard = [(each.incarnation, each.applied) for each in neighbours.by_name.values()]
        return neighbours.stream, neighbours.sequence, heard

    def save(self, now: float, is_about_to_send: bool) -> None:
        """An infinite `now` saves whatever it costs."""
        if (position := self._position()) == self._saved_position:
            return
        with contextlib.suppress(StoreFullError):
            if now >= self._paid_at - _BURST_S:
                packed, size = self._router.saved_state().packed()
                self._paid_at = max(self._paid_at, now) + (size + _BYTES_PER_SAVE) / _BYTES_PER_S
                self._store.save_routing_state(packed)
                self._is_stored, self._saved_position = True, position
                return
        if is_about_to_send and self._is_stored:
            # Should the store refuse this too, the neighbours' acknowledgements will show that the state is outdated.
            with contextlib.suppress(StoreFullError):
                self._store.save_routing_state(None)
                self._is_stored, self._saved_position = False, None
