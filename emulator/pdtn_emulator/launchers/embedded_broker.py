"""The broker that needs no installing: amqtt, on loopback, with the same password file that Mosquitto would get."""

import asyncio
import logging
from dataclasses import dataclass
from pathlib import Path

from amqtt.broker import Broker
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

from pdtn_emulator.launchers.passwords import is_listed


class PasswordCheck(BaseAuthPlugin):  # type: ignore[misc]
    """amqtt's own plugin takes only Argon2, which is slow on purpose, and a run logs in hundreds of agents at once."""

    @dataclass
    class Config:
        password_file: str = ""

    async def authenticate(self, *, session: Session) -> bool:
        return is_listed(session.username or "", session.password or "", self._get_config_option("password_file"))


def serve(port: str, password_path: str) -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {f"{__name__}.PasswordCheck": {"password_file": Path(password_path).read_text("ascii")}},
    }

    async def run() -> None:
        await Broker(settings).start()
        print(f"amqtt listens on 127.0.0.1:{port}", flush=True)
        await asyncio.Event().wait()

    asyncio.run(run())
