"""100,000 mixed requests from eight clients, beside a full export."""

from contextlib import closing

from tests.benchmarks.report import show
from tests.support.deployments import SMALL, write_deployment
from tests.support.mixed import mixed_use
from tests.support.services import Postgres, ServerProcess


def run(scratch):
    folder = write_deployment(scratch, SMALL.replace('"1h"', '"1m"'))
    with closing(Postgres()) as cluster:
        for name, db in (("SQLite", scratch / "bench.db"), ("PostgreSQL", cluster.new_database())):
            with ServerProcess(folder, "--db", db, "--rate-limit", 0, fresh=True) as server:
                statuses = mixed_use(server, 100_000)
            show(f"{name}: answered", statuses.total(), "requests", least=100_000)
            failures = statuses.total() - statuses[200]
            show(f"{name}: with another status than 200", failures, "", most=0)
