"""What Linux lets this process do."""

import re
from pathlib import Path

_NEEDED = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}  # by every router; XDP and LDP ask for more


def missing_capabilities() -> list[str]:
    held = int(re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())[0], 16)
    return [name for name, bit in _NEEDED.items() if not held >> bit & 1]
