"""Measure kriging as a user calls it, from a table to a fit or an estimate."""

from .workloads import krige_modis, model, modis, population, rmse


class Fit:
    """Measure a default fit to samples of three sizes."""

    params = ([200, 1000, 100_000],)
    param_names = ("observations",)

    def setup(self, n: int) -> None:
        self.table = population(units=n, observed=n)

    def time_fit(self, n: int) -> None:
        model().fit(self.table)

    def peakmem_fit(self, n: int) -> None:
        model().fit(self.table)


class MillionUnits:
    """Measure the mean of a million units from a sample of 1,000, overall and in 1,000 domains."""

    params = ([None, "compact", "scattered"],)
    param_names = ("by",)
    timeout = 300

    def setup(self, by: str | None) -> None:
        self.fit = model().fit(population(units=1_000_000, observed=1000))

    def time_mean(self, by: str | None) -> None:
        self.fit.population().mean(by=by)

    def peakmem_mean(self, by: str | None) -> None:
        self.fit.population().mean(by=by)


class Modis:
    """Measure the time and the error of kriging the hidden MODIS cells from the observed ones."""

    timeout = 300

    def setup(self) -> None:
        self.observed, self.hidden = modis()

    def time_fit_and_predict(self) -> None:
        krige_modis(self.observed, self.hidden)

    def track_rmse(self) -> float:
        return rmse(krige_modis(self.observed, self.hidden), self.hidden)
