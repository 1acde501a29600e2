"""Whole jobs."""

from .workloads import model, modis, modis_job, population, rmse


class Fit:
    params = ([200, 1000, 100_000],)
    param_names = ("observations",)

    def setup(self, n: int) -> None:
        self.table = population(n, n)

    def time_fit(self, n: int) -> None:
        model().fit(self.table)

    def peakmem_fit(self, n: int) -> None:
        model().fit(self.table)


class MillionUnits:
    params = ([None, "compact", "scattered"],)
    param_names = ("by",)
    timeout = 300

    def setup(self, by: str | None) -> None:
        self.fit = model().fit(population(1_000_000, 1000))

    def time_mean(self, by: str | None) -> None:
        self.fit.population().mean(by=by)

    def peakmem_mean(self, by: str | None) -> None:
        self.fit.population().mean(by=by)


class Modis:
    timeout = 300

    def setup(self) -> None:
        self.observed, self.hidden = modis()

    def time_fit_and_predict(self) -> None:
        modis_job(self.observed, self.hidden)

    def track_rmse(self) -> float:
        return rmse(modis_job(self.observed, self.hidden), self.hidden)
