"""Text from a user's file, made safe for a terminal."""

import re


def printable(text: str) -> str:
    """The text with each control character but the line break spelled out, as in \\x1b."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
