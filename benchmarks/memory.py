"""The most memory that this process has held."""

import resource
from pathlib import Path


def peak_megabytes() -> float:
    # On Linux, `ru_maxrss` starts at the parent's size, which hides a smaller child's own peak.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2  # macOS counts bytes.
