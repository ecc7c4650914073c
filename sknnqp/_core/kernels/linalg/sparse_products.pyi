from sknnqp._core.naming import Array

def dot_lines(
    data: Array, indices: Array, indptr: Array, vector: Array, out: Array, threads: int
) -> None: ...
def combine_lines(
    data: Array, indices: Array, indptr: Array, factors: Array, parts: Array
) -> None: ...
def column_squares(
    data: Array,
    indices: Array,
    indptr: Array,
    by_rows: bool,
    weights: Array,
    centre: Array,
    squares: Array,
    covered: Array,
) -> None: ...
def survey(
    data: Array, indices: Array, indptr: Array, by_rows: bool, target: Array, sums: Array
) -> None: ...
def move_columns(
    data: Array,
    indices: Array,
    indptr: Array,
    by_rows: bool,
    scale: Array | None,
    places: Array,
    new_data: Array,
    new_rows: Array,
) -> None: ...
def is_canonical(indices: Array, indptr: Array, width: int) -> bool: ...
def sampled_gram_entries(indices: Array, indptr: Array, by_rows: bool, m: int, n: int) -> float: ...
def column_products(
    data: Array, indices: Array, indptr: Array, m: int, left: Array, right: Array
) -> Array: ...
