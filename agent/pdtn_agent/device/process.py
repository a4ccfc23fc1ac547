"""The process around a device's daemon: its log, lock and signals, and what outlasts a reload or a salvage."""

import asyncio
import contextlib
import fcntl
import gc
import logging
import os
import signal
import sqlite3
import sys
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec import structs

from pdtn_agent.device.app.kept import KeptBundles
from pdtn_agent.device.app.mailboxes import Mailboxes
from pdtn_agent.device.app.server import AppServer
from pdtn_agent.device.clock import RehearsalClock, clock_for
from pdtn_agent.device.config import Config, load_config, metrics_address, owner_of, read_config
from pdtn_agent.device.daemon import Daemon
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.migrations import migrate
from pdtn_agent.device.setup import Setup, load_setup
from pdtn_agent.device.state_folder import STORE_FILE, settle
from pdtn_agent.device.supervision import long_work, report_life
from pdtn_agent.storage.base import StoreFullError
from pdtn_agent.storage.device_store import open_store, salvage
from pdtn_agent.storage.sqlite import SqliteStore, is_damage
from pdtn_core.errors import InputError, RunError

if TYPE_CHECKING:
    from pdtn_agent.device.metrics import MetricsServer

_log = logging.getLogger(__name__)
_MAX_SALVAGES_IN_A_ROW, _IN_A_ROW_S = 3, 5.0
#: These keys change without a new daemon, and so without ending a contact.
_LIVE_KEYS = frozenset({"lifetime", "reports", "metrics", "log_bundles"})


class Agent:
    """A `Daemon` on an open store, with the local socket and the metrics, which stay when a reload replaces it.

    A reload that fails changes nothing.
    """

    def __init__(self, path: Path, setup: Setup, store: SqliteStore, journal: Journal) -> None:
        self.setup = setup
        self._path, self._store, self._journal = path, store, journal
        journal.load(store)
        journal.logs_bundles = setup.config.log_bundles
        self._clock, self._mailboxes = clock_for(store), Mailboxes()
        migrate(store, time.time())
        if self._clock.off_s != 0:
            with contextlib.suppress(StoreFullError), store.transaction():
                KeptBundles(store).hasten(self._clock.off_s, self._clock.now_s())
        journal.is_rehearsed = isinstance(self._clock, RehearsalClock)
        self._server = AppServer(Path(setup.config.state), self._mailboxes, lambda: self._daemon.parts, self.reload)
        self._tasks, self._is_reloading = asyncio.TaskGroup(), asyncio.Lock()
        self._metrics: MetricsServer | None = None
        self._daemon = self._new_daemon(setup)

    @long_work()
    def _new_daemon(self, setup: Setup) -> Daemon:
        return Daemon(setup, self._store, self._clock, self._journal, self._mailboxes, self._server.announce)

    async def run(self) -> None:
        """Until cancelled."""
        try:
            self._serve_metrics(self.setup.config)
            async with self._tasks as tasks:
                self._running = tasks.create_task(self._daemon.run())
                tasks.create_task(self._server.run())
                tasks.create_task(report_life())
                hang_up = asyncio.Event()
                asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hang_up.set)
                while await hang_up.wait():
                    hang_up.clear()
                    with contextlib.suppress(InputError, RunError):
                        await self.reload()
        finally:
            asyncio.get_running_loop().remove_signal_handler(signal.SIGHUP)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            if self._metrics:
                self._metrics.close()
            with contextlib.suppress(StoreFullError, sqlite3.Error):
                self._journal.save(self._store)
                self._clock.save()

    def _serve_metrics(self, config: Config) -> None:
        if self._metrics:
            self._metrics.close()
            self._metrics = None
        if config.metrics is not None:
            from pdtn_agent.device.metrics import MetricsServer  # only here, to keep an idle agent small

            self._metrics = MetricsServer(metrics_address(config.metrics), lambda: self._daemon.parts.status())

    async def reload(self) -> dict[str, Any]:
        async with self._is_reloading:
            try:
                new = load_setup(self._path, load_config(self._path))
                changed = self.setup.changes_to(new)
                await self._apply(new, changed)
            except (InputError, RunError, StoreFullError) as error:
                _log.error("the settings stay as they were: %s", error)
                raise (InputError if isinstance(error, InputError) else RunError)(
                    f"{error}; the agent goes on with its old settings"
                ) from None
        _log.info("reloaded the settings: %s", ", ".join(changed) or "nothing has changed")
        return {"changed": changed, "reconnected": not _LIVE_KEYS.issuperset(changed)}

    async def _apply(self, new: Setup, changed: list[str]) -> None:
        if fixed := {"name", "state"}.intersection(changed):
            raise InputError(f"{' and '.join(sorted(fixed))} can change only with a restart")
        try:
            if "metrics" in changed:
                self._serve_metrics(new.config)
            if not _LIVE_KEYS.issuperset(changed):
                await self._replace_daemon(new)
        except (InputError, RunError, StoreFullError):
            if "metrics" in changed:
                self._serve_metrics(self.setup.config)
            raise
        self.setup = new
        self._daemon.parts.outbox.config, self._journal.logs_bundles = new.config, new.config.log_bundles

    async def _replace_daemon(self, new: Setup) -> None:
        async with self._server.no_sending():
            # A task that has not begun would end without closing its listener.
            await asyncio.sleep(0)
            self._running.cancel()
            await asyncio.wait([self._running])
            try:
                self._daemon = self._new_daemon(new)
            except (InputError, RunError, StoreFullError):
                self._daemon = self._revived_daemon()
                raise
            finally:
                self._running = self._tasks.create_task(self._daemon.run())

    def _revived_daemon(self) -> Daemon:
        try:
            return self._new_daemon(self.setup)
        except (InputError, RunError, StoreFullError) as error:
            _log.critical("neither the new settings nor the old can be used: %s", error)
            raise SystemExit(1) from None


