"""What each sensor's bit is worth."""

from collections.abc import Mapping

import numpy as np

from fieldbit.deployment.sites import Sites
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest


def sensor_rates(
    sites: Sites, rates: Manifest | Mapping[str, tuple[float, float]]
) -> tuple[Array, Array]:
    """Each sensor's p01 and p11, from its profile's."""
    if isinstance(rates, Manifest):
        rates = {name: (built.p01, built.p11) for name, built in rates.profiles.items()}
    p01, p11 = np.array([rates[profile] for profile in sites.profiles]).T
    return p01, p11
