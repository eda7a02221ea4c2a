"""The commands of docs/guide.md."""

from pathlib import Path


def guide_commands(program):
    text = (Path(__file__).resolve().parents[1] / "docs" / "guide.md").read_text(encoding="utf-8")
    return [line.split() for line in text.splitlines() if line.startswith(f"{program} ")]
