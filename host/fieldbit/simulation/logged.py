"""`fieldbit simulate` with files: virtual boards read the logs, and decide or record."""

from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.simulation.fleet import Fleet, FleetOptions
from fieldbit.simulation.playback import Playback, count_readings, share_wrong
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.output.manifest import Manifest


class LoggedFleet(Fleet):
    """A fleet that reads logs. It runs the build in `manifest`, or records if that is None.

    `playback` has the logs, cut into windows.
    """

    def __init__(
        self,
        deployment: Deployment,
        manifest: Manifest | None,
        url: str,
        options: FleetOptions,
        playback: Playback,
    ) -> None:
        flashed_tables = SensorTables(deployment, manifest).of_sensor if manifest else None
        super().__init__(deployment, url, options, flashed_tables)
        self.playback = playback

    def run(self, windows: list[int], report: ReportProgress) -> dict[str, Any]:
        """Run the boards through the windows, and return the figures of `simulate --json`."""
        results = self.playback.run(self, windows, report, "Running boards")
        figures: dict[str, Any] = {"windows": windows, "sensors": len(results)}
        config = self.deployment.config
        if config.has_model:
            radio_use = self.forward_uplinks(results)
            delivery = self.delivery(windows, results)
            truths = self.playback.truths(windows)
            figures |= delivery.counts(list(results)) | radio_use
            figures["wrong_bits"] = share_wrong(delivery.queued, truths, config.field.threshold)
        else:
            figures |= count_readings(self, windows, results)
        return figures | self.fault_counts(results)
