"""The ways in to the plain loops. `kernels.switch_on` puts compiled versions of the same functions in their place."""

from pdtn_core.routing.scheduled.booking import book as book
from pdtn_core.routing.scheduled.booking import prospects as prospects
from pdtn_core.routing.scheduled.news import news as news
from pdtn_core.routing.scheduled.rows import patched as patched
from pdtn_core.routing.scheduled.sweep import sweep as sweep
