"""A cross-fitted learner: its folds, its estimates, and its care of the user's object."""

import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import combinations
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, ExtraTreeRegressor

import fpcore as fp
from fpcore.errors import gathering_warnings

N = 400
n = 83  # The folds differ in size.


class Line:
    """Least squares, written by hand. It spoils the arrays that it is given."""

    def fit(self, X, y):
        self.slopes = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y)[0]
        X[:] = y[:] = 0

    def predict(self, X):
        predicted = self.slopes[0] + X @ self.slopes[1:]
        X[:] = 0
        return predicted[:, np.newaxis]


class Nearest:
    """The nearest neighbour in the first feature, which fits its own sample perfectly."""

    def fit(self, X, y):
        self.x = X[:, 0]
        self.y = y

    def predict(self, X):
        return self.y[np.abs(X[:, :1] - self.x).argmin(axis=1)]


class Wrapper:
    """A hand-written learner that holds a random one."""

    def __init__(self):
        self.parts = {"tree": ExtraTreeRegressor()}

    def fit(self, X, y):
        self.parts["tree"].fit(X, y)

    def predict(self, X):
        return self.parts["tree"].predict(X)


class Constant:
    """A learner whose predictions are given."""

    def __init__(self, output):
        self.output = output

    def fit(self, X, y):
        pass

    def predict(self, X):
        return self.output(len(X))


def population():
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"x": rng.random(N), "soil": rng.choice(["clay", "loam", "sand"], N)})
    units["village"] = np.arange(N) % 40
    units["y"] = np.sin(6 * units.x) + (units.soil == "loam") + 0.4 * rng.standard_normal(N)
    return units


UNITS = population()
TABLE = UNITS.assign(y=UNITS.y.where(UNITS.index < n))
SAMPLE = UNITS[:n]
REST = UNITS[n:].drop(columns="y")


def by_hand(folds, rows=SAMPLE.index):
    """Return the out-of-fold residuals of least squares, and its predictions of the other units."""
    X = np.column_stack([np.ones(N), UNITS.x, UNITS.soil == "loam", UNITS.soil == "sand"])
    y = UNITS.y.to_numpy()[rows]
    residuals = np.empty(len(rows))
    predictions = []
    for fold in np.unique(folds):
        held = np.asarray(folds == fold)
        fitted = X @ np.linalg.lstsq(X[rows][~held], y[~held])[0]
        residuals[held] = (y - fitted[rows])[held]
        predictions.append(np.delete(fitted, rows))
    return residuals, np.mean(predictions, axis=0)


@pytest.mark.parametrize("learner", [Line(), make_pipeline(StandardScaler(), LinearRegression())])
def test_predictions_match_a_calculation_by_hand(learner):
    fit = fp.CrossFitted("y ~ x + soil", learner).fit(TABLE, rng=1)
    left_out = fit.leave_one_out()
    residuals, predictions = by_hand(left_out.fold)
    assert sorted(set(left_out.fold.value_counts())) == [8, 9]
    np.testing.assert_allclose(left_out.residual, residuals)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert fit.r_squared == pytest.approx(1 - np.mean(residuals**2) / SAMPLE.y.var(ddof=0))
    assert f"R² is {fit.r_squared:.3f}" in fit.summary()
    units = fit.population().units()
    np.testing.assert_allclose(units["mean"][n:], predictions)
    np.testing.assert_allclose(units.sd[n:], fit.rmse, rtol=0.02)  # The learners nearly agree.
    sandy = REST.soil == "sand"  # The other levels are absent, and keep their columns.
    np.testing.assert_allclose(fit.predict(REST[sandy]).estimate, predictions[sandy])


def test_the_total_is_the_difference_estimator_of_the_out_of_fold_residuals():
    fit = fp.CrossFitted("y ~ x + soil", Line()).fit(TABLE, rng=1)
    residuals, predictions = by_hand(fit.leave_one_out().fold)
    total = fit.population().total()
    expected = SAMPLE.y.sum() + predictions.sum() + (N / n - 1) * residuals.sum()
    assert total.estimate == pytest.approx(expected)
    assert total.se == pytest.approx(N * np.sqrt((1 - n / N) * residuals.var(ddof=1) / n), rel=0.03)
    assert "cross-fitted Line" in total.method
    with pytest.raises(fp.InputError, match="difference"):
        fit.population().total(method="model")


def test_the_mean_over_every_sample_is_the_true_total():
    units = UNITS[:6]
    errors = []
    for rows in combinations(range(6), 4):
        table = units.assign(y=units.y.where(units.index.isin(rows)))
        # With a fold for each unit, there is only one split.
        fit = fp.CrossFitted("y ~ x", Nearest(), folds=4).fit(table, rng=1)
        with gathering_warnings():
            errors.append(fit.population().total().estimate - units.y.sum())
    assert np.std(errors) > 0.1
    assert np.mean(errors) == pytest.approx(0, abs=1e-12)


