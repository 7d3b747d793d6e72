"""The database's current schema. A change here needs a migration in `migrations/versions`.

Times are in Unix seconds. A column named `tables` holds the id of a detector's tables.
"""

import sqlalchemy as sa

NO_WINDOW = -1  # a sensor's newest window, before its first decision

metadata = sa.MetaData()

# A decision carries all that gives its bit a meaning, so later edits cannot reinterpret it.
decisions = sa.Table(
    "decisions",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("bit", sa.SmallInteger, nullable=False),
    sa.Column("tables", sa.Text, nullable=False),
    sa.Column("x", sa.Double, nullable=False),
    sa.Column("y", sa.Double, nullable=False),
    sa.Column("model", sa.Text, nullable=False),  # the id of the field model when it came
    sa.Column("received", sa.BigInteger, nullable=False),
    # The field's threshold that the tables were built for. Null means the threshold of `model`.
    sa.Column("threshold", sa.Double),
    sa.Column("by_host", sa.Boolean),  # true if the host made the bit, from stored readings
    sqlite_with_rowid=False,
)

# A window's readings from one sensor. `WindowReadings` describes the columns. A row whose `slots`
# is null marks a window that the board was asked for and could not give.
readings = sa.Table(
    "readings",
    metadata,
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("slots", sa.Text),
    sa.Column("sampling", sa.Text, nullable=False),
    sa.Column("x", sa.Double, nullable=False),
    sa.Column("y", sa.Double, nullable=False),
    sa.Column("received", sa.BigInteger, nullable=False),
)

# The sensors that are to send all their readings, although they have a detector.
recorders = sa.Table("recorders", metadata, sa.Column("sensor", sa.Text, primary_key=True))

# References, each a window's mean. A later value replaces an earlier one. `name` is a sensor's id
# if `at_sensor`. `model` is empty if the deployment had no model when the reference came.
reference_values = sa.Table(
    "reference_values",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("at_sensor", sa.Boolean, nullable=False),
    sa.Column("x", sa.Double, nullable=False),
    sa.Column("y", sa.Double, nullable=False),
    sa.Column("value", sa.Double, nullable=False),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("schedule", sa.Text, nullable=False),
    sa.Column("received", sa.BigInteger, nullable=False),
    # How many timed references the value is the mean of. Null if it was given for the window.
    sa.Column("timed", sa.Integer),
    sa.Index("reference_values_by_site", "x", "y", "window"),
    sa.Index("reference_values_by_name", "name", "window"),
    sqlite_with_rowid=False,
)

# References with a time. `reference_values` has their mean for each window and name.
timed_references = sa.Table(
    "timed_references",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("time", sa.Double, primary_key=True),
    sa.Column("at_sensor", sa.Boolean, nullable=False),
    sa.Column("x", sa.Double, nullable=False),
    sa.Column("y", sa.Double, nullable=False),
    sa.Column("value", sa.Double, nullable=False),
    sa.Column("received", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# A row for each name and window in which timed references count, unless a value was given for that
# window. `is_visit` is true if they cover too little of the window to stand for its mean.
coverage = sa.Table(
    "coverage",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("is_visit", sa.Boolean, nullable=False),
    sa.Index("coverage_by_kind", "is_visit", "window"),
    sqlite_with_rowid=False,
)

# A random number that changes with a window's references and readings, but not with its bits. Each
# window in `coverage` has one.
stamps = sa.Table(
    "stamps",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("stamp", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# Tables records, field models, thresholds and samplings as JSON, by their ids. Rows never change.
documents = sa.Table(
    "documents",
    metadata,
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("content", sa.Text, nullable=False),
)

# The latest that the service has heard from each sensor.
last_contacts = sa.Table(
    "fleet",
    metadata,
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("window", sa.BigInteger, nullable=False),  # of its newest decision, or NO_WINDOW
    sa.Column("tables", sa.Text),
    sa.Column("seen", sa.BigInteger, nullable=False),
    sa.Column("dropped", sa.BigInteger, nullable=False),
    sa.Column("health", sa.Text),  # JSON from its last signed post, if it has made one
    sqlite_with_rowid=False,
)

# Bits that no map may use, from window `first` up to but not including `before`. A null `sensor`
# stands for all sensors. `made` and `undone` are times, and `undone` is null until it is undone.
exclusions = sa.Table(
    "exclusions",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("sensor", sa.Text),
    sa.Column("first", sa.BigInteger, nullable=False),
    sa.Column("before", sa.BigInteger, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("made", sa.BigInteger, nullable=False),
    sa.Column("undone", sa.BigInteger),
)

# Rows that a correction took out of the table `origin`, each as JSON.
set_aside = sa.Table(
    "set_aside",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("origin", sa.Text, nullable=False),
    sa.Column("why", sa.Text, nullable=False),  # "replaced", "future" or "withdrawn"
    sa.Column("content", sa.Text, nullable=False),
    sa.Column("moved", sa.BigInteger, nullable=False),
)

# When each sensor was first listed; 0 for those that were there from the start.
roster = sa.Table(
    "roster",
    metadata,
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("since", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# Named values: which deployment the store belongs to, and the time of the last trial write.
facts = sa.Table(
    "facts",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)

# Every window that has had a decision or a reference. Each write to its rows raises the revision.
revisions = sa.Table(
    "revisions",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("revision", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# A cache of what the series needs from each window's map. `key` identifies all its inputs.
summaries = sa.Table(
    "summaries",
    metadata,
    sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("key", sa.Text, nullable=False),
    sa.Column("reporting", sa.Integer),  # null if there is nothing to map
    sa.Column("shares", sa.LargeBinary, nullable=False),
)

# For each sensor and each kind of record from its LoRaWAN frames, the one with the highest rank.
# `UplinkRecord` describes the columns.
uplinks = sa.Table(
    "uplinks",
    metadata,
    sa.Column("sensor", sa.Text, primary_key=True),
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("rank", sa.BigInteger, nullable=False),
    sa.Column("content", sa.Text, nullable=False),  # JSON
    sa.Column("times", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)
