"""Sorting names as people count."""

import re


def natural(name: object) -> str:
    """A key that puts run 2 before run 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(name))
