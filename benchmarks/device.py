"""The timing command with a limit of minutes, for a device that is at hand only so long."""

from pathlib import Path

from benchmarks.__main__ import main

if __name__ == "__main__":
    main(minutes=10, limit=45, out=Path("out/device"))
