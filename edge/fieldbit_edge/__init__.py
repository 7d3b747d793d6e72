"""The part of Fieldbit that runs on a board. `load` is its public interface."""

# Annotations are quoted, and their imports never run: boards have no `typing`.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Detector


def load(tables: "Any", ulab: bool = True) -> "Detector":
    """Return the detector for a generated `fieldbit_tables` module.

    It runs on ulab where the firmware has it, unless `ulab` is false. Raise ValueError if the
    tables have a newer format than this code knows.
    """
    if tables.FORMAT > 2:
        raise ValueError("these tables are from a later Fieldbit; flash the board again")
    # TEST is the detector's name, such as "copula". Its modules are then copula and copula_ulab,
    # and the detector's class in each is `Test`.
    name = "fieldbit_edge.detectors." + tables.TEST
    if ulab:
        try:
            __import__("ulab")
            # With a last argument, `__import__` returns the named module and not its top package.
            return __import__(name + "_ulab", None, None, ("Test",)).Test(tables)
        except (ImportError, AttributeError, TypeError):  # no ulab, or one that lacks a function
            pass
    return __import__(name, None, None, ("Test",)).Test(tables)
