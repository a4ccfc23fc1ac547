"""Where the public traces and their scenarios lie. They are read in place, as in the tests."""

import os
import sys
from pathlib import Path

CASES = Path(os.environ.get("PDTN_TEST_DATA", Path(__file__).resolve().parents[2] / "shared")).resolve() / "cases"
if not CASES.is_dir():
    sys.exit(f"the reference data is not in {CASES.parent}; set PDTN_TEST_DATA")
