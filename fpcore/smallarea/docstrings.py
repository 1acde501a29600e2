"""Descriptions of the settings that several small-area models share, written once."""

from fpcore._docstrings import describing

_DESCRIPTIONS = {
    "area": """
        area : str or sequence of str
            The columns whose labels define the areas.
        """,
    "optional_area": """
        area : str, sequence of str or None
            The columns whose labels define the areas. With None, there are no area effects.
        """,
    "survey_weights": """
        weights : str
            The column of survey weights.
        """,
    "area_priors": """
        priors : mapping, optional
            Maps a parameter's name, such as ``"area_variance"``, to a prior from `fp.bayes` or to
            a number that fixes it. A fit's `summary` shows the priors that were used.
        """,
    "area_family": """
        family : {"gaussian", "bernoulli"}, default "gaussian"
            A normal response, or one of 0s and 1s with a logit link.
        """,
    "area_adjacency": """
        adjacency : object, optional
            The areas' neighbours, for a spatial effect beside the independent one. It may be pairs
            of areas, a dict of neighbours, libpysal weights, a labelled square table, or a matrix.
        """,
    "area_spatial": """
        spatial : {"car", "icar"}, default "car"
            The spatial effect is a conditional autoregression, or an intrinsic one.
        """,
    "indicator_draws": """
        draws : int, default 500
            The number of bootstrap replicates, after `NestedError` by REML or ML. Other fits take
            the errors from their own draws. With 0, the errors are NaN. Joint errors take their
            correlations from this many draws.
        """,
}
small_area_parameters = describing(**_DESCRIPTIONS)
