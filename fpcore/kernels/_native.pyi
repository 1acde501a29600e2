"""The compiled core. The headers in csrc/ document each argument."""

from collections.abc import Callable
from enum import Enum

from fpcore._types import Booleans, Floats, Integers

MAX_HORIZON: float
REMAINDER_TERMS: int
SINGULAR: float
STENCIL: int
TABLE_FIRST_OCTAVE: int
TABLE_OCTAVES: int
TABLE_PIECES: int
TABLE_TERMS: int

class Family(Enum):
    DISTANCE = ...
    EXPONENTIAL = ...
    GAUSSIAN = ...
    SPHERICAL = ...
    MATERN32 = ...
    MATERN52 = ...
    TABLE = ...

class Correlation:
    def __init__(
        self,
        family: Family,
        scale: float,
        horizon: float,
        radius: float,
        taper_radius: float,
        taper_order: int,
        anisotropic: bool,
        twist: float,
        tables: Floats,
        /,
    ) -> None: ...
    @property
    def derivatives(self) -> int: ...

class Tree:
    def __init__(self, points: Floats, threads: int, /) -> None: ...
    def __len__(self) -> int: ...
    def order(self) -> Integers: ...
    def near_box(self, low: Floats, high: Floats, reach: float, /) -> Integers: ...
    def candidates(self, targets: Tree, cutoff: float, threads: int, /) -> Floats: ...
    def nearest(self, targets: Floats, m: int, threads: int, /) -> Integers: ...

class Limits:
    def __init__(
        self, lower: list[float], upper: list[float], longest_steps: list[float], most: int, /
    ) -> None: ...

class SmallObjective:
    def __init__(
        self,
        c: Correlation,
        points: Floats,
        columns: Floats,
        restricted: bool,
        power: float,
        floor: float,
        /,
    ) -> None: ...
    def values(self, points: Floats, /) -> Floats: ...
    def descend(
        self, limits: Limits, x: list[float], /
    ) -> tuple[list[float], float, bool] | None: ...
    def terms(self, share: float, log_range: float, /) -> tuple[float, Floats] | None: ...

def levels() -> list[str]: ...
def level() -> str: ...
def select_level(name: str, /) -> None: ...
def ordered_graph(points: Floats, m: int, threads: int, /) -> tuple[Integers, Integers]: ...
def matrix(c: Correlation, a: Floats, b: Floats, threads: int, /) -> Floats: ...
def upper_matrices(c: Correlation, layouts: list[Floats], /) -> Floats: ...
def descend(
    function: Callable[[list[float]], tuple[float, list[float], list[float]] | None],
    limits: Limits,
    n: int,
    x: list[float],
    /,
) -> tuple[list[float], float, bool] | None: ...
def derivative_matrices(c: Correlation, a: Floats, out: Floats, threads: int, /) -> None: ...
def tapered(
    c: Correlation,
    factor: float,
    nugget: float,
    rows: Tree,
    columns: Tree,
    most: int,
    threads: int,
    /,
) -> tuple[Floats, Integers, Integers] | int: ...
def group_sums(
    c: Correlation,
    sources: Floats,
    weights: Floats,
    offsets: Integers,
    targets: Floats,
    threads: int,
    /,
) -> Floats: ...
def group_forms(
    c: Correlation, sources: Floats, weights: Floats, offsets: Integers, threads: int, /
) -> Floats: ...
def near_sums(
    c: Correlation,
    cutoff: float,
    polynomial: Floats,
    sources: Tree,
    weights: Floats,
    targets: Tree,
    skip: Booleans,
    threads: int,
    /,
) -> Floats: ...
def spread(points: Floats, weights: Floats, nodes: Floats, /) -> None: ...
def interpolate(points: Floats, nodes: Floats, threads: int, /) -> Floats: ...
def conditionals(
    c: Correlation,
    partial_sill: float,
    nugget: float,
    sources: Floats,
    targets: Floats,
    neighbors: Integers,
    noise: Floats | None,
    threads: int,
    /,
) -> tuple[Floats, Floats] | None: ...
def likelihood(
    c: Correlation,
    partial_sill: float,
    nugget: float,
    sources: Floats,
    targets: Floats,
    neighbors: Integers,
    source_columns: Floats,
    target_columns: Floats,
    derivatives: bool,
    threads: int,
    /,
) -> tuple[float, Floats, Floats, Floats, Floats] | None: ...
def substitute(
    order: Integers, neighbors: Integers, weights: Floats, values: Floats, /
) -> None: ...
def krige_globally(
    c: Correlation,
    partial_sill: float,
    nugget: float,
    observed: Floats,
    precision: Floats,
    weights: Floats,
    sensitivities: Floats,
    negligible: float,
    tolerance: float,
    targets: Floats,
    threads: int,
    /,
) -> tuple[Floats, Floats]: ...
def krige_locally(
    c: Correlation,
    partial_sill: float,
    nugget: float,
    observed: Floats,
    targets: Floats,
    searched_observed: Floats,
    tree: Tree,
    searched_targets: Floats,
    m: int,
    columns: Floats,
    noise: Floats | None,
    threads: int,
    /,
) -> tuple[Floats, Floats]: ...
def binned_pairs(
    c: Correlation,
    tree: Tree,
    values: Floats,
    weights: Floats,
    edges: Floats,
    products: bool,
    threads: int,
    /,
) -> Floats: ...
def local_pivotal(
    points: Floats, probabilities: Floats, uniforms: Floats, threads: int, /
) -> Booleans: ...

