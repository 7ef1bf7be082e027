"""The pages of the manual that come from the code.

MkDocs calls `on_files` for the reference. Run this file to write docs/methods.md again.
"""

import inspect
from importlib import import_module
from pathlib import Path
from typing import Any

from dprr_mpi.methods import METHODS

PUBLIC = ("dprr_mpi", "dprr_mpi.estimators", "dprr_mpi.torch")
ROOT = Path(__file__).parents[1]
METHODS_PAGE = ROOT / "docs/methods.md"
OPENING = """\
# Methods

<!-- Written by scripts/manual.py from the methods' classes. -->

Pick a method with `--method`. The default, `dpg-rr`, ends near the optimum, and
[`dpg-vr`](dpg-vr.md) reaches it. [Racing](race.md#which-method-to-pick) helps to choose.

| `--method` | What it does | Rounds | Decay | Needs |
| --- | --- | --- | --- | --- |"""
LEGEND = """
Rounds and Decay are the defaults for `--rounds` and `--step-decay`; `linear` means t rounds in
epoch t. A run is refused if it lacks what its method needs:

| Need | What it means |
| --- | --- |
| subgradient | The method uses the penalty's subgradient. It gives no exact zeros, and refuses \
`nonnegative` and `box` |
| doubly stochastic | No [one-way links](networks.md#one-way-links) that average by push-sum, or \
else `--rounds exact` |
| undirected graph, fixed graph | A `--topology` such as `ring`, and no `--drop-rate`; or else \
`--rounds exact` |
| exact sums | No `--compress`. The method gets [them](networks.md#exact-sums) whatever \
`--rounds` says |
| every entry | No [`--compress top:FRACTION`](networks.md#compressed-messages); the other values \
work |
| linear model | No [terms of your own](objectives.md) |"""


def _kind(member: Any) -> int:
    """Functions come first, then classes, and exceptions last."""
    if member.is_function:
        return 0
    return 2 if member.name.endswith("Error") else 1


def reference() -> str:
    """Reads the sources, since importing them would need PyTorch and scikit-learn."""
    import griffe

    package = griffe.load("dprr_mpi", search_paths=[ROOT], allow_inspection=False)
    lines = ["# Reference"]
    for path in PUBLIC:
        module = package.modules_collection[path]
        members = sorted((module[name] for name in module.exports), key=_kind)
        lines.append(f"## `{path}`")
        lines += [f"::: {path}.{member.name}" for member in members]
    return "\n\n".join(lines)


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    files.append(File.generated(config, "reference.md", content=reference()))


def methods() -> str:
    texts = {name: inspect.getdoc(kind) or "" for name, kind in METHODS.items()}
    lines = [OPENING]
    for name, kind in METHODS.items():
        summary, needs = texts[name].splitlines()[0].removesuffix("."), ", ".join(kind.needs)
        lines.append(
            f"| [`{name}`](#{name}) | {summary} | `{kind.rounds}` | {kind.decay} | {needs} |"
        )
    lines.append(LEGEND)
    symbols = (import_module("dprr_mpi.methods").__doc__ or "").partition("\n\n")[2]
    lines.append(f"\n## Symbols\n\n{symbols.strip()}")
    lines += [f"\n## {name}\n\n{text}" for name, text in texts.items()]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    METHODS_PAGE.write_text(methods())
