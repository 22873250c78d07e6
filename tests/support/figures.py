"""What a figure shows, read from its artists."""

import itertools

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.container import ErrorbarContainer


def panels(figure):
    return [panel for panel in figure.axes if panel.get_label() != "<colorbar>"]


def curves(panel):
    """By label: x, y, and the half-lengths of any error bars."""
    found = {}
    for container in panel.containers:
        bars = container.lines[2][0].get_segments() if container.has_yerr else []
        errors = [np.ptp(bar[:, 1]) / 2 for bar in bars if len(bar)]
        found[container.get_label()] = *map(np.asarray, container.lines[0].get_data()), errors
    for line in panel.lines:
        if not line.get_label().startswith("_"):
            found[line.get_label()] = *line.get_data(), []
    return found


def colour(handle):
    handle = handle.lines[0] if isinstance(handle, ErrorbarContainer) else handle
    return to_hex(handle.get_color() if hasattr(handle, "get_color") else handle.get_edgecolor())


def assert_readable(figure):
    """It shows something. No legend covers a panel, no colour repeats, and no labels collide."""
    figure.canvas.draw()
    for panel in panels(figure):
        assert panel.has_data()
        colours = [colour(handle) for handle in panel.get_legend_handles_labels()[0]]
        assert len(set(colours)) == len(colours)
        if legend := panel.get_legend():
            box = legend.get_window_extent()
            assert not any(box.overlaps(other.bbox) for other in panels(figure))
            assert box.x1 <= figure.bbox.x1 + 1
        low, high = panel.get_xlim()
        ticks = [text for text in panel.get_xticklabels(which="both") if text.get_text()]
        boxes = [t.get_window_extent() for t in ticks if low <= t.get_position()[0] <= high]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    titles = [panel.title.get_window_extent() for panel in panels(figure) if panel.get_title()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(titles, 2))
    assert all(title.y1 <= figure.bbox.y1 for title in titles)
