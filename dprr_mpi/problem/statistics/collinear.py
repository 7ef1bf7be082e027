"""Where unpenalised columns depend on each other, many models give the same margins. Which of them
a run ends at depends on its agents, so one is chosen afterwards by a rule that does not."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, Ints
from dprr_mpi.common.group import Group
from dprr_mpi.data.columns.cells import GAP
from dprr_mpi.data.columns.encoding import RARE
from dprr_mpi.data.dataset import Dataset
from dprr_mpi.data.scaling import Scaling
from dprr_mpi.data.schema import Schema
from dprr_mpi.problem.statistics.design import MOST_COLUMNS, Design, moments
from dprr_mpi.problem.statistics.factor import Factor, product

# The share of a column's sum of squares that others must leave unexplained. A table needs more,
# since its errors come from the inverse.
DEPENDENT, ALIASED = 1e-12, 1e-10
MOST_POOLED = 2**26  # entries of all agents' Gram matrices, which the simulator holds together
COSTLY = 1e9  # multiplications for a Gram matrix, from which a few rows are tried first


def with_shares(group: Group, data: Dataset, is_unshrunk: Array) -> Dataset:
    """Store each category's share of the rows, for the columns of text that no penalty shrinks.
    Among their weights 0 means nothing, so it is no weight for a new category."""
    schema, encoding = data.schema, data.schema.inputs
    spans = {k: span for k, span in encoding.spans.items() if is_unshrunk[span].all()}
    if not spans:
        return data
    center, scale = schema.scaling or Scaling.none(schema.features)
    means = moments(group, data)[0][: schema.features] * scale + center
    # Rounded, so that they do not depend on the order of the sum.
    shares = {k: tuple(means[span].round(12).tolist()) for k, span in spans.items()}
    return data._replace(schema=replace(schema, encoding=replace(encoding, shares=shares)))


def _with_intercept(schema: Schema, features: Ints) -> Ints:
    return np.append(features, np.arange(schema.features, schema.features + schema.intercept))


def shortest(group: Group, data: Dataset, is_free: Array, x: Floats) -> Floats:
    """The model with the margins of x whose weights have the least norm. Only `is_free` features
    and the intercept change."""
    schema = data.schema
    columns = _with_intercept(schema, np.flatnonzero(is_free))
    count = np.count_nonzero(is_free)
    model = x.reshape(-1, schema.outputs).copy()
    if len(null := _null_vectors(group, data, columns)):
        on_weights = null[:, :count]
        factor = Factor(product(on_weights, on_weights.T), 0.0)
        for _ in range(2):  # the second time removes what rounding has left
            pulls = product(on_weights, model[columns[:count]])
            model[columns] -= product(np.array([factor.solve(pull) for pull in pulls.T]), null).T
    if schema.outputs > 1:  # a shift of all classes alike changes no chance
        model[columns] -= model[columns].mean(axis=1, keepdims=True)
    return model.reshape(-1)


def _null_vectors(group: Group, data: Dataset, columns: Ints) -> Floats:
    """Rows of weights on these columns that change no margin."""
    if len(columns) > MOST_COLUMNS or group.size * len(columns) ** 2 > 2 * MOST_POOLED:
        return _trades_between_texts(data.schema, columns)
    design = Design(group, data, columns)
    is_costly = max(data.sizes) * len(columns) ** 2 > COSTLY
    if is_costly and not len(Factor(design.gram(most_rows=2 * len(columns)), ALIASED).lost):
        return np.empty((0, len(columns)))
    return design.uncentred(Factor(design.gram(), DEPENDENT).null_vectors())


def _trades_between_texts(schema: Schema, columns: Ints) -> Floats:
    """The null vectors that need no rows: each column of text adds up to 1, like the intercept."""
    center, scale = schema.scaling or Scaling.none(schema.features)
    may_change = np.isin(np.arange(schema.features), columns)
    spans = [span for span in schema.inputs.spans.values() if may_change[span].all()]
    ones = np.zeros((len(spans) + schema.intercept, schema.features + schema.intercept))
    for weights, span in zip(ones, spans, strict=False):
        weights[span] = scale[span]
        weights[schema.features :] = center[span].sum()
    if schema.intercept:
        ones[-1, -1] = 1
    return np.asarray(ones[:-1] - ones[-1:])[:, columns]


class Coding(NamedTuple):
    """A model in which some features are held at 0, so that the others have one optimum."""

    x: Floats
    kept: Ints  # with the intercept
    references: list[int]
    aliased: list[int]


def with_references(group: Group, data: Dataset, x: Floats) -> Coding:
    """Hold at 0 the first category of each column of text, and each other feature that is a
    combination of the intercept and the features before it."""
    schema = data.schema
    design = Design(group, data, np.arange(schema.width))
    references = _first_categories(schema)
    # Without an intercept, the first column of text takes its place and keeps all categories.
    last = references if schema.intercept else references[1:]
    others = np.delete(np.arange(schema.features), last)
    order = np.concatenate([np.arange(schema.features, schema.width), others, last])
    factor = Factor(design.gram(), ALIASED, order.astype(np.int64))
    x = x - product(x[None, factor.lost], design.uncentred(factor.null_vectors()))[0]
    lost = factor.lost.tolist()
    aliased = [k for k in lost if k not in last]
    return Coding(x, np.sort(factor.kept), [k for k in lost if k in last], aliased)


def _first_categories(schema: Schema) -> list[int]:
    """Of those that have rows, and if possible a name of their own."""
    encoding, firsts = schema.inputs, []
    for k, shares in (encoding.shares or {}).items():
        names = encoding.categories[k]
        ranks = [
            (share <= 0, name in (GAP, RARE)) for share, name in zip(shares, names, strict=True)
        ]
        firsts.append(encoding.spans[k].start + ranks.index(min(ranks)))
    return firsts
