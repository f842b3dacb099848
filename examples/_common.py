"""What the examples share: their options and how they save a plot."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number from 1 up, but got {text!r}")
    return int(text)


def parser(script: str, description: str | None, **counts: int) -> argparse.ArgumentParser:
    """Options for these counts, with their defaults, and for the plot's path."""
    found = argparse.ArgumentParser(description=description)
    for name, default in counts.items():
        found.add_argument(f"--{name}", type=_count, default=default, help="default: %(default)s")
    path = Path("out", Path(script).stem + ".png")
    found.add_argument("--plot", type=Path, default=path, help="default: %(default)s")
    return found


def save(figure: Figure, path: Path) -> None:
    """Write the plot, and say where."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")
