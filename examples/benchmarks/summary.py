"""Turn the results of the race, the atlas and the public sets into Markdown tables, and plot the ratios.

python -m examples.benchmarks.summary
python -m examples.benchmarks.summary --plot docs/benchmarks.png

The latest run of each case is taken, except that a run without peers does not replace one with them.
"""

import io
import json
import math
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from examples.benchmarks import output
from examples.benchmarks.atlas import report as atlas_report
from examples.benchmarks.atlas.catalogue import CASES
from examples.benchmarks.atlas.standings import Standings
from examples.benchmarks.peers import OURS
from examples.benchmarks.public import standings as public

_AHEAD, _BEHIND = "#0072b2", "#d55e00"  # Equally strong, and distinct to the colour-blind.
_COLOURS = 32  # A palette of this size keeps the picture under 60 kB.


class Dot(NamedTuple):
    """A case's ratio, and whether one side of it is the cap in place of a time."""

    name: str
    ratio: float
    is_capped: bool = False


def main() -> None:
    """Print the tables, write them to summary.md, and draw the plot if it is asked for."""
    parser = output.argument_parser(__doc__)
    parser.add_argument("--plot", type=Path, nargs="?", const=Path("docs/benchmarks.png"), help="where (%(const)s)")
    parser.add_argument("--seed", type=int, default=0, help="the atlas's runs with this seed (%(default)s)")
    parser.add_argument("--scale", type=output.positive, default=1.0, help="and with this scale (%(default)s)")
    options = parser.parse_args()
    folder, parts, dots = options.output, [], {}

    if (folder / "race.json").exists():
        parts += ["## The race", (folder / "race.md").read_text().strip()]
        instances = json.loads((folder / "race.json").read_text())["results"]["instances"]
        dots["race"] = [Dot(name, each["ratio"]) for name, each in instances.items() if each["ratio"]]
    if atlas := _latest_atlas(folder, options.seed, options.scale):
        parts += ["## The atlas", atlas_report.modules_table(atlas)]
        for module, group in atlas_report.by_module(atlas).items():
            parts += [f"### {module.capitalize()}", atlas_report.cases_table(group)]
            dots[module] = [
                Dot(each.case, each.ratio(), not (each.seconds(OURS) and each.fastest_peer()))
                for each in group
                if each.ratio()
            ]
    problems = map(public.Standings.from_record, output.read_records(folder / public.RECORDS))
    if latest := {(each.test_set, each.problem): each for each in problems}:
        parts += ["## Public test sets", public.sets_table(list(latest.values()))]
    if not parts:
        parser.error(f"{folder} holds no race, no public set, and no atlas with this seed and scale")

    text = "\n\n".join(parts)
    (folder / "summary.md").write_text(text + "\n")
    print(text)
    if options.plot:
        if not any(dots.values()):
            parser.error("there is no ratio to plot: run the race or the atlas with peers")
        plot({module: group for module, group in dots.items() if group}, options.plot)


def _latest_atlas(folder: Path, seed: int, scale: float) -> list[Standings]:
    latest: dict[str, Standings] = {}
    for each in map(Standings.from_record, output.read_records(folder / atlas_report.RECORDS)):
        would_lose_peers = not each.peers and each.case in latest and latest[each.case].peers
        if (each.seed, each.scale) == (seed, scale) and not would_lose_peers:
            latest[each.case] = each
    return [latest[name] for name in CASES if name in latest]


def plot(groups: dict[str, list[Dot]], path: Path) -> None:
    """Draw every ratio on a logarithmic axis that is symmetric about 1, one row a case."""
    from matplotlib.figure import Figure
    from PIL import Image

    rows = sum(len(group) + 1 for group in groups.values())
    figure = Figure(figsize=(8, 1.2 + 0.14 * rows), layout="constrained")
    axes, row, labels = figure.subplots(), 0, {}
    for module, group in groups.items():
        title = f"{module}: geometric mean {geometric_mean(dot.ratio for dot in group):.3g}"
        axes.axhspan(row - 0.5, row + 0.5, color="0.92", linewidth=0, zorder=2)
        axes.text(0.01, row, title, transform=axes.get_yaxis_transform(), va="center", size=8, weight="bold")
        for dot in sorted(group, key=lambda dot: -dot.ratio):
            row += 1
            labels[row], colour = dot.name, _AHEAD if dot.ratio > 1 else _BEHIND
            axes.plot([1, dot.ratio], [row, row], color=colour, linewidth=1)
            axes.plot(dot.ratio, row, "o", color=colour, markersize=5, mfc="white" if dot.is_capped else colour)
        row += 1
    dots = [dot for group in groups.values() for dot in group]
    reach = 1.5 * max(10, *(max(dot.ratio, 1 / dot.ratio) for dot in dots))
    decades = int(math.log10(reach))
    ticks = [10.0**power for power in range(-decades, decades + 1)]
    note = "\n(hollow: a side without a time is charged the cap)" if any(dot.is_capped for dot in dots) else ""
    axes.set(xscale="log", xlim=(1 / reach, reach), ylim=(rows - 0.3, -0.5))
    axes.set_xlabel(f"the fastest peer's time over polynewton's{note}", size=9)
    axes.set_title("polynewton is slower", loc="left", color=_BEHIND, size=9)
    axes.set_title("polynewton is faster", loc="right", color=_AHEAD, size=9)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_yticks(list(labels), list(labels.values()))
    axes.tick_params(labelsize=8, labeltop=True, left=False)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.grid(color="0.92")
    picture = io.BytesIO()
    figure.savefig(picture, dpi=100)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(picture).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    main()
