"""`fieldbit fit` on a year of hourly logs from 50 stations, beside pandas reading the same file."""

import sys

from tests.benchmarks.report import measure_process, show
from tests.support.weather import COLUMNS, Weather

PANDAS = "import pandas, sys; pandas.to_datetime(pandas.read_csv(sys.argv[1]).time)"


def run(scratch):
    weather = Weather(stations=50, days=365, gaps=0.03)
    folder = weather.write_unfitted(scratch / "pilot")
    logs = weather.write_logs(scratch / "logs.csv")
    seconds, memory, _ = measure_process(
        [sys.executable, "-m", "fieldbit", "fit", folder, logs, *COLUMNS]
    )
    show("time", seconds, "s", most=60)
    show("memory", memory, "GB", most=2)
    baseline, *_ = measure_process([sys.executable, "-c", PANDAS, logs])
    show("against pandas reading the file", seconds / baseline, "times", most=4)

    month = weather.logs(slice(30), truth_at=0)
    noon = weather.logs(slice(30)).query("station != 's0' and time.str.contains('-(?:01|30)T12')")
    month.loc[noon.index, "damp"] = noon.damp
    month.to_csv(logs, index=False)
    seconds, *_ = measure_process([sys.executable, "-m", "fieldbit", "fit", folder, logs, *COLUMNS])
    show("30 days, with one instrument and two rounds of visits", seconds, "s", most=10)
