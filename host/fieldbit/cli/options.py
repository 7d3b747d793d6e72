"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The deployment's folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
References = Annotated[
    list[str] | None,
    typer.Option(
        "--reference", metavar="ID", help="Fuse this sensor's truth with the bits. May be repeated."
    ),
]
Visits = Annotated[
    list[Path] | None,
    typer.Option(
        "--visits",
        metavar="FILE",
        help="Spot readings of the truth, in the columns sensor, time and value. May be repeated.",
    ),
]
Db = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="FIELDBIT_DB",
        help="sqlite:///FILE or postgresql://...; by default DIR/decisions.db.",
    ),
]
Ca = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="For https: the certificate of the service's CA."),
]

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Logs: text, xlsx or Parquet, also in gzip, zip or folders."
    ),
]
Value = Annotated[
    str,
    typer.Option(
        metavar="COLUMN", help="The column that the boards would read, by name or number."
    ),
]
Since = Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day to use.")]
FirstWindow = Annotated[
    str | None, typer.Option("--from", metavar="WHEN", help="A date, or a window's number.")
]
Until = Annotated[
    str | None, typer.Option("--to", metavar="DATE", help="The first day not to use.")
]


def _lorawan(help: str, *names: str, **limits: Any) -> Any:
    """Declare an option that `--help` lists under LoRaWAN."""
    return typer.Option(*names, help=help, rich_help_panel="With --link lorawan", **limits)


Link = Annotated[Literal["wifi", "lorawan"], typer.Option(help="How the boards send their bits.")]
Region = Annotated[str | None, _lorawan("Like EU868, US915, AU915 or AS923.", metavar="NAME")]
SpreadingFactor = Annotated[
    int | None, _lorawan("Higher reaches further, and takes more airtime.", min=7, max=12)
]
Airtime = Annotated[float, _lorawan("Seconds on the air a day, at most.", min=1, max=864)]
Downlinks = Annotated[int, _lorawan("Downlinks a day, at most.", min=3, max=1000)]
SubBand = Annotated[int | None, _lorawan("In US915 and AU915; by default 2.", min=1, max=8)]
TxPin = Annotated[int, _lorawan("The board's pin that goes to the modem's RX.", min=0, max=99)]
RxPin = Annotated[int, _lorawan("The board's pin that goes to the modem's TX.", min=0, max=99)]
ResetPin = Annotated[int | None, _lorawan("The one that goes to its reset.", min=0, max=99)]
ModemDevice = Annotated[str, _lorawan("Its serial device, on the Unix port.", metavar="PATH")]
DevEui = Annotated[
    str | None, _lorawan("By default that in sensors.csv, or the modem's own.", metavar="HEX")
]
JoinEui = Annotated[str | None, _lorawan("By default all zeros.", metavar="HEX")]
AppKey = Annotated[
    str | None, _lorawan("By default a new one, kept.", metavar="HEX", envvar="FIELDBIT_APP_KEY")
]
