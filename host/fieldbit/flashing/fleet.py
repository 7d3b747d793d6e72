"""`fieldbit flash` for several sensors: board after board, or a folder for each."""

import hashlib
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from fieldbit.deployment.folder import Deployment
from fieldbit.flashing.flash import (
    Flashed,
    FlashRequest,
    describe_battery_life,
    describe_recording,
    flash_sensor,
)
from fieldbit.flashing.link_setup import Prompts
from fieldbit.flashing.settings import profile_of
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.output.manifest import Manifest

_MAX_NAME_CHARACTERS = 40
_WINDOWS_DEVICE_NAME = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def flash_fleet(
    deployment: Deployment,
    manifest: Manifest | None,
    sensors: Sequence[str],
    request: FlashRequest,
    user: Prompts,
) -> list[str]:
    """Flash each of the sensors as `request` says, print a summary, and return those that are left.

    With `request.folder`, each sensor gets a folder within that one.
    """
    for sensor in sensors:
        profile_of(deployment, sensor)  # so that a mistyped id is found before the first board
    fleet = _Fleet(deployment, manifest, request, user)
    try:
        if request.folder:
            fleet.write_folders(sensors, request.folder)
        else:
            fleet.flash_boards(sensors)
    except KeyboardInterrupt:
        user.warn("stopped by Ctrl-C. A board whose flash was cut short must be flashed again.")
    finally:
        left = [sensor for sensor in sensors if sensor not in fleet.flashed]
        fleet.summarise(left)
    return left


class _Fleet:
    """One run through a fleet. `flashed` has the outcome of each sensor that is done."""

    def __init__(
        self,
        deployment: Deployment,
        manifest: Manifest | None,
        request: FlashRequest,
        user: Prompts,
    ) -> None:
        self.flashed: dict[str, Flashed] = {}
        self._deployment = deployment
        self._manifest = manifest
        self._request = replace(request, is_one_of_several=True)
        self._user = user

    def write_folders(self, sensors: Sequence[str], parent: Path) -> None:
        """Write each sensor's files to a folder of its own within `parent`."""
        names = folder_names(self._deployment.sites.ids)
        # What holds for all the sensors is printed once.
        user = replace(self._user, say=cache(self._user.say), warn=cache(self._user.warn))
        for sensor in sensors:
            self._flash(sensor, replace(self._request, folder=parent / names[sensor]), user)

    def flash_boards(self, sensors: Sequence[str]) -> None:
        """Flash a board for each sensor, until the user stops. A failure may be tried again."""
        user = self._user
        for number, sensor in enumerate(sensors, start=1):
            question = (
                f"\nPlug in the board for sensor {sensor} ({number} of {len(sensors)}), and press "
                "Enter."
            )
            while (choice := user.next_step(question)) == "go":
                try:
                    self._flash(sensor, self._request, user)
                except UserError as error:
                    user.warn(f"sensor {sensor} was not flashed. {error}")
                    question = f"Press Enter to try sensor {sensor} again."
                else:
                    user.say(f"Label this board {sensor}, and unplug it.")
                    break
            if choice == "stop":
                return

    def _flash(self, sensor: str, request: FlashRequest, user: Prompts) -> None:
        """Flash one sensor. The first of each kind gets an estimate of its battery's life."""
        described_kinds = {flashed.kind for flashed in self.flashed.values()}
        flashed = flash_sensor(self._deployment, self._manifest, sensor, request, user)
        self.flashed[sensor] = flashed
        if flashed.kind not in described_kinds:
            user.say(describe_battery_life(flashed, request, names_profile=True))

    def summarise(self, left: list[str]) -> None:
        """Tell the user which sensors are done, which need a look, and which are left."""
        say = self._user.say
        done = list(self.flashed)
        listed = f": {shlex.join(done)}" if done else ""
        say(f"\nFlashed {len(done):,} of {len(done) + len(left):,} sensors{listed}")
        if faulty := [sensor for sensor in done if self.flashed[sensor].failed_trial]:
            say(f"The driver or the link failed on these, as warned above: {shlex.join(faulty)}")
        if done and self._manifest is None:
            say(describe_recording(self._request))
        if left:
            # Without "--", an id that starts with a hyphen would be taken for an option.
            words = ["--", *left] if any(sensor.startswith("-") for sensor in left) else left
            say(f"To finish, run the command again for the sensors left: {shlex.join(words)}")


def folder_names(sensors: Sequence[str]) -> dict[str, str]:
    """Return a folder's name for each sensor, which is safe and distinct on any file system.

    A plain id is its own name. Any other keeps its letters and digits, and gains a digest: "a/b"
    gives "a_b+c14cddc0". So does an id that differs from another only in its case.
    """

    def folded(sensor: str) -> str:
        return unicodedata.normalize("NFC", sensor).casefold()

    counts = Counter(map(folded, sensors))
    names = {}
    for sensor in sensors:
        name = re.sub(r"[^\w.-]|^[.-]|\.$", "_", sensor[:_MAX_NAME_CHARACTERS])
        # Windows takes "nul" for a device, and "nul.1" too.
        if _WINDOWS_DEVICE_NAME.fullmatch(name.partition(".")[0]):
            name = f"_{name}"
        if name != sensor or counts[folded(sensor)] > 1:
            name += "+" + hashlib.sha256(sensor.encode()).hexdigest()[:8]
        names[sensor] = name
    return names
