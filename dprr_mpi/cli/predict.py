"""The `predict` command."""

import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from dprr_mpi.arrays import Floats
from dprr_mpi.cli.flags import Parser
from dprr_mpi.data.formats import open_source
from dprr_mpi.data.shards import RawShard, align, read_whole
from dprr_mpi.errors import InputError
from dprr_mpi.kernels.shard import ShardKernel
from dprr_mpi.results import folder
from dprr_mpi.results.result import Result, sigmoid
from dprr_mpi.results.tables import as_text, write_table
from dprr_mpi.settings import FileSettings, Settings

EXAMPLES = """\
examples:
  python -m dprr_mpi.predict runs/model --data new.csv --out predictions.csv
  python -m dprr_mpi.predict runs/model --weights weights.csv
"""


def command(arguments: Sequence[str]) -> None:
    parser = Parser("predict", "Apply a trained model to rows, or write its weights.", EXAMPLES)
    parser.add_argument("folder", metavar="DIR", help="a result folder")
    parser.add_argument("--data", metavar="FILE", help="rows, with or without labels")
    parser.add_argument("--out", metavar="FILE", help="- prints (default: DIR/predictions.csv)")
    parser.add_argument("--weights", metavar="FILE", help="write the weights here; - prints")
    parser.add_settings("Reading files", fields(FileSettings))
    given = vars(parser.parse_args(arguments))
    run, data, out, weights = (given.pop(name) for name in ("folder", "data", "out", "weights"))
    if not data and not weights:
        raise InputError("pass --data FILE for predictions, or --weights FILE for the weights")
    result, out = folder.load_result(run), out or str(Path(run, folder.PREDICTIONS))
    inputs = [data, result.info["flags"]["data"]]
    inputs += [Path(run, name) for name in (folder.INFO, folder.METRICS, folder.ARRAYS)]
    for target in filter(None, (data and out, weights)):
        if Path(target).resolve() in (Path(name).resolve() for name in inputs if name):
            raise InputError(f"{target}: writing here would replace an input")
    if data and out == weights != "-":
        raise InputError("--out and --weights name one file")
    messages = sys.stderr if "-" in (out, weights) else sys.stdout
    if weights:
        _write_weights(result, weights)
    if data:
        shard = _read(result, data, {k: v for k, v in given.items() if v is not None})
        kernel = ShardKernel(shard.rows, np.zeros(shard.rows.count), None, "squared", 0.0)
        margins = kernel.margins(result.weights) + result.intercept
        _write_predictions(result, margins, out)
        print(f"{len(margins):,} predictions" + f" in {out}" * (out != "-"), file=messages)
        if shard.source.labelled:
            print(_score(result, margins, result.schema.targets(shard.labels, data)), file=messages)


def _read(result: Result, name: str, given: dict[str, Any]) -> RawShard:
    schema, trained = result.schema, result.info["flags"]
    # What names the columns carries over from training. How a file is spelled does not.
    inherited = {key: trained[key] for key in ("label", "exclude", "matrix", "max_features")}
    inherited["label"] = schema.label or inherited["label"]
    if str(inherited["label"]).endswith(".npy") and "{stem}" not in inherited["label"]:
        inherited["label"] = None
    if Path(name).suffix == Path(trained["data"]).suffix:
        inherited["format"] = trained["format"]
    files = Settings.parse(inherited | given).files
    source = open_source(name, files, schema.needs(optional_labels=True))
    shard = read_whole(source)
    if not shard.rows.count:
        raise InputError(f"{name}: no rows")
    if not source.labelled and "label" in given and source.label is None:
        raise InputError(f"{name}: --label {given['label']}: no such column")
    shifted = (
        files.exclude and "exclude" not in given and re.search(r"(^|,)-?\d+(,|$)", files.exclude)
    )
    if shifted and not (source.labelled or source.columns):
        raise InputError(f"{name}: without the label, positions may have moved; repeat --exclude")
    bases = files.index_base, schema.index_base, int(not source.has_index_zero)
    base = next(base for base in bases if base is not None)
    if source.width is None and shard.rows.width - base > schema.features:
        source.notes.append(f"{name}: features beyond the model's {schema.features} are ignored")
    align(shard, base, schema.features)
    for note in source.notes:
        print(f"warning: {note}", file=sys.stderr)
    return shard


def _write_weights(result: Result, name: str) -> None:
    names = map(as_text, result.schema.feature_names())
    rows = list(zip(names, result.weights.tolist(), strict=True))
    intercept = [("(intercept)", result.intercept)] * result.schema.intercept
    write_table(name, ("feature", "weight"), rows + intercept)


def _write_predictions(result: Result, margins: Floats, name: str) -> None:
    classes = result.schema.classes
    columns: dict[str, Sequence[object]] = {"prediction": margins.tolist()}
    if classes:
        names = as_text(classes.negative), as_text(classes.positive)
        columns["prediction"] = [names[positive] for positive in (margins > 0).tolist()]
        if result.has_probabilities:
            columns[f"probability_of_{classes.positive}"] = sigmoid(margins).tolist()
        columns["margin"] = margins.tolist()
    write_table(name, list(columns), zip(*columns.values(), strict=True))


def _score(result: Result, margins: Floats, y: Floats) -> str:
    if result.schema.classes:
        return f"accuracy {np.mean((margins > 0) == (y > 0)):.2%}"
    error, spread = float(np.mean((margins - y) ** 2)), float(np.var(y))
    explained = f", R^2 {1 - error / spread:.4f}" if spread else ""
    return f"root mean squared error {error**0.5:.6g}{explained}"
