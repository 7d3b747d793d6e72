"""How the store finds the windows with visits, and what it reads from them."""

import time

import numpy as np
import pytest
import sqlalchemy as sa

from fieldbit.deployment.folder import load
from fieldbit.intake.references import ReferenceRules
from fieldbit.intake.store import open_for_intake
from fieldbit.logs.measurements import TimedTruths
from fieldbit.logs.stored import StoreQuery, read_stored_series
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import cut_by_profile
from fieldbit.store import set_aside
from fieldbit.store.exclusions import NO_END, Exclusion
from fieldbit.store.readings import WindowReadings
from fieldbit_codegen.model.history import MAX_ROUNDS, remembered
from fieldbit_codegen.output.samplings import SamplingRecord
from tests.support.deployments import write_deployment
from tests.support.lengths import on_both_stores, sized
from tests.support.stores import query, run_script

HOUR, DAY = 3600, 86400
SETTINGS = """format = 1

[window]
start = 2021-01-01T00:00:00+02:00
period = "1d"
{hours}

[profiles.point]
samples = {samples}
"""

pytestmark = pytest.mark.filterwarnings("ignore:.* is a new store")


class Farm:
    """A deployment with daily windows and no model, and its open store."""

    def __init__(self, deployment, store):
        self.deployment, self.store, self.schedule = deployment, store, deployment.config.window
        self.rules = ReferenceRules(deployment, int(time.time()))

    def measure(self, place, window, seconds, value=50.0):
        """Store timed references, at these seconds after a window's start."""
        place = self.rules.validate_place({"sensor": place} if isinstance(place, str) else place)
        start = self.schedule.window_start(window)
        rows = [self.rules.validate_timed(place, start + s, value + s % 7) for s in seconds]
        self.rules.put(self.store, rows)

    def give(self, sensor, window):
        item = {"sensor": sensor, "window": window, "value": 52}
        self.rules.put(self.store, [self.rules.validate(item)])

    def record(self, sensor, window):
        sampling = SamplingRecord.of_profile(self.deployment.config, "point")
        slots = str([float(slot % 5) for slot in range(sampling.samples)])
        x, y = self.rules.site_of(sensor)
        self.store.readings.add([WindowReadings(sensor, window, slots, sampling.id, x, y, 0)])

    def withdraw(self, name, window):
        times = self.schedule.window_start(window), self.schedule.window_start(window + 1)
        self.store.timed_references.withdraw(name, (window, window + 1), times, self.schedule, 0)

    def versions(self, first=0, before=NO_END, horizon=10_000):
        return self.store.rounds.versions(first, before, horizon)

    def rounds(self, *arguments):
        return [version.window for version in self.versions(*arguments)]

    def measurements(self, window):
        samplings = self.store.model_versions().samplings
        return self.store.rounds.measurements(window, self.schedule, samplings)


@pytest.fixture
def farm(request, tmp_path, db):
    hours, samples = getattr(request, "param", ("", 24))
    settings = SETTINGS.format(hours=hours, samples=samples)
    deployment = load(
        write_deployment(tmp_path / "farm", settings, "id,x,y\na,0,0\nb,3,1\nc,1,2\n")
    )
    with open_for_intake(deployment, db) as store:
        yield Farm(deployment, store)


@on_both_stores
def test_a_window_is_a_round_while_some_values_leave_much_of_it_unmeasured(farm):
    farm.measure("a", 3, range(0, 12 * HOUR, HOUR))
    assert farm.rounds() == [3]
    farm.measure("a", 3, range(12 * HOUR, DAY, HOUR))
    assert farm.rounds() == []
    farm.measure("b", 3, [9 * HOUR])
    farm.measure("b", 5, [DAY - 2])
    assert farm.rounds() == [3, 6]
    assert [each.name for each in farm.store.rounds.without_visits(stored(farm))] == ["a"]
    farm.give("b", 3)
    assert farm.rounds() == [6]
    farm.withdraw("b", 5)
    assert farm.rounds() == []


def stored(farm):
    return farm.store.references.between(0, NO_END)


def test_a_rounds_version_changes_with_all_that_it_is_made_from_and_nothing_else(farm):
    def changes(action, *arguments):
        before = farm.versions()
        action(*arguments)
        return farm.versions() != before

    farm.measure("b", 3, [9 * HOUR])
    assert changes(farm.measure, "b", 3, [9 * HOUR], 60)
    assert changes(farm.measure, "a", 3, range(0, DAY, HOUR))
    assert changes(farm.give, "c", 3)
    assert changes(farm.withdraw, "c", 3)
    assert changes(farm.record, "b", 3)
    assert changes(farm.store.exclusions.add, Exclusion("b", 3, 4, "fell", 0))
    assert [len(each.readings) for each in farm.measurements(3)] == [0, 0]
    assert changes(farm.store.exclusions.undo, "b", 3, 4)
    assert [len(each.readings) for each in farm.measurements(3)] == [0, 24]

    assert not changes(farm.measure, "b", 3, [9 * HOUR], 60)
    assert not changes(farm.record, "b", 3)
    assert not changes(farm.record, "b", 2)
    assert not changes(farm.measure, "a", 2, range(0, DAY, HOUR))
    assert not changes(farm.store.exclusions.add, Exclusion("b", 4, 9, "fell", 0))

    moment = farm.schedule.window_start(2)
    set_aside.remove_future(farm.store.database, farm.schedule, moment)
    assert farm.rounds() == []
    set_aside.restore_future(farm.store.database, farm.schedule, int(time.time()))
    assert farm.rounds() == [3]


