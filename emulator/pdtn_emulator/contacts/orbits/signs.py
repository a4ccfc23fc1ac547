"""How a file of element sets is recognised. Every contact file is asked, so this does not import `sgp4`."""

import re

_TLE = re.compile(r"^[^\S\n]*+1\s+[ \dA-Z]\d{0,4}[UCS ]\s.{30,}\s+2\s+[ \dA-Z]\d{0,4}\s+\d+\.\d.{27}", re.MULTILINE)
_OMM = re.compile(r"(?i)CCSDS_OMM_VERS|RA.OF.ASC.NODE")
_SAMPLE_CHARACTERS = 100_000


def is_omm(text: str) -> bool:
    """The legend of a bulletin of TLEs may use OMM's words."""
    return bool(_OMM.search(text, 0, _SAMPLE_CHARACTERS)) and not _TLE.search(text, 0, _SAMPLE_CHARACTERS)


def has_elements(text: str) -> bool:
    return bool(_OMM.search(text) or _TLE.search(text))
