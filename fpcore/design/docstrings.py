"""Descriptions of the parameters that the estimators of a design share, written once."""

from fpcore._docstrings import describing

design_parameters = describing(
    variable="""
        variable : str
            The column of values y.
        """,
    at="""
        at : float or array_like
            The thresholds t.
        """,
    missing="""
        missing : {"error", "exclude"}, default "error"
            What to do with a row that lacks a value or a domain. ``"exclude"`` puts it outside
            every domain, and keeps it in the design.
        """,
    interval="""
        interval : {"standard", "normal", "adjusted"}, default "standard"
            The standard interval is Student's, with the domain's own degrees of freedom.
            ``"normal"`` is the estimate ± z standard errors. ``"adjusted"`` also allows for skew,
            and removes the bias of a local variance.
        """,
    joint="""
        joint : bool, default False
            Whether to estimate the covariance of the results too, for `Estimate.covariance` and
            `Estimate.contrast`.
        """,
)
