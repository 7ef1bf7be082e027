"""The pages of the manual that come from the code.

MkDocs calls `on_files` for the reference. Run this file to write docs/methods.md again.
"""

import inspect
from importlib import import_module
from pathlib import Path
from typing import Any

from dprr_mpi.methods import METHODS

PUBLIC = ("dprr_mpi", "dprr_mpi.estimators", "dprr_mpi.torch")
METHODS_PAGE = Path(__file__).parents[1] / "docs/methods.md"


def _kind(thing: object) -> int:
    """Functions come first, then classes, and exceptions last."""
    if not isinstance(thing, type):
        return 0
    return 2 if issubclass(thing, Exception) else 1


def reference() -> str:
    lines = ["# Reference"]
    for module in PUBLIC:
        lines.append(f"## `{module}`")
        home = import_module(module)
        names = sorted(home.__all__, key=lambda name: _kind(getattr(home, name)))
        lines += [f"::: {module}.{name}" for name in names]
    return "\n\n".join(lines)


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    files.append(File.generated(config, "reference.md", content=reference()))


def methods() -> str:
    texts = {name: inspect.getdoc(kind) or "" for name, kind in METHODS.items()}
    lines = [
        "# Methods\n",
        "<!-- Written by scripts/manual.py from the methods' classes. -->\n",
        "The columns Rounds and Decay are each method's defaults for `--rounds` and",
        "`--step-decay`; `linear` means t rounds in epoch t. [Running](running.md#methods)",
        "gives the automatic steps, and [Racing](race.md#which-method-to-pick) helps to choose.\n",
        "| `--method` | What it does | Rounds | Decay | Needs |",
        "| --- | --- | --- | --- | --- |",
    ]
    for name, kind in METHODS.items():
        summary, needs = texts[name].splitlines()[0].removesuffix("."), ", ".join(kind.needs)
        lines.append(
            f"| [`{name}`](#{name}) | {summary} | `{kind.rounds}` | {kind.decay} | {needs} |"
        )
    symbols = (import_module("dprr_mpi.methods").__doc__ or "").partition("\n\n")[2]
    lines.append(f"\n## Symbols\n\n{symbols.strip()}")
    lines += [f"\n## {name}\n\n{text}" for name, text in texts.items()]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    METHODS_PAGE.write_text(methods())
