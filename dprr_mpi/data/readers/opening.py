"""Opens the source that a name stands for. A reader is imported only when it is needed."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from dprr_mpi.common.arrays import Array
from dprr_mpi.common.errors import InputError
from dprr_mpi.common.group import Group
from dprr_mpi.common.settings import FileSettings, flag
from dprr_mpi.data.readers import formats, paths
from dprr_mpi.data.readers.libsvm import LibsvmSource
from dprr_mpi.data.readers.lines import TextFile
from dprr_mpi.data.readers.side_files import LabelledSource
from dprr_mpi.data.shards import Sources, read_whole
from dprr_mpi.data.source import Needs, Source


def open_sources(group: Group, name: str, settings: FileSettings, needs: Needs) -> Sources:
    if not paths.is_per_rank(name):
        return open_source(name, settings, needs)
    refuse_shared_labels(settings.label, name)
    refuse_shared_labels(settings.weight, name, flag="--weight")

    def own(rank: int) -> Source:
        label, weight = (
            key and paths.for_rank(key, rank) for key in (settings.label, settings.weight)
        )
        return open_source(
            paths.for_rank(name, rank), replace(settings, label=label, weight=weight), needs
        )

    return [own(rank) for rank in group.agents]


def open_source(name: str, settings: FileSettings, needs: Needs) -> Source:
    if name.partition(":")[0] == "synthetic":
        from dprr_mpi.data.readers.synthetic import SyntheticSource

        return SyntheticSource(name, held_out=needs.features is not None)
    files = paths.files_of(name)
    if len(files) == 1:
        return _open_file(files[0], settings, needs)
    from dprr_mpi.data.readers.many import ManySource

    refuse_shared_labels(settings.label, name)
    refuse_shared_labels(settings.weight, name, flag="--weight")
    label_files = {_label_file(f, key) for f in files for key in (settings.label, settings.weight)}
    files = [file for file in files if file not in label_files]
    return ManySource(name, files, partial(_open_file, settings=settings, needs=needs))


def names_a_file(label: str | None) -> bool:
    """Whether --label is a path, rather than a column or a variable."""
    if label is None:
        return False
    looks_like_a_path = "." in label or "/" in label
    exists = looks_like_a_path and Path(label).expanduser().is_file()
    return exists or is_label_pattern(label) or bool(formats.named_by_ending(Path(label)))


def is_label_pattern(label: str) -> bool:
    return "{stem}" in label or paths.is_per_rank(label)


def refuse_shared_labels(
    label: str | None, data: str, advice: str = "", flag: str = "--label"
) -> None:
    if label and names_a_file(label) and not is_label_pattern(label):
        raise InputError(
            f"{flag} {label} would serve several data files ({data}); {advice}name each one's "
            f"own with a pattern such as '{{stem}}{flag[1:]}s{Path(label).suffix}'"
        )


def _label_file(path: Path, label: str | None) -> Path | None:
    if label is None:
        return None
    # Beside the data, so that a test file or another rank's file can have its own.
    name = Path(label.replace("{stem}", path.stem)).expanduser()
    beside = path.parent / name
    if names_a_file(label) or (name.suffix and beside.is_file()):
        return beside if beside.exists() else name
    return None


def _read_labels(path: Path, settings: FileSettings, needs: Needs, seen: set[str]) -> Array:
    """Adds the file's format to `seen`."""
    needs = Needs(
        needs.numeric_labels,
        missing_labels=needs.missing_labels,
        labels_only=True,
        label_range=needs.label_range,
    )
    kind = formats.format_of(path, settings.encoding, single_column=True)
    seen.add(kind)
    if kind in formats.ARRAYS:
        from dprr_mpi.data.readers.variables import read_label_array

        return read_label_array(path, kind, needs)
    # In a single column, a decimal comma would pass for the delimiter.
    delimiter = ";" if settings.decimal == "comma" and settings.delimiter != "," else None
    spelling = FileSettings(
        decimal=settings.decimal, encoding=settings.encoding, delimiter=delimiter
    )
    return read_whole(_reader(path, kind, spelling, needs)).labels


def _open_file(path: Path, settings: FileSettings, needs: Needs) -> Source:
    weight_file = _label_file(path, settings.weight)
    source = _open_labelled(
        path, replace(settings, weight=None) if weight_file else settings, needs
    )
    if not (weight_file and needs.weighted):
        return source
    from dprr_mpi.data.columns.label_cells import weights_from_array

    as_numbers = Needs(numeric_labels=True, missing_labels=True)
    numbers = _read_labels(weight_file, settings, as_numbers, source.formats)
    return LabelledSource(source, None, weights_from_array(numbers, str(weight_file)))


def _open_labelled(path: Path, settings: FileSettings, needs: Needs) -> Source:
    label_file = _label_file(path, settings.label)
    single_column = bool(label_file) or (
        needs.encoding is not None and needs.encoding.fills is not None
    )
    kind = settings.format or formats.format_of(path, settings.encoding, single_column)
    labels, seen = None, {kind}
    if label_file and (label_file.exists() or not needs.optional_labels):
        labels = _read_labels(label_file, settings, needs, seen)
    if label_file:
        settings = replace(settings, label=None)
        needs = needs._replace(labels_elsewhere=True)

    source: Source
    if kind in formats.ARRAYS:
        from dprr_mpi.data.readers.variables import open_arrays

        source, labels = open_arrays(path, kind, settings, needs, labels), None
    else:
        source = _reader(path, kind, settings, needs)
    source.size, source.formats = path.stat().st_size, seen
    return source if labels is None else LabelledSource(source, labels)


def _reader(path: Path, kind: str, settings: FileSettings, needs: Needs) -> Source:
    if kind in ("csv", "tsv"):
        from dprr_mpi.data.readers.tables.delimited import DelimitedSource

        return DelimitedSource(TextFile(path, settings.encoding), settings, needs)
    if kind == "xlsx":
        from dprr_mpi.data.readers.tables.workbook import open_workbook

        return open_workbook(path, settings, needs)
    if kind in ("parquet", "feather"):
        from dprr_mpi.data.readers.tables.columnar import ParquetSource, open_feather

        return (ParquetSource if kind == "parquet" else open_feather)(path, settings, needs)
    given = {"label": settings.label, "exclude": settings.exclude, "categorical": needs.categorical}
    if settings.weight and needs.weighted:
        raise InputError(f"--weight {settings.weight}: for LIBSVM data, name a file of weights")
    for setting, value in given.items():
        if value is not None and needs.features is None:
            raise InputError(
                f"{path}: read as LIBSVM, where {flag(setting)} has no meaning; leave it out, or "
                "for a table pass --format csv"
            )
    return LibsvmSource(path, settings, needs)
