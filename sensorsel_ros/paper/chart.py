"""One of the paper's figures, written as a PNG and as a CSV of its data."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.files import replacing

_MARKERS = "os^vDx"
_LINE_STYLES = ("-", "--", "-.", ":")


@dataclass(frozen=True, eq=False)
class Panel:
    """Named series over one x axis."""

    x: Sequence[float] | Array
    series: Mapping[str, Sequence[float] | Array]
    name: str = ""  # of its layout, if the chart has several


@dataclass(frozen=True, eq=False)
class Chart:
    """One of the paper's figures, numbered as the paper prints them."""

    number: int
    title: str
    x_label: str
    y_label: str
    panels: Sequence[Panel]
    style: str = "lines"  # or "log" for a logarithmic y axis, or "map" for points to scale

    def write(self, folder: Path) -> list[Path]:
        """Write the PNG and the CSV, and return their paths."""
        picture, table = files_of(folder, self.number)
        with replacing(picture, "wb") as file:
            self._figure().savefig(file, format="png", dpi=130)
        with replacing(table) as file:
            writer = csv.writer(file)
            writer.writerow(["layout", self.x_label, *self.panels[0].series])
            for panel in self.panels:
                for row in zip(panel.x, *panel.series.values(), strict=True):
                    cells = ["" if np.isnan(value) else float(value) for value in row]
                    writer.writerow([panel.name, *cells])
        return [picture, table]

    def _figure(self) -> Figure:
        width = 6.4 if len(self.panels) == 1 else 11  # inches
        figure = Figure(figsize=(width, 4.4), constrained_layout=True)
        figure.suptitle(f"Figure {self.number}. {self.title}")
        all_axes = figure.subplots(1, len(self.panels), squeeze=False)[0]
        for axes, panel in zip(all_axes, self.panels, strict=True):
            self._draw_panel(axes, panel)
        return figure

    def _draw_panel(self, axes: Axes, panel: Panel) -> None:
        is_map = self.style == "map"
        for index, (name, values) in enumerate(panel.series.items()):
            axes.plot(
                panel.x,
                values,
                marker=_MARKERS[index],
                markersize=7 if is_map else 5,
                markerfacecolor="none",
                linestyle="" if is_map else _LINE_STYLES[index % len(_LINE_STYLES)],
                linewidth=1.2,
                label=name,
            )
        title = f"{panel.name} layout" if panel.name else ""
        axes.set(title=title, xlabel=self.x_label, ylabel=self.y_label)
        axes.set_yscale("log" if self.style == "log" else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if is_map:
            axes.set_aspect("equal", adjustable="datalim")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)


def files_of(folder: Path, number: int) -> tuple[Path, Path]:
    """Return the paths of a figure's PNG and CSV."""
    return folder / f"figure_{number:02}.png", folder / f"figure_{number:02}.csv"
