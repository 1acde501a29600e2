"""Descriptions of the parameters that the samplers share, written once."""

from fpcore._docstrings import describing

sampler_parameters = describing(
    frame="""
        frame : DataFrame
            The sampling frame, with a row for each unit. It may be a pandas, Polars, Arrow or
            GeoPandas table, or a dict of columns.
        """,
    n="""
        n : int or mapping
            The sample size. With `strata`, it is either a mapping from each stratum to its own
            size, or a total to share among them, with at least two each where it allows.
        """,
    size="""
        size : str, optional
            A column of positive numbers to which the inclusion probabilities are proportional. A
            unit too large for that is certain. By default the probabilities are equal.
        """,
    strata="""
        strata : str or sequence of str, optional
            The columns whose labels define the strata. Each is sampled independently.
        """,
)
