"""Every setting, declared once. Flags, config files, the API and run.json all derive from here."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any

from dprr_mpi.common import values
from dprr_mpi.common.errors import InputError

FORMATS = ("libsvm", "csv", "tsv", "parquet", "feather", "xlsx", "npy", "npz", "mat", "hdf5")
MOST_AGENTS = 1_000_000  # in the simulator


def option(default: Any, parse: values.Parse, metavar: str, help: str) -> Any:
    return field(default=default, metadata={"parse": parse, "metavar": metavar, "help": help})


def switch(help: str) -> Any:
    return option(False, values.switch, "", help)


@dataclass(frozen=True, eq=False, repr=False)
class DataSettings:
    """Data"""

    data: str = option(
        "synthetic",
        values.text,
        "SOURCE",
        "a file, a folder, a pattern such as 'part-*', a path with {rank} for one file per agent, "
        "a name such as a9a, or synthetic[:ROWS]",
    )
    test_data: str | None = option(None, values.text, "SOURCE", "rows to score the model on")
    test_label: str | None = option(
        None, values.text, "COLUMN", "in place of --label, for --test-data"
    )
    test_index_base: int | None = option(
        None, values.whole(0, 1), "0|1", "--test-data's first LIBSVM index (default: --data's)"
    )
    partition: str = option(
        "shuffled",
        values.partition,
        "HOW",
        "shuffled, contiguous, blocks, by-label or dirichlet:ALPHA",
    )
    categorical: str | None = option(
        None, values.listed, "COLUMNS", "columns to take as categories although they hold numbers"
    )
    min_count: int = option(
        1, values.whole(1), "K", "categories with fewer rows in all become one, and stay unnamed"
    )
    missing: str = option(
        "fill",
        values.one_of("fill", "drop", "refuse"),
        "HOW",
        "a gap in a feature: fill it, drop its row, or refuse",
    )
    positive_label: str | None = option(
        None, values.text, "LABEL", "train this class against all others"
    )
    class_weight: str | None = option(
        None, values.class_weight, "HOW", "balanced, or each class's weight as in a=1,b=5"
    )
    scale: bool = switch("standardise the features")
    intercept: bool = switch("add an intercept, which is never penalised")


@dataclass(frozen=True, eq=False, repr=False)
class FileSettings:
    """Reading files"""

    format: str | None = option(
        None,
        values.one_of(*FORMATS),
        "NAME",
        f"{', '.join(FORMATS)} (default: by the file's ending and content)",
    )
    label: str | None = option(
        None,
        values.text,
        "COLUMN",
        "the label's column, by name or position (1 is the first, -1 the last); a variable's name; "
        "or a file of labels",
    )
    exclude: str | None = option(
        None, values.listed, "COLUMNS", "columns to leave out, separated by commas"
    )
    weight: str | None = option(
        None, values.text, "COLUMN", "the rows' weights, given as the label is"
    )
    offset: str | None = option(
        None, values.text, "COLUMN", "added to each row's margin; given as the label is"
    )
    exposure: str | None = option(
        None, values.text, "COLUMN", "in place of --offset: its logarithm is the offset"
    )
    fold_by: str | None = option(
        None, values.text, "COLUMN", "for --lam cv: rows with one value there share a fold"
    )
    matrix: str | None = option(None, values.text, "NAME", "the features' variable among several")
    sheet: str | None = option(None, values.text, "NAME", "of a workbook (default: the first)")
    header: str | None = option(
        None, values.one_of("yes", "no"), "yes|no", "whether a table names its columns"
    )
    delimiter: str | None = option(None, values.delimiter, "CHAR", "between a table's cells")
    decimal: str | None = option(
        None, values.one_of("point", "comma"), "point|comma", "a table's decimal mark"
    )
    encoding: str | None = option(None, values.encoding, "NAME", "of a text file")
    index_base: int | None = option(
        None, values.whole(0, 1), "0|1", "LIBSVM's first index (default: 0 if it occurs, else 1)"
    )
    max_features: int = option(
        10_000_000, values.whole(1, 2**30 - 2), "D", "refuse a larger index or width"
    )


@dataclass(frozen=True, eq=False, repr=False)
class ModelSettings:
    """Model"""

    loss: str | None = option(
        None,
        values.text,
        "NAME",
        "{losses} (default: logistic for two classes, softmax for more)",
    )
    penalty: str = option("l1", values.text, "NAME", "{penalties}")
    lam: float | str = option(
        5e-4, values.lam, "X", "the weight of --penalty (L1 unless given), or cv to choose it"
    )
    folds: int = option(5, values.whole(2, 100), "K", "for --lam cv")
    l1_ratio: float = option(0.5, values.fraction, "X", "elastic-net's share of L1")
    groups: str | None = option(
        None,
        values.listed,
        "SIZES",
        "group-l1's runs of features: one size, each run's size, or columns for a table's own",
    )
    unpenalised: str | None = option(
        None, values.listed, "COLUMNS", "columns that the penalty leaves alone"
    )
    penalty_factor: str | None = option(
        None, values.listed, "NUMBERS", "a factor on lam for each feature, or for each column"
    )
    lower: float | None = option(None, values.number, "X", "box's lower bound")
    upper: float | None = option(None, values.number, "X", "box's upper bound")
    huber_delta: float = option(1.0, values.positive, "X", "where huber turns linear")
    tweedie_power: float = option(
        1.5, values.from_one_to_two, "P", "tweedie's variance is the mean to this power"
    )
    standard_errors: str | None = option(
        None,
        values.one_of("classical", "robust"),
        "KIND",
        "classical or robust, for a fit without a penalty",
    )


@dataclass(frozen=True, eq=False, repr=False)
class MethodSettings:
    """Method"""

    method: str = option(
        "dpg-rr",
        values.text,
        "NAME",
        "{methods}",
    )
    epochs: int = option(200, values.whole(1), "T", "passes over the data")
    batch_size: int = option(1, values.whole(1), "B", "rows per gradient step")
    seed: int = option(0, values.whole(0), "N", "for partitions, row orders and graphs")
    no_shuffle: bool = switch("visit a shard's rows in stored order")
    step: str | float = option("auto", values.step, "GAMMA", "auto, search, theory or a number")
    step_decay: str | None = option(
        None,
        values.one_of("none", "sqrt", "inverse"),
        "HOW",
        "none, sqrt or inverse (default: the method's own)",
    )
    init: str = option("zeros", values.text, "FROM", "zeros, ones or a result folder")
    tol: float | None = option(
        None, values.positive, "EPS", "stop once the prox-gradient residual is below this"
    )
    latency: str | None = option(
        None,
        values.latency,
        "TIME",
        "what a round takes, as in 10ms; dpg-vr saves rounds on slow links (default: 20us)",
    )
    polish: bool = switch("with dpg-vr and --tol, finish any Newton steps that are under way")
    gap: float | None = option(
        None,
        values.positive,
        "EPS",
        "stop once a duality gap proves the relative distance from the optimum to be at most this",
    )


@dataclass(frozen=True, eq=False, repr=False)
class NetworkSettings:
    """Network"""

    topology: str = option(
        "periodic",
        values.text,
        "NAME",
        "periodic, paper, ring, path, star, grid, complete, hypercube, exponential, "
        "finite-time, matchings, random[:DEGREE] or a schedule file",
    )
    rounds: str | None = option(
        None,
        values.rounds,
        "RULE",
        "per epoch: linear (t in epoch t), a number, exact (the exact mean), tol:EPS, or "
        "chebyshev:EPS on a fixed undirected graph (default: the method's own)",
    )
    drop_rate: float = option(0.0, values.below_one, "P", "chance that a link fails in a round")
    compress: str | None = option(
        None, values.compress, "HOW", "lighter messages: float32, 8bit, 4bit or top:FRACTION"
    )


@dataclass(frozen=True, eq=False, repr=False)
class JobSettings:
    """Output, checkpoints and limits"""

    out: str | None = option(None, values.text, "DIR", "result folder (default: new, under runs/)")
    overwrite: bool = switch("replace an earlier run in --out")
    metrics_every: int = option(1, values.whole(0), "K", "epochs per row of metrics; 0: last only")
    checkpoint_every: int = option(0, values.whole(0), "K", "epochs per checkpoint; 0: off")
    checkpoint_dir: str | None = option(
        None, values.text, "DIR", "may be on each node's own disk (default: checkpoints in --out)"
    )
    resume: bool = switch("go on with the run in --out, or start it")
    regroup: bool = switch("with --resume: go on although the number of agents has changed")
    link: str | None = option(
        None,
        values.link,
        "LATENCY,RATE",
        "have the simulator predict the time on such links, as in 5ms,100Mbit",
    )
    time_limit: float | None = option(
        None, values.seconds, "TIME", "stop with a checkpoint after these seconds, or H:MM:SS"
    )
    stall_timeout: float = option(
        600.0, values.not_negative, "SECONDS", "fail after waiting this long for a rank; 0: never"
    )
    progress: str = option(
        "auto", values.one_of("auto", "bar", "lines", "off"), "HOW", "auto, bar, lines or off"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Settings:
    data: DataSettings
    files: FileSettings
    model: ModelSettings
    method: MethodSettings
    network: NetworkSettings
    job: JobSettings

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Settings":
        """Check values given by setting name. None stands for the default."""
        return cls.stored({name: _check(name, value) for name, value in given.items()})

    @classmethod
    def stored(cls, flat: Mapping[str, Any]) -> "Settings":
        """From values that were checked before."""
        given = {name: value for name, value in flat.items() if value is not None}
        return cls(*(part(**{k: given[k] for k in given.keys() & vars(part())}) for part in PARTS))

    def changed(self) -> set[str]:
        """The names of those that differ from their defaults."""
        return {name for name, value in self.flat().items() if value != OPTIONS[name].default}

    def flat(self) -> dict[str, Any]:
        return {name: value for part in vars(self).values() for name, value in vars(part).items()}


PARTS: tuple[Any, ...] = tuple(part.type for part in fields(Settings))
OPTIONS: dict[str, Field[Any]] = {f.name: f for part in PARTS for f in fields(part)}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check(name: str, value: Any) -> Any:
    if name not in OPTIONS:
        from difflib import get_close_matches

        hint = "".join(f"; did you mean {near}?" for near in get_close_matches(name, OPTIONS, 1))
        raise InputError(f"there is no setting {name!r}{hint}")
    return None if value is None else checked(flag(name), OPTIONS[name].metadata["parse"], value)


def checked(name: str, parse: values.Parse, value: Any) -> Any:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{name} {value}: {error}") from None


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Describe the entries of `new` that `old` has otherwise. A missing setting has its default."""
    changes = []
    for name, value in new.items():
        before = old.get(name, OPTIONS[name].default if name in OPTIONS else None)
        if before != value:
            now, then = ("unset" if each is None else each for each in (value, before))
            changes.append(f"{flag(name) if name in OPTIONS else name} is {now}, not {then}")
    return changes