# The direct method for Chambers-Dunstan sums: see csrc/vector/cdf.hpp.
def direct_sums(
    mean: Floats,
    sd: Floats,
    mass: Floats | None,
    offsets: Integers,
    residuals: Floats | None,
    at: Floats,
    at_offsets: Integers,
    threads: int,
    /,
) -> Floats: ...

# The two steps of the moment method: see csrc/vector/cells.hpp.
def gather_cells(
    mean: Floats, sd: Floats, mass: Floats | None, offsets: Integers, threads: int, /
) -> tuple[Floats, Integers, Booleans]: ...
def cell_sums(
    cells: Floats, offsets: Integers, at: Floats, at_offsets: Integers, threads: int, /
) -> Floats: ...

# The sums of design-based estimation: see csrc/survey.
def cross_classify(
    first: Integers, first_count: int, second: Integers, second_count: int, /
) -> tuple[Integers, Integers, Integers]: ...
def group_moments(
    groups: Integers,
    count: int,
    values: Floats,
    weights: Floats | None,
    centres: Floats | None,
    power: int,
    /,
) -> Floats: ...
def ratio_sums(
    weights: list[Floats],
    rows: Integers | None,
    domains: Integers,
    domain_count: int,
    y: Floats,
    x: Floats | None,
    threads: int,
    /,
) -> Floats: ...
def linearize(
    weights: Floats,
    rows: Integers | None,
    domains: Integers,
    y: Floats,
    x: Floats | None,
    sums: Floats,
    /,
) -> Floats: ...
def dense_domain_products(
    rows: Integers, domains: Integers, domain_count: int, values: Floats, matrix: Floats, /
) -> Floats: ...
def sparse_domain_products(
    rows: Integers,
    domains: Integers,
    domain_count: int,
    values: Floats,
    entries: Floats,
    columns: Integers,
    starts: Integers,
    column_count: int,
    /,
) -> Floats: ...
def summarize_replicates(
    replicates: list[Floats],
    full_weights: Floats,
    multipliers: Integers,
    marked: float,
    threads: int,
    /,
) -> tuple[Floats, Floats, Floats, Floats, Integers]: ...
def tapered_neighbors(
    points: Floats, weights: Floats, group_offsets: list[int], m: int, threads: int, /
) -> tuple[Integers, Integers, Floats]: ...
def solve_on_neighbors(i: Integers, j: Integers, sign: float, b: Floats, /) -> Floats: ...
def local_moments(
    i: Integers,
    j: Integers,
    w: Floats,
    factors: Floats,
    rows: Integers,
    domains: Integers,
    domain_count: int,
    z: Floats,
    power: int,
    /,
) -> Floats: ...
