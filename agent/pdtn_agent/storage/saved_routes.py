"""Keeping a store's routes in step with the router's, for a node that may be restarted."""

import logging

from pdtn_agent.routing.router import Router
from pdtn_agent.storage.base import BundleStore, StoreFullError

_log = logging.getLogger(__name__)


class SavedRoutes:
    """Writes only the routes that have changed. If the store is full, the node goes on with them in memory."""

    def __init__(self, store: BundleStore, router: Router) -> None:
        """Gives the router what the store has."""
        self._store, self._router = store, router
        self._saved = store.routes()
        # The router's version at the last attempt, and whether the store refused that.
        self._version, self._was_refused = 0, False
        for instance, routes in self._saved.items():
            # The node may have been provisioned anew since.
            if router.counts_alike(routes.layout.grid):
                (router.converged if routes.is_converged else router.interim)[instance] = routes

    def save(self) -> None:
        router = self._router
        if not self._store.is_durable or self._version == router.version:
            return
        kept, saved = router.interim | router.converged, self._saved
        changed = {key: kept.get(key) for key in saved.keys() | kept.keys() if kept.get(key) is not saved.get(key)}
        try:
            if changed:
                self._store.save_routes(changed)
            self._saved, self._was_refused = kept, False
        except StoreFullError as error:
            if not self._was_refused:
                _log.warning("%s keeps its new tables in memory until there is room: %s", router.name, error)
            self._was_refused = True
        # Also after a refusal, or every call would pack them again.
        self._version = router.version

    def retry(self) -> None:
        """There may be room now, so the next `save` tries again."""
        if self._was_refused:
            self._version = -1
