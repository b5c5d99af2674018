"""Finding text that overlaps other text or leaves the figure, as the renderer really draws it."""

from itertools import combinations

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.transforms import Affine2D

SLACK = 0.4  # points by which boxes may touch: letters do not fill their boxes' corners


class Recorder(RendererAgg):
    """Keeps the corners of each line of text, which may be turned."""

    def __init__(self, figure):
        super().__init__(*figure.bbox.size, figure.dpi)
        self.lines = []

    def draw_text(self, gc, x, y, s, prop, angle, ismath=False, mtext=None):
        width, height, descent = self.get_text_width_height_descent(s, prop, ismath)
        slack = self.points_to_pixels(SLACK)
        left, right, low, high = slack, width - slack, slack - descent, height - descent - slack
        corners = [(left, low), (right, low), (right, high), (left, high)]
        if s.strip():
            placed = Affine2D().rotate_deg(angle).translate(x, self.height - y)
            self.lines.append((s, placed.transform(corners)))


def overlap(one, other):
    """Two rectangles are apart if their shadows are, along any of their sides."""
    sides = np.concatenate([np.diff(box[:3], axis=0) for box in (one, other)])
    a, b = one @ sides.T, other @ sides.T
    return bool(np.all((a.max(axis=0) > b.min(axis=0)) & (b.max(axis=0) > a.min(axis=0))))


def faults(figure):
    FigureCanvasAgg(figure)
    recorder = Recorder(figure)
    figure.draw(recorder)
    lines = recorder.lines
    found = [
        f"cut off: {text!r}"
        for text, box in lines
        if (box < 0).any() or (box > figure.bbox.size).any()
    ]
    low, high = (np.array([end(box, axis=0) for _, box in lines]) for end in (np.min, np.max))
    near = (low[:, None] < high).all(axis=2) & (low < high[:, None]).all(axis=2)
    return found + [
        f"overlap: {lines[a][0]!r} and {lines[b][0]!r}"
        for a, b in combinations(range(len(lines)), 2)
        if near[a, b] and overlap(lines[a][1], lines[b][1])
    ]