def add_a_pilot(farm):
    farm.measure("a", 0, range(0, 4 * DAY, 120))  # an instrument, with values near each midnight
    farm.measure("b", 1, [9 * HOUR - 2, 14 * HOUR, 23 * HOUR])
    farm.measure({"name": "gate", "x": 1, "y": 2}, 1, [10 * HOUR])  # at the site of c
    farm.measure("b", 2, [DAY - 2])
    farm.measure("c", 3, [10 * HOUR])
    farm.give("c", 3)
    for sensor in "abc":
        for window in range(5):
            farm.record(sensor, window)


@pytest.mark.parametrize("farm", [("", 24), ("active_hours = [6, 18]", 72)], indirect=True)
def test_the_store_gives_the_measurements_that_a_fit_takes_from_it(farm):
    add_a_pilot(farm)
    config, sites = farm.deployment.config, farm.deployment.sites
    series = read_stored_series(farm.store, farm.deployment, StoreQuery(), None).series_by_sensor
    samplings = {"point": config.sampling("point")}
    readings = cut_by_profile(series, sites.profiles, samplings, farm.schedule, ReadSummary())
    truths = TimedTruths(series, sites.xy, farm.schedule, readings, samplings)

    assert farm.rounds() == sorted(set(truths.rows.window[truths.is_visit].tolist()))
    for window in 1, 3:
        from_store = {each.site: each for each in farm.measurements(window)}
        rows = np.flatnonzero(truths.rows.window == window)
        assert len(rows) == len(from_store) == 3
        for expected in map(truths.measurement, rows):
            found = from_store[expected.site]
            names = ["value", "shares", "values"]
            names += ["readings", "reading_shares"] if len(expected.shares) else []
            for name in names:
                np.testing.assert_allclose(getattr(found, name), getattr(expected, name))


@pytest.mark.soak
@pytest.mark.parametrize("farm", [("active_hours = [22, 11]", 24)], indirect=True)
def test_the_migration_finds_the_visits_that_were_stored_before_it(farm, db):
    add_a_pilot(farm)
    everything = "SELECT * FROM coverage ORDER BY 1, 2"
    rounds, coverage = farm.rounds(), query(db, everything)
    run_script(
        db, "DROP TABLE coverage; DROP TABLE stamps; UPDATE alembic_version SET version_num = '7'"
    )
    farm.store.database.migrate()
    assert query(db, everything) == coverage
    assert farm.rounds() == rounds == [1, 3, 4]


def test_a_window_finds_just_the_rounds_that_it_remembers(farm):
    windows = np.r_[:30, 100 : 100 + MAX_ROUNDS + 20]
    farm.measure("b", 0, (windows * DAY + 9 * HOUR).tolist())
    for window, horizon in (0, 5), (20, 5), (90, 10), (101, 80), (700, 30), (510, 10_000):
        expected = [*remembered(windows[windows < window], horizon), *windows[windows == window]]
        assert farm.rounds(window, window + 1, horizon) == expected


@sized("days", 360, 1800)
@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_the_work_for_one_map_does_not_grow_with_the_years(farm, days):
    steps = []

    def count_steps(connection, *_):
        connection.connection.driver_connection.set_progress_handler(lambda: steps.append(1), 1)

    def steps_after(first, before):
        """Add an instrument's log and monthly visits. Count SQLite's steps for the last map."""
        farm.measure("a", first, range(0, (before - first) * DAY, 6 * HOUR))
        for window in range(first, before, 30):
            farm.measure({"name": "gate", "x": 1, "y": 2}, window, [9 * HOUR])
            farm.record("c", window)
        steps.clear()
        sa.event.listen(sa.Engine, "before_cursor_execute", count_steps)
        try:
            rounds = farm.rounds(before - 1, before, 60)
            assert [len(farm.measurements(window)) for window in rounds] == [2, 2, 2]
            farm.store.rounds.without_visits(farm.store.references.window(before - 1))
        finally:
            sa.event.remove(sa.Engine, "before_cursor_execute", count_steps)
            farm.store.database.close()  # the next connection has no handler
        return len(steps)

    assert steps_after(0, 120) == pytest.approx(steps_after(120, days), rel=0.05)