def test_a_designs_clusters_go_whole_to_the_folds():
    is_sampled = UNITS.village < 8
    table = UNITS.assign(y=UNITS.y.where(is_sampled))
    design = fp.Design(table[is_sampled].assign(w=5.0), weights="w", clusters="village")
    learner = Line()
    fit = fp.CrossFitted("y ~ x + soil", learner).fit(table, rng=1)
    learner.fit = None  # Training again must not depend on what becomes of the user's object.
    rows = np.flatnonzero(is_sampled)
    residuals, predictions = by_hand(UNITS.village[rows], rows)
    total = fit.population(design=design).total()
    assert total.estimate == pytest.approx(table.y.sum() + predictions.sum() + 4 * residuals.sum())


def test_units_of_drawn_clusters_are_corrected_by_folds_that_split_the_clusters():
    is_sampled = (UNITS.village < 8) & (UNITS.index < N / 2)
    table = UNITS.assign(y=UNITS.y.where(is_sampled), villages=40, homes=10, home=UNITS.index)
    design = fp.Design(table[is_sampled], clusters=["village", "home"], sizes=["villages", "homes"])
    fit = fp.CrossFitted("y ~ x + soil", Line()).fit(table, rng=1)
    rows = np.flatnonzero(is_sampled)
    between, predictions = by_hand(UNITS.village[rows], rows)
    within = fit.leave_one_out().residual
    # A unit stands for ten: itself, one more in its own village, and eight in others.
    expected = table.y.sum() + predictions.sum() + within.sum() + 8 * between.sum()
    assert fit.population(design=design).total().estimate == pytest.approx(expected)


def test_the_models_clusters_count_in_the_error_without_a_design():
    values = (UNITS.y + 3 * (UNITS.village % 2)).where(UNITS.village < 8)
    model = fp.CrossFitted("y ~ x", Line(), clusters="village")
    fit = model.fit(UNITS.assign(y=values), rng=1)
    by_village = fit.leave_one_out().residual.groupby(UNITS.village).mean()
    assert fit.population().mean().se == pytest.approx(by_village.sem(), rel=0.12)


def test_an_overfitted_learner_gives_honest_errors():
    units = UNITS.assign(y=UNITS.y + UNITS.village % 2)
    samplers = {"SRS": partial(fp.sampling.simple_random, n=60)}
    model = {"nearest": fp.CrossFitted("y ~ x", Nearest(), folds=4)}
    study = fp.simulate.study(units, "y", samplers, model, trials=150, rng=1, workers=1)
    assert study.summary.rmse[0] / study.trials.se.mean() == pytest.approx(1, abs=0.15)
    assert study.summary.coverage[0] > 0.9


def test_shares_and_checks():
    fit = fp.CrossFitted("y ~ x + soil", Nearest()).fit(TABLE, rng=1)
    shares = fit.population().cdf([0, 1], draws=20, rng=1)
    truth = [np.mean(UNITS.y <= at) for at in (0, 1)]
    assert np.all((shares.lower < truth) & (truth < shares.upper) & (shares.se < 0.06))
    # The nearest neighbour in x knows nothing of the soils.
    assert fit.check(by="soil").p_value["domain effects"] < 0.01


def test_a_unit_has_the_mixture_of_the_learners_distributions():
    fit = fp.CrossFitted("y ~ x", Nearest(), folds=3).fit(TABLE, rng=1)
    residuals = fit.leave_one_out().residual.to_numpy()
    errors = (residuals - residuals.mean()) * fit.rmse / residuals.std()
    predictions = np.array([learner.predict(REST[["x"]].to_numpy()) for learner in fit.learners])
    values = predictions[..., np.newaxis] + errors
    units = fit.population().units(above=1.5)[n:]
    np.testing.assert_allclose(units.exceedance, np.mean(values > 1.5, axis=(0, 2)))
    np.testing.assert_allclose(units.sd, values.std(axis=(0, 2)))


def test_a_constant_response_is_exact():
    table = TABLE.assign(y=0.1 + 0 * TABLE.y)
    population = fp.CrossFitted("y ~ x", Nearest()).fit(table, rng=1).population()
    assert (population.mean().estimate, population.mean().se) == (pytest.approx(0.1), 0)
    assert list(population.cdf([0.09, 0.1]).estimate) == [0, 1]


def dask_client():
    from distributed import Client

    return Client(processes=False, n_workers=1, dashboard_address=None)