def _start_log() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", stream=sys.stderr)


def until_stopped(work: Callable[[], Coroutine[None, None, None]]) -> None:
    _start_log()

    async def stoppable() -> None:
        task = asyncio.create_task(work())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(stoppable())


def _run_once(path: Path, setup: Setup, journal: Journal) -> tuple[str | None, Setup]:
    """Until it is stopped, or until its store is found damaged. Then it returns how, and the settings last in use."""

    async def work() -> None:
        nonlocal setup
        with long_work():
            agent = Agent(path, setup, store, journal)
        try:
            await agent.run()
        finally:
            setup = agent.setup

    try:
        with long_work():
            store = open_store(Path(setup.config.state) / STORE_FILE)
        with contextlib.closing(store):
            until_stopped(work)
    except (sqlite3.Error, ExceptionGroup) as error:
        cause: BaseException = error
        while isinstance(cause, ExceptionGroup):
            cause = cause.exceptions[0]
        if not is_damage(cause):
            raise
        return str(cause) or "it cannot be read", setup
    return None, setup


def serve(path: Path) -> None:
    # Until the loop takes it over. The settings are read after this, so such a signal has nothing to add.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    config = load_config(path)
    state = Path(config.state)
    os.umask(0o077)
    _start_log()
    try:
        state.mkdir(parents=True, exist_ok=True)
        lock = (state / "agent.lock").open("w")
    except OSError as error:
        raise RunError(f"cannot keep state in {state}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"an agent is running on {state} already") from None
        if not read_config(path).state:
            state = settle(owner_of(path, config), state)
            config = structs.replace(config, state=str(state))
        journal, salvaged_at = Journal(), list[float]()
        damage, setup = _run_once(path, load_setup(path, config), journal)
        while damage:
            _log.error("the store is damaged: %s", damage)
            # A socket that still had something to send closes only now, and a client would wait on it for ever.
            gc.collect()
            # Each salvage keeps an original, so a disk that damages whatever is written would be filled with them.
            salvaged_at = [at for at in salvaged_at if time.monotonic() - at < _IN_A_ROW_S]
            if len(salvaged_at) >= _MAX_SALVAGES_IN_A_ROW:
                raise RunError(f"the store in {state} is damaged again as soon as it is salvaged; check its disk")
            with long_work():
                salvage(state / STORE_FILE)
            salvaged_at.append(time.monotonic())
            damage, setup = _run_once(path, setup, journal)
