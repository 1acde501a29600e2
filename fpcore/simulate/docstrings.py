"""Descriptions of the parameters that `study` and `compare` share, written once."""

from fpcore._docstrings import describing

study_parameters = describing(
    population="""
        population : DataFrame or callable
            A table with a row for each unit, or a function of `rng` that makes one for each trial.
        variable : str
            The column of true values. No unit may lack one.
        """,
    workers="""
        workers : int, optional
            The number of local workers when there is no `executor`, by default one for each core.
            The results depend on neither.
        """,
    checkpoint="""
        checkpoint : str or path, optional
            A folder for the finished trials. The same call then goes on from where it was stopped.
        """,
)
