"""Checking the dates of certificates on a device that may not know the date."""

import ssl
import time

# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which Python does not name.
_NO_CHECK_TIME = 0x200000


def fitted_to_clock(context: ssl.SSLContext) -> ssl.SSLContext:
    """Call it before each handshake. While the system's clock is before 1970, the context ignores all dates.

    A device without a clock boots into 1970, or some hours before if it takes that for local time. Our certificates
    cannot begin earlier than 1970, because rustls would refuse them. A clock that is so plainly wrong says nothing
    about any certificate's dates, and all other checks remain.
    """
    flags = int(context.verify_flags) & ~_NO_CHECK_TIME
    context.verify_flags = ssl.VerifyFlags(flags | _NO_CHECK_TIME if time.time() < 1 else flags)
    return context
