"""When a source goes by what was measured of its copies, and when by its own routes."""

import pytest

from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.source import on_tickets
from pdtn_agent.settings import NodeSettings
from pdtn_core.contacts.grid import Grid
from pdtn_core.delivery.guarantee import parse_guarantee
from pdtn_core.delivery.measured import Measured
from pdtn_core.delivery.planner import Request
from pdtn_core.routing.instance import AdvertLayout
from pdtn_core.routing.tables import Table

PROMISE = "P(delivered) >= 0.9"
BY_COPIES = {copies: Measured((1,), (chance,), (chance,)) for copies, chance in {1: 0.8, 2: 0.96, 3: 0.99}.items()}
AS_MEASURED, BY_OWN_ROUTES = (2, 0.96, True), (1, 0.0, False)


@pytest.mark.parametrize(
    ("period", "repeats", "step", "expected"),
    [
        (0, False, 1, AS_MEASURED),
        (3, True, 1, AS_MEASURED),
        (3, False, 1, BY_OWN_ROUTES),
        (0, True, 2, BY_OWN_ROUTES),
    ],
)
def test_a_measurement_holds_for_its_step_and_in_later_periods_only_if_the_links_repeat(
    period, repeats, step, expected
):
    grid = Grid(origin_s=0, step_s=60, steps=8, skipped=4 * period)
    settings = NodeSettings(name="s", links=(), grid=grid, repeats=repeats, measured={"d": {1: BY_COPIES}})
    no_route = InstalledRoutes(1, AdvertLayout(grid), Table(grid), None, grid.start_s)
    bundle = Bundle("b", "s", "d", grid.time_of(step), guarantee=PROMISE)
    request = Request("s", "d", bundle.created_s, None, parse_guarantee(PROMISE), "opportunistic")

    dispatch = on_tickets(settings, no_route, bundle, request)

    assert (dispatch.copies, dispatch.delay.within(), dispatch.met) == pytest.approx(expected)
