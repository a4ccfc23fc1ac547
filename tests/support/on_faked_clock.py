"""`python on_faked_clock.py FILE BOOT COMMAND...` runs pdtn as on a device that has just been switched on.

Its system clock is off by the seconds in FILE, and no time server keeps it. BOOT names this boot of the device.
"""

import sys
import time
from pathlib import Path

from pdtn.cli import main
from pdtn_agent.device import clock

if __name__ == "__main__":
    skew, boot = Path(sys.argv.pop(1)), sys.argv.pop(1)
    real_time, booted_at = time.time, time.monotonic()
    time.time = lambda: real_time() + float(skew.read_text())
    clock.boot_id, clock.uptime_s, clock.is_synchronised = (
        lambda: boot,
        lambda: time.monotonic() - booted_at,
        lambda: False,
    )
    main()
