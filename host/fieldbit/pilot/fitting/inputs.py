"""What a fit is given: the deployment as it stands, the user's options, and the pilot's data.

These are plain data: nothing here reads a file.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fieldbit.deployment.sites.table import Sites
from fieldbit.logs.measurements import TimedTruths
from fieldbit.logs.windows import Windows
from fieldbit_codegen.config.profile import Profile, ProfileSettings
from fieldbit_codegen.config.schema import Columns, Config
from fieldbit_codegen.model.covariates import Covariate
from fieldbit_codegen.model.field import Grid
from fieldbit_codegen.model.means import Surface
from fieldbit_codegen.model.signal import Sampling

_MIN_SLOTS_PER_DAY = 4  # fewer cannot show a daily cycle


@dataclass(frozen=True)
class FitOptions:
    """The options that fix what a fit would otherwise choose. None leaves the choice to the fit.

    `threshold` is the field's, and `test` names a detector. `alpha` is the highest false-positive
    rate allowed. `kind` is "point" or "integral", and `samples` is the number of slots in a window.
    `covariate_files` replace the earlier fit's covariates: () drops those, and None keeps them.
    """

    threshold: float | None = None
    test: str | None = None
    alpha: float | None = None
    kind: str | None = None
    samples: int | None = None
    covariate_files: tuple[Path, ...] | None = None


@dataclass(frozen=True, eq=False)
class FitInputs:
    """What a fit takes from the deployment and from the user.

    `config` may lack a model. Each of the `sites` has a profile. `coordinates` and `grid` come from
    the config, or are chosen to suit the sites if the config lacks them. `mean` is the field's mean
    from the user's file, or None if the mean is to be fitted. The `covariates` are measured at the
    `sites`.
    """

    config: Config
    sites: Sites
    coordinates: str
    grid: Grid
    mean: Surface | None
    options: FitOptions
    covariates: tuple[Covariate, ...] = ()

    @property
    def profile_names(self) -> list[str]:
        """The config's profiles, and then any that only the sites name."""
        return list(dict.fromkeys([*self.config.profile_settings, *self.sites.profiles]))

    @property
    def threshold(self) -> float | None:
        """The truth at which state 1 begins, or None if the fit is to choose it."""
        if self.options.threshold is None:
            return self.config.field_settings.threshold
        return self.options.threshold

    def profile_settings(self, profile: str) -> ProfileSettings:
        """Return what the config sets for a profile, or the defaults if the config lacks it."""
        return self.config.profile_settings.get(profile, ProfileSettings())

    def fixed_detector_settings(self, profile: str) -> dict[str, Any]:
        """Return the detector settings that the user fixed for a profile, which a fit must keep.

        These are for the parametric detectors (copula, WGPLRT and NLRT), so a `test` of "learned"
        is left out.
        """
        settings = self.profile_settings(profile)
        keys_set_by_user = settings.model_fields_set & {"max_table_bytes", "nlrt", "form"}
        fixed = {key: getattr(settings, key) for key in keys_set_by_user}
        if self.options.test not in (None, "auto", "learned"):
            fixed["test"] = self.options.test
        if self.options.alpha is not None:
            fixed["alpha"] = self.options.alpha
        return fixed


@dataclass(frozen=True)
class Slots:
    """A profile's sampling, and the number of its slots in a day.

    `per_day` is 0 if the slots do not fall at the same times on each day of a window.
    """

    sampling: Sampling
    per_day: int

    @property
    def cycle(self) -> int:
        """The number of slots in a day, or in a whole window if there is no usable daily cycle."""
        return self.per_day if self.per_day >= _MIN_SLOTS_PER_DAY else self.sampling.samples

    def bare_profile(self) -> Profile:
        """Return a profile with this sampling, and defaults for all else."""
        return Profile(**self.sampling.model_dump())


@dataclass(frozen=True, eq=False)
class PilotData:
    """A pilot's windows of readings and its truths.

    `slots` and `windows` have an entry for each profile. A row of `windows` also has its site's
    truth in that window, if the truth is known. `truths` has every known truth, even where there
    are no readings. `columns` has the logs' names for the reading and the truth, for use in labels.

    `timed` has the rows of `truths` with their values' times. Without it, no truth is a visit.
    """

    slots: dict[str, Slots]
    windows: dict[str, Windows]
    truths: Windows
    columns: Columns
    timed: TimedTruths | None = None
