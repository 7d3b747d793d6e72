"""Fieldbit's Python API. Only the names in `__all__` are public; submodules may change."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fieldbit.fusion import Estimate, SBlue
    from fieldbit_codegen.model.field import FieldModel
    from fieldbit_codegen.model.kernels import Kernel
    from fieldbit_codegen.model.means import Plane

__all__ = ["Estimate", "FieldModel", "Kernel", "Plane", "SBlue"]

# Imported on first use, so that `fieldbit --help` does not wait for scipy.
_HOMES = {
    "Estimate": "fieldbit.fusion",
    "SBlue": "fieldbit.fusion",
    "FieldModel": "fieldbit_codegen.model.field",
    "Plane": "fieldbit_codegen.model.means",
    "Kernel": "fieldbit_codegen.model.kernels",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
