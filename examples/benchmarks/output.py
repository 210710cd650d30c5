"""What all benchmarks write: Markdown tables, the machine's description, and result files."""

import argparse
import contextlib
import json
import math
import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the ``--output`` option."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--output", type=Path, default=Path("build/benchmarks"), help="folder for results (%(default)s)"
    )
    return parser


def positive(text: str) -> float:
    """Read an option that must be a positive number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def publish(folder: Path, name: str, text: str, results: Any, packages: Iterable[str] = ()) -> None:
    """Print a report and write ``name.md`` and ``name.json``, each with the hardware and versions."""
    hardware = _hardware()
    versions = {"Python": platform.python_version()}
    versions |= {package: _version(package) for package in ("polynewton", "numpy", "scipy", "numba", *packages)}
    listed = ", ".join(f"{package} {version}" for package, version in versions.items())
    report = f"{text}\n\nHardware: {hardware}.\n\nVersions: {listed}.\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(report)
    record = {"hardware": hardware, "versions": versions, "results": results}
    (folder / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
    print(report)


def append_record(file: Path, record: dict[str, Any]) -> None:
    """Add a line of JSON to a file, so that a run that is interrupted keeps what it has measured."""
    file.parent.mkdir(parents=True, exist_ok=True)
    is_cut_short = file.exists() and file.read_text()[-1:] not in ("", "\n")
    with file.open("a") as stream:
        stream.write(("\n" if is_cut_short else "") + json.dumps(record) + "\n")


def read_records(file: Path) -> list[dict[str, Any]]:
    """Return the records of a file, oldest first, without any that an interruption cut short."""
    records = []
    for line in file.read_text().splitlines() if file.exists() else []:
        with contextlib.suppress(json.JSONDecodeError):
            records.append(json.loads(line))
    return records


def _hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{next(models, platform.machine())}, {cores} cores, {memory:.0f} GiB, {platform.system()}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"