@pytest.mark.parametrize(
    "executor",
    [
        lambda: ThreadPoolExecutor(2),
        pytest.param(lambda: ProcessPoolExecutor(1, get_context("spawn")), marks=pytest.mark.slow),
        pytest.param(dask_client, marks=pytest.mark.slow),
    ],
    ids=["threads", "processes", "dask"],
)
def test_a_stream_gives_the_answer_in_memory(executor, monkeypatch):
    monkeypatch.setattr("fpcore.population.streaming.query.ROWS_IN_MEMORY", 100)
    learner = HistGradientBoostingRegressor(max_iter=2, min_samples_leaf=10)
    fit = fp.CrossFitted("y ~ x + soil", learner, folds=2).fit(SAMPLE, rng=1)
    design = fp.Design(SAMPLE.assign(w=N / n), weights="w", clusters="village")
    in_memory = fit.population(nonsample=REST, design=design)
    expected = in_memory.mean(by="soil")
    with executor() as workers:
        parts = iter([REST[:150], REST[150:]])
        streamed = fit.population(nonsample=parts, design=design, executor=workers)
        found = streamed.mean(by="soil")
        share = streamed.cdf(0.5, draws=10, rng=1).estimate
    assert share == pytest.approx(in_memory.cdf(0.5, draws=0).estimate, abs=1e-3)
    np.testing.assert_allclose(found.estimate, expected.estimate)
    np.testing.assert_allclose(found.se, expected.se, rtol=0.05)


def test_prediction_intervals_of_an_overfitted_learner_cover():
    fit = fp.CrossFitted("y ~ x", Nearest()).fit(UNITS[:200], rng=1)
    predicted = fit.predict(UNITS[200:], level=0.8)
    truth = UNITS.y[200:]
    assert 0.76 < np.mean((predicted.lower <= truth) & (truth <= predicted.upper)) < 0.93


def test_an_offset_is_added_to_the_learners_prediction():
    table = TABLE.assign(rest=TABLE.y - 3 * TABLE.x)
    with_offset = fp.CrossFitted("y ~ x + offset(3 * x)", Nearest()).fit(table, rng=1)
    without = fp.CrossFitted("rest ~ x", Nearest()).fit(table, rng=1)
    expected = without.predict(REST).estimate + 3 * REST.x
    np.testing.assert_allclose(with_offset.predict(REST).estimate, expected)


