"""The cases of the atlas, by module."""

from types import ModuleType

from examples.benchmarks.atlas import classification, decisions, extensions, images, regression, signals, spellings
from examples.benchmarks.atlas.case import Builder


def _cases_in(*files: ModuleType) -> dict[str, Builder]:
    return {name: value for file in files for name, value in vars(file).items() if hasattr(value, "is_case")}


MODULES = {
    "learning": _cases_in(regression, classification),
    "signals": _cases_in(signals, images),
    "decisions": _cases_in(decisions),
    "spellings": _cases_in(spellings),
    "extensions": _cases_in(extensions),
}
CASES = {name: build for cases in MODULES.values() for name, build in cases.items()}
MODULE_OF = {name: module for module, cases in MODULES.items() for name in cases}
