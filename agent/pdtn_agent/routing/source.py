"""How a new bundle leaves its source: as how many copies, on which schemes, and with what forecast."""

from typing import NamedTuple

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.prepared_schemes import own_cdf
from pdtn_agent.settings import NodeSettings
from pdtn_core.delivery.caution import is_promised
from pdtn_core.delivery.correction import Correction, copies_needed
from pdtn_core.delivery.guarantee import Delay
from pdtn_core.delivery.measured import fewest_copies
from pdtn_core.delivery.planner import Plan, Request
from pdtn_core.routing.instance import Instance, cdf_from


class Dispatch(NamedTuple):
    """A bundle starts as one copy on each of `schemes`, or else as `copies` on the ordinary routes."""

    schemes: tuple[Instance, ...]
    copies: int
    delay: Delay
    met: bool
    is_approximate: bool


def on_schemes(plan: Plan, routes: InstalledRoutes, bundle: Bundle, is_approximate: bool = False) -> Dispatch:
    schemes = tuple(instance for instance, _ in plan.schemes)
    delay = Delay.from_cdf(plan.cdf, routes.layout.grid, bundle.created_s)
    return Dispatch(schemes, max(1, len(schemes)), delay, plan.met, is_approximate or plan.is_approximate)


def on_tickets(settings: NodeSettings, routes: InstalledRoutes, bundle: Bundle, request: Request) -> Dispatch:
    """Under an anypath order. What was measured for this very question goes before the node's own B, corrected."""
    grid, instance = routes.layout.grid, Instance(bundle.destination, request.order)
    step, end_step = grid.send_step(bundle.created_s), max(0, grid.deadline_step(bundle.expires_s) + 1)
    measured = settings.measured.get(bundle.destination, {}).get(step)
    # It was measured on the first period, and holds for later ones only if the links repeat.
    if bundle.guarantee and measured and (settings.repeats or not grid.skipped):
        copies, cdf, met = fewest_copies(measured, request.condition, grid, bundle.created_s, bundle.expires_s)
        return Dispatch((), copies, Delay.from_cdf(cdf, grid, bundle.created_s), met, not measured[copies].is_exact)
    copies = settings.copies
    if bundle.guarantee and settings.corrections:
        known = np.zeros(grid.steps)
        if routes.advert is not None and step < grid.steps:
            known = cdf_from(routes.advert, instance, routes.layout, step)
        copies = copies_needed(
            known[:end_step], settings.corrections, request.condition, grid, bundle.created_s, request.caution
        )
    cdf = settings.corrections.get(copies, Correction())(own_cdf(routes, instance, bundle.created_s)[:end_step], step)
    delay = Delay.from_cdf(cdf, grid, bundle.created_s)
    met = is_promised(request.condition, delay, request.caution)
    return Dispatch((), copies, delay, met, copies > 1 or settings.has_risks)