@pytest.mark.parametrize(
    "learner",
    [
        RandomForestRegressor(2),
        make_pipeline(StandardScaler(), ExtraTreeRegressor()),
        GridSearchCV(ExtraTreeRegressor(), {"max_depth": [2, 3]}, cv=KFold(2, shuffle=True)),
        Wrapper(),
    ],
)
def test_the_seed_decides_the_fit_and_the_learner_is_untouched(learner):
    before = pickle.dumps(learner)
    model = fp.CrossFitted("y ~ x + soil", learner, folds=2)
    first, again, other = (model.fit(TABLE, rng=seed).predict(REST).estimate for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert pickle.dumps(learner) == before


def test_what_a_learner_has_already_learnt_is_forgotten():
    trained = RandomForestRegressor(2, warm_start=True).fit(SAMPLE[["x"]].to_numpy(), SAMPLE.y)
    fits = [
        fp.CrossFitted("y ~ x", learner, folds=2).fit(TABLE, rng=1)
        for learner in (trained, RandomForestRegressor(2))
    ]
    assert fits[0].rmse == fits[1].rmse


def test_a_pipeline_may_pick_columns_by_name():
    picking = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    fit = fp.CrossFitted("y ~ village + x", picking, folds=3).fit(TABLE, rng=1)
    alone = fp.CrossFitted("y ~ x", Line(), folds=3).fit(TABLE, rng=1)
    np.testing.assert_allclose(fit.predict(REST).estimate, alone.predict(REST).estimate)


@given(st.integers(0, 99), st.integers(2, 60), st.sampled_from([None, "village"]))
def test_folds_keep_clusters_whole_in_any_order_of_the_rows(seed, folds, clusters):
    model = fp.CrossFitted("y ~ x", Nearest(), folds=folds, clusters=clusters)
    left_out = model.fit(SAMPLE, rng=seed).leave_one_out()
    shuffled = model.fit(SAMPLE.sample(frac=1, random_state=seed), rng=seed).leave_one_out()
    pd.testing.assert_frame_equal(shuffled.sort_index(), left_out)
    assert left_out.fold.nunique() == min(folds, 40 if clusters else n)
    assert not clusters or left_out.fold.groupby(SAMPLE.village).nunique().max() == 1


@pytest.mark.parametrize("values", [(False, True), (0, 1), (-2, 3, 10), (0.5, 1.25, 7.5)])
def test_a_classifier_predicts_the_expected_class(values):
    classes = np.array(values, dtype=object)[pd.qcut(UNITS.y, len(values), labels=False)]
    table = UNITS.assign(y=pd.Series(classes).where(UNITS.index < n))
    # The leaves are the soils, so a leaf's expected class is that soil's mean in the other folds.
    fit = fp.CrossFitted("y ~ soil", DecisionTreeClassifier(), folds=3).fit(table, rng=1)
    left_out = fit.leave_one_out()
    means = left_out[left_out.fold != 0].observed.groupby(SAMPLE.soil).mean()
    expected = SAMPLE.soil[left_out.fold == 0].map(means)
    np.testing.assert_allclose(left_out.predicted[left_out.fold == 0], expected, atol=1e-12)
    predicted = fit.predict(REST)
    assert min(values) <= predicted.lower.min() < predicted.upper.max() <= max(values)
    for question in (lambda units: units.cdf(0.5), lambda units: units.units(above=0.5)):
        with pytest.raises(fp.InputError, match=r"mean\(\) of a response of 0 and 1 is the share"):
            question(fit.population())


def test_a_class_that_only_one_fold_has():
    table = TABLE.assign(y=(UNITS.index == 5) + 0 * TABLE.y)
    fit = fp.CrossFitted("y ~ x", LogisticRegression(), folds=3).fit(table, rng=1)
    assert fit.leave_one_out().predicted[5] == 0
    assert fit.learners.count(None) == 1


def test_the_error_for_labels_shows_a_formula_that_works():
    table = UNITS.assign(soil=UNITS.soil.where(UNITS.index < n))
    with pytest.raises(fp.InputError, match="fit its indicator") as caught:
        fp.CrossFitted("soil ~ x", LogisticRegression()).fit(table)
    formula = str(caught.value).split('"')[1]
    fit = fp.CrossFitted(formula, LogisticRegression(), folds=2).fit(table, rng=1)
    np.testing.assert_array_equal(fit.leave_one_out().observed, SAMPLE.soil == SAMPLE.soil[0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fp.CrossFitted("y ~ x", LinearRegression), r"Write LinearRegression\(\)"),
        (fp.CrossFitted("y ~ x", "forest"), "must have the methods fit"),
        (fp.CrossFitted("y ~ x", fp.Regression("y ~ x")), "need no CrossFitted"),
        (fp.CrossFitted("y ~ x", Line(), folds=1), "folds must be a whole number"),
        (fp.CrossFitted("y ~ 0", Line()), "no term"),
        (fp.CrossFitted("y ~ x", Line(), clusters="country"), "at least two clusters"),
        (fp.CrossFitted("y ~ x", Line(), clusters="gappy"), "'gappy' is missing"),
        (fp.CrossFitted("y ~ x", LogisticRegression()), "Use a regressor"),
        (fp.CrossFitted("I(y > 0) ~ offset(x)", LogisticRegression()), "no offset"),
        (fp.CrossFitted("y ~ x", RandomForestRegressor(-1)), "could not fit .* 'n_estimators'"),
        (fp.CrossFitted("y ~ x", Constant(lambda rows: np.full(rows, np.nan))), "or infinite"),
        (fp.CrossFitted("y ~ x", Constant(lambda rows: np.ones((rows, 2)))), "one number for"),
        (fp.CrossFitted("y ~ x", Constant(row for row in ())), "cannot be copied"),
    ],
)
def test_bad_input_is_named(model, message):
    with pytest.raises(fp.InputError, match=message):
        model.fit(TABLE.assign(country="a", gappy=UNITS.village.where(UNITS.index > 0)))


def test_saving_and_simulating_are_refused_and_pickling_works(tmp_path):
    fit = fp.CrossFitted("y ~ x", LinearRegression(), folds=2).fit(TABLE, rng=1)
    with pytest.raises(fp.InputError, match="cannot be saved"):
        fit.save(tmp_path / "fit.fpcore")
    assert not list(tmp_path.iterdir())
    with pytest.raises(fp.InputError, match="cannot simulate"):
        fit.population().simulate(2)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.population().mean().estimate == fit.population().mean().estimate


@pytest.mark.slow
def test_scikit_learn_is_not_needed():
    script = """
import sys
sys.modules["sklearn"] = None
import fpcore as fp
class Zero:
    def fit(self, X, y): pass
    def predict(self, X): return 0 * X[:, 0]
table = {"x": range(8), "y": [1, 2, 3, 6, None, None, None, None]}
print(fp.CrossFitted("y ~ x", Zero()).fit(table).population().total().estimate)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "24.0\n", done.stderr
