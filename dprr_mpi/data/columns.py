"""Which of a table's or an array's columns is the label, and which are features."""

import re
from collections.abc import Sequence

from dprr_mpi.data.source import Needs
from dprr_mpi.errors import InputError
from dprr_mpi.settings import FileSettings

LABEL_NAMES = ("label", "labels", "target", "class", "y")


def listing(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:40]) for name in names[:most]) + more


def find_column(key: str, names: Sequence[str] | None, width: int) -> int | None:
    """Look up a name (exactly, then in any case), or else a position: 1 first, -1 last."""
    key = key.strip()
    for fold in (str, str.casefold):
        matches = [k for k, name in enumerate(names or ()) if fold(name) == fold(key)]
        if len(matches) == 1:
            return matches[0]
    if re.fullmatch(r"-?[0-9]{1,9}", key) and 1 <= abs(int(key)) <= width:
        return int(key) - 1 if int(key) > 0 else width + int(key)
    return None


def choose_columns(
    file: str,
    names: Sequence[str] | None,
    width: int,
    settings: FileSettings,
    needs: Needs,
    label_elsewhere: bool = False,
) -> tuple[int | None, list[int]]:
    """Return the label's column, if it has one, and the features' columns."""
    known = f"its columns are {listing(names)}, or " if names else "its columns are "
    known += f"1 to {width} by position (-1 is the last)"
    by_name = bool(names and needs.columns)

    excluded = set()
    for key in settings.exclude.split(",") if settings.exclude else ():
        column = find_column(key, names, width)
        if (
            column is None
            and not by_name
            and not (needs.optional_labels and width == needs.features)
        ):
            raise InputError(f"{file}: --exclude {key}: no such column; {known}")
        excluded.add(column)
    kept = [k for k in range(width) if by_name or k not in excluded]
    if label_elsewhere or (needs.optional_labels and not by_name and len(kept) == needs.features):
        return None, kept

    if settings.label is not None:
        label = find_column(settings.label, names, width)
    else:
        usual = [k for k in kept if names and names[k].casefold() in LABEL_NAMES]
        label = usual[0] if len(usual) == 1 else None
    is_feature = names and label is not None and names[label] in (needs.columns or ())
    if is_feature or (needs.optional_labels and label in excluded):
        label = None
    if label is None and not needs.optional_labels:
        if settings.label is None:
            raise InputError(f"{file}: name the label's column with --label; {known}")
        raise InputError(f"{file}: --label {settings.label}: no such column; {known}")
    return label, [k for k in kept if k != label]
