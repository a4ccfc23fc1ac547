import time


def wait_until(condition, what, patience_s=120):
    """Returns the condition's first true value."""
    give_up_at = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value
