"""`pdtn clean`: removing what killed container runs left behind, and nothing of a live one."""

import time
from collections import Counter

from docker import DockerClient

from pdtn_emulator.containers.cleaning import Resource, remove_run, resources, run_of, try_remove
from pdtn_emulator.containers.engine import ENGINE_LABEL, HOST_LABEL, IMAGE_LABEL, PART_LABEL, RUN_LABEL
from pdtn_emulator.containers.gateway import GATEWAY

_MAX_START_S = 30.0


def _live_runs(client: DockerClient) -> set[str]:
    """A run makes its gateway first, and the gateway stops when the emulator is gone. So do a rehearsal's hosts."""
    return {
        run_of(gateway)
        for label in (f"{PART_LABEL}={GATEWAY}", HOST_LABEL)
        for gateway in client.api.containers(all=True, filters={"label": [RUN_LABEL, label]})
        if gateway["State"] in ("running", "paused")
        or (gateway["State"] == "created" and time.time() - gateway["Created"] < _MAX_START_S)
    }


def clean(client: DockerClient, with_images: bool) -> dict[str, int]:
    """A run that was started through another engine of the swarm is left alone: it may be live."""
    found = [
        resource
        for kind in resources(client, [RUN_LABEL, f"{ENGINE_LABEL}={client.info()['ID']}"])
        for resource in kind
    ]
    live = _live_runs(client)
    left = [resource for resource in found if resource.run not in live]
    for run in {resource.run for resource in left}:
        remove_run(client, run)
    removed = Counter(resource.kind for resource in left)
    if not with_images:
        return dict(removed)
    for image in client.images.list("pdtn-agent", filters={"label": IMAGE_LABEL}):
        # The engine refuses while a container, another name or an image built on it needs the image.
        if not try_remove(Resource("image", str(image.id), "", client.api.remove_image)):
            removed["image"] += 1
    return dict(removed)
