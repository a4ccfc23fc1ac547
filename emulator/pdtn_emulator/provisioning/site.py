"""`pdtn provision`: a folder for each node, one for the broker, and one for the authority that signs for both."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from msgspec import structs

from pdtn_agent.device.config import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE
from pdtn_agent.device.state_folder import INNER_FOLDER, holds_store
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.protocol.topics import file_names
from pdtn_core.contacts.grid import rounded_down
from pdtn_core.errors import InputError
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.launchers.brokers import LOCAL_BROKERS, parse_broker_url
from pdtn_emulator.launchers.compiling import use_kernels_if_large
from pdtn_emulator.provisioning import broker as brokers
from pdtn_emulator.provisioning.calibration import calibrated_for_devices
from pdtn_emulator.provisioning.certificates import Authority
from pdtn_emulator.provisioning.edits import with_edits
from pdtn_emulator.provisioning.first_tables import first_tables, is_too_large
from pdtn_emulator.provisioning.foreign import foreign_notes
from pdtn_emulator.provisioning.members import Members
from pdtn_emulator.provisioning.node_folder import node_files
from pdtn_emulator.provisioning.returns import device_timetables
from pdtn_emulator.provisioning.timetable import Timetable, device_settings, timetable_notes, timetable_of
from pdtn_emulator.scenario.scenario import Scenario

_AUTHORITY, _BROKER, _AUTHORITY_KEY = "_authority", "_broker", "authority.key"
# Each node is told the name of every other, so the files grow with the square.
_MAX_NODES = 1000


@dataclass(frozen=True)
class SiteNode:
    eid: str
    address: str | None
    folder: Path


@dataclass(frozen=True)
class Site:
    """`broker` is the settings file of the site's own Mosquitto. Times are Unix seconds."""

    nodes: dict[str, SiteNode]
    broker: Path | None
    start: float
    end: float | None
    period: float | None
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        return dict(msgspec.to_builtins(self, enc_hook=str))


def provision_site(scenario: Scenario, out: Path, broker_url: str | None, start: str | None) -> Site:
    if broker_url in LOCAL_BROKERS:
        raise InputError("devices need the broker's URL, such as mqtts://base.local")
    if len(scenario.nodes) > _MAX_NODES:
        raise InputError(f"{len(scenario.nodes):,} nodes are more than the {_MAX_NODES:,} that can be provisioned")
    broker = parse_broker_url(broker_url) if broker_url else None
    members, timetable = Members(scenario), timetable_of(scenario, start)
    try:
        authority = _authority_in(out)
        folders = site_folders(scenario, members, timetable, authority, broker, out, time.time())
        edit_notes: list[str] = []
        for name, files in folders.items():
            folders[name], notes = with_edits(out / name, files)
            edit_notes += notes + _store_notes(out / name / INNER_FOLDER)
        out.mkdir(parents=True, exist_ok=True)
        wheels: dict[str, Path] = {}
        for name, files in folders.items():
            _write_private(out / name, files, wheels)
    except OSError as error:
        raise InputError(f"cannot use {error.filename}: {error.strerror}") from None
    names, grid = file_names(list(scenario.nodes)), timetable.grid
    return Site(
        nodes={name: SiteNode(each.eid, each.address, out / names[name]) for name, each in members.by_name.items()},
        broker=out / _BROKER / brokers.SETTINGS_FILE if _BROKER in folders else None,
        start=grid.origin_s,
        end=None if timetable.period_steps else grid.end_s,
        period=timetable.period_steps * grid.step_s or None,
        notes=[*members.notes(), *foreign_notes(members, scenario), *_notes(scenario, timetable, broker), *edit_notes],
    )


def _store_notes(state: Path) -> list[str]:
    harm = "which would overwrite a store in the same place on the device; move it out before you copy the folder"
    return [f"{state} holds a store, {harm}"] if holds_store(state) else []


def _authority_in(out: Path) -> Authority:
    folder = out / _AUTHORITY
    if folder.is_dir():
        return Authority.read(folder / AUTHORITY_FILE, folder / _AUTHORITY_KEY)
    if out.exists() and (other := next(out.iterdir(), None)):
        raise InputError(f"{out} holds {other.name}, which is not from pdtn provision; choose another --out")
    return Authority.new()


def site_folders(
    scenario: Scenario,
    members: Members,
    timetable: Timetable,
    authority: Authority,
    broker: BrokerAddress | None,
    out: Path,
    now_s: float,
) -> dict[str, dict[str, bytes]]:
    public = {AUTHORITY_FILE: authority.credentials.certificate}
    folders = {_AUTHORITY: public | {_AUTHORITY_KEY: authority.credentials.key}}
    if broker and brokers.is_ours(broker):
        folders[_BROKER] = brokers.broker_files(broker, out.resolve() / _BROKER, authority, members)
    told, broker_files = brokers.as_told_to_nodes(broker) if broker else (None, {})
    names = file_names(list(scenario.nodes))
    use_kernels_if_large(scenario, scenario.nodes)
    timetables = device_timetables(scenario, timetable)
    all_settings = device_settings(calibrated_for_devices(scenario, timetable), timetable)
    tables = first_tables(scenario, timetable, all_settings[0], now_s)
    for settings in all_settings:
        member = members.by_name[settings.name]
        credentials = authority.for_node(brokers.user_of(settings.name), member.eid, members.host_of(settings.name))
        files = public | {CERTIFICATE_FILE: credentials.certificate, KEY_FILE: credentials.key}
        if not member.foreign:
            own = structs.replace(
                timetables[settings.name], provisioned_s=rounded_down(now_s, DAY_S), tables=tables[settings.name]
            )
            files |= broker_files | node_files(settings, scenario, members, authority.network, told, own)
        folders[names[settings.name]] = files
    return folders


def _write_private(folder: Path, files: dict[str, bytes], wheels: dict[str, Path]) -> None:
    """No file is ever readable by others, nor ever half written. The nodes share one wheel, where links can be made."""
    folder.mkdir(mode=0o700, exist_ok=True)
    for name, content in files.items():
        temporary = folder / f".{name}.new"
        temporary.unlink(missing_ok=True)
        with contextlib.suppress(KeyError, OSError):
            os.link(wheels[name], temporary)
        if not temporary.exists():
            with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(content)
        temporary.replace(folder / name)
        if name.endswith(".whl"):
            wheels.setdefault(name, folder / name)


def _notes(scenario: Scenario, timetable: Timetable, broker: BrokerAddress | None) -> Iterator[str]:
    yield from filter(None, [scenario.policy_reason])
    yield from timetable_notes(scenario, timetable)
    if is_too_large(scenario, timetable):
        yield "the network is too large for first tables, so no bundle moves until adverts have brought a route"
    if broker is None and scenario.order:
        yield "with no --broker, routes are renewed as devices meet, and a guarantee is judged on one scheme"
    if broker and not broker.tls:
        yield "the broker is reached without TLS, so anyone who can reach it can change routes"
    if broker and broker.tls and not brokers.is_ours(broker):
        yield "the URL brings credentials, so all nodes share them and no settings are written for the broker"
