from dprr_mpi.common.arrays import Array, Floats, Ints

def select_dense(rows: Floats, columns: Ints) -> Floats: ...
def select(
    indptr: Ints,
    indices: Array,
    values: Floats | None,
    places: Array,
    kept_indices: Array,
    kept_values: Floats | None,
) -> Ints: ...
def sparse_gram(
    indptr: Ints, indices: Array, values: Floats | None, weights: Floats, out: Floats
) -> None: ...
