"""The peak memory of a process. As a script, it runs a command and prints that command's peak.

On Linux, `ru_maxrss` begins at the peak of the process that started this one. So a process reads
its own from /proc, and a command is started from this small script.
"""

import resource
import subprocess
import sys
from pathlib import Path


def _by_usage(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def peak_megabytes() -> float:
    if sys.platform != "linux":
        return _by_usage(resource.RUSAGE_SELF)
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10


if __name__ == "__main__":
    subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
    print(_by_usage(resource.RUSAGE_CHILDREN))
