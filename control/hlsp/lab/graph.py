"""Draws a lab as SVG: its nodes in a row, and beneath them a band of LSPs for each level."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise
from xml.etree import ElementTree

from hlsp.lab.configs import Configs
from hlsp.lab.layers import Layered, layered_lsps
from hlsp.lab.plan import Node, Plan
from hlsp.text import printable

_MARGIN, _GUTTER = 20, 44  # the gutter holds the levels' names
_NODE_HEIGHT, _ROW, _BAND_PADDING = 28, 24, 8
_CHARACTER = 7  # a generous width at the sizes used, since SVG cannot measure text
_PAPER, _INK, _FAINT, _WIRE = "#ffffff", "#1e293b", "#64748b", "#94a3b8"
_LEVELS = (  # a line's colour and its band's, told apart with any kind of colour vision
    ("#0369a1", "#f0f7fc"),
    ("#b45309", "#fef7ec"),
    ("#9d174d", "#fdf2f6"),
    ("#047857", "#eefaf4"),
    ("#5b21b6", "#f5f2fd"),
)


def draw(plan: Plan) -> str:
    return _Drawing(plan, layered_lsps(plan, Configs(plan).all())).svg()


def _in_a_row(plan: Plan) -> list[Node]:
    """Depth first from an outermost node, which keeps chains whole and leaves beside their stem."""
    order: dict[str, Node] = {}
    waiting = sorted(plan.nodes.values(), key=_outermost, reverse=True)
    while waiting:
        node = waiting.pop()
        if node.name not in order:
            order[node.name] = node
            peers = [plan.nodes[end.peer] for end in node.ends]
            waiting += sorted(peers, key=_outermost, reverse=True)
    return list(order.values())


def _outermost(node: Node) -> tuple[bool, bool, int]:
    return len({end.peer for end in node.ends}) > 1, node.is_router, node.number


def _runs(columns: Sequence[int]) -> list[list[int]]:
    """The stretches of a path that go one way. Each has a row, and they are joined by turns."""
    steps = [step for step in pairwise(columns) if step[0] != step[1]]
    runs = [list(run) for _, run in groupby(steps, key=lambda step: step[1] > step[0])]
    return [[run[0][0], *(far for _, far in run)] for run in runs]


class _Drawing:
    def __init__(self, plan: Plan, lsps: Sequence[Layered]) -> None:
        self._plan = plan
        self._lsps = lsps
        self._nodes = _in_a_row(plan)
        self._column = {node.name: n for n, node in enumerate(self._nodes)}
        self._node_width = max(len(node.name) for node in self._nodes) * (_CHARACTER + 1) + 20
        self._pitch = max(self._node_width + 24, min(130, 880 // len(self._nodes)))
        self._width = 2 * _MARGIN + _GUTTER + self._pitch * len(self._nodes)
        self._root = ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg")
        # Later groups are painted over earlier ones.
        self._back, self._middle, self._front = (self._add(self._root, "g") for _ in range(3))

    def svg(self) -> str:
        arcs = self._arcs()
        top = _MARGIN + max([_NODE_HEIGHT // 2, *(rise for _, _, rise in arcs)])
        paper = self._add(self._back, "rect", rx=10, fill=_PAPER)
        for left, right, rise in arcs:
            self._wire(left, right, top, rise)
        y = top + _NODE_HEIGHT
        for level, lsps in groupby(sorted(self._lsps, key=self._packing), lambda lsp: lsp.level):
            y = self._band(level, list(lsps), y) + 6
        for node in self._nodes:
            self._node(node, top, y - 6)
        height = self._legend(y) + _MARGIN - 6
        paper.attrib |= {"width": str(self._width), "height": str(height)}
        self._root.attrib |= {
            "viewBox": f"0 0 {self._width} {height}",
            "width": str(self._width),
            "font-family": "Helvetica, Arial, sans-serif",
            "font-size": "11",
            "text-anchor": "middle",
        }
        ElementTree.indent(self._root, "")
        return ElementTree.tostring(self._root, encoding="unicode") + "\n"

    def _x(self, column: int) -> int:
        return _MARGIN + _GUTTER + self._pitch * column + self._pitch // 2

    def _arcs(self) -> list[tuple[int, int, int]]:
        """Each link's two columns and its rise. The first between two neighbours is straight."""
        arcs = []
        drawn: Counter[tuple[int, int]] = Counter()
        for link in self._plan.links.values():
            left, right = sorted(self._column[end.node] for end in link.ends)
            steps = min(right - left - 1, 12) + drawn[left, right]
            arcs.append((left, right, steps and 24 + 9 * steps))
            drawn[left, right] += 1
        return arcs

    def _wire(self, left: int, right: int, y: int, rise: int) -> None:
        x0, x1, control = self._x(left), self._x(right), y - rise * 4 // 3
        shape = f"M{x0} {y}C{x0} {control} {x1} {control} {x1} {y}" if rise else f"M{x0} {y}H{x1}"
        self._add(self._middle, "path", d=shape, fill="none", stroke=_WIRE, stroke_width=2)

    def _node(self, node: Node, y: int, bottom: int) -> None:
        x = self._x(self._column[node.name])
        if node.is_router and self._lsps:
            guide = f"M{x} {y}V{bottom}"
            self._add(self._back, "path", d=guide, stroke=_WIRE, stroke_opacity=0.35)
        is_edge = any(node.name in (lsp.stops[0], lsp.stops[-1]) for lsp in self._lsps)
        fill, ink = (_INK, _PAPER) if is_edge else ("#e2e8f0" if node.is_router else _PAPER, _INK)
        self._add(
            self._front,
            "rect",
            x=x - self._node_width // 2,
            y=y - _NODE_HEIGHT // 2,
            width=self._node_width,
            height=_NODE_HEIGHT,
            rx=6 if node.is_router else _NODE_HEIGHT // 2,
            fill=fill,
            stroke=_INK if is_edge else _WIRE,
        )
        self._text(node.name, x=x, y=y + 4, fill=ink, font_size=12, font_weight="bold")

    def _packing(self, lsp: Layered) -> tuple[int, bool, bool, int, int]:
        """Forward LSPs above their inverses, and short ones first, so that chains share a row."""
        columns = [self._column[stop] for stop in lsp.stops]
        span = max(columns) - min(columns)
        return lsp.level, not lsp.carries_traffic, columns[-1] < columns[0], span, min(columns)

    def _band(self, level: int, lsps: Sequence[Layered], top: int) -> int:
        color, tint = _LEVELS[(level - 1) % len(_LEVELS)]
        taken: set[tuple[int, int]] = set()  # a row, and a gap in it or (below 0) a column
        rows = 2  # room for the level's name
        for lsp in lsps:
            runs = _runs([self._column[stop] for stop in lsp.stops])
            cells = {(n, gap) for n, run in enumerate(runs) for gap in range(min(run), max(run))}
            # Two LSPs that started or turned at one spot would look like one.
            cells |= {(n, -1 - run[0]) for n, run in enumerate(runs)}
            cells |= {(n, -1 - run[-1]) for n, run in enumerate(runs[:-1])}
            row = 0
            while not taken.isdisjoint(placed := {(row + n, gap) for n, gap in cells}):
                row += 1
            taken |= placed
            rows = max(rows, row + len(runs))
            self._lsp(lsp, runs, top + _BAND_PADDING + _ROW * row + _ROW * 2 // 3, color)
        height, width = rows * _ROW + 2 * _BAND_PADDING, self._width - 2 * _MARGIN
        self._add(self._back, "rect", x=_MARGIN, y=top, width=width, height=height, rx=8, fill=tint)
        turned = f"translate({_MARGIN + 24} {top + height // 2}) rotate(-90)"
        self._text(f"level {level}", transform=turned, fill=color, font_size=12, font_weight="bold")
        return top + height

    def _lsp(self, lsp: Layered, runs: Sequence[Sequence[int]], y: int, color: str) -> None:
        points = [[(self._x(at), y + _ROW * n) for at in run] for n, run in enumerate(runs)]
        group = self._arrow(points, color, explicit=lsp.explicit, strong=lsp.carries_traffic)
        if lsp.two_way:
            self._point(group, *points[0][0], way=-1 if runs[0][1] > runs[0][0] else 1)
        self._add(group, "title").text = printable(f"{lsp.name}: {' > '.join(lsp.stops)}")
        longest = max(points, key=lambda run: abs(run[-1][0] - run[0][0]))
        (x0, level_y), (x1, _) = longest[0], longest[-1]
        name, room = printable(lsp.name), (abs(x1 - x0) - 12) // (_CHARACTER - 1)
        shown = name if len(name) <= room else "…" + name[1 - room :]
        weight = "bold" if lsp.carries_traffic else "normal"
        self._text(shown, x=(x0 + x1) // 2, y=level_y - 7, fill=color, font_weight=weight)

    def _arrow(
        self, runs: Sequence[Sequence[tuple[int, int]]], color: str, *, explicit: bool, strong: bool
    ) -> ElementTree.Element:
        """A line that starts at a dot, has a ring wherever it is switched, and ends in a point."""
        group = self._add(self._middle, "g", fill=color, opacity=1 if strong else 0.5)
        (start_x, start_y), (end_x, end_y) = runs[0][0], runs[-1][-1]
        way = 1 if end_x > runs[-1][0][0] else -1
        shape = f"M{start_x} {start_y}"
        for run in runs[:-1]:
            shape += f"H{run[-1][0]}v{_ROW}"
        line = self._add(group, "path", d=f"{shape}H{end_x - 12 * way}", fill="none", stroke=color)
        line.set("stroke-width", "2" if strong else "1.2")
        if not explicit:
            line.set("stroke-dasharray", "6 3")
        self._point(group, end_x, end_y, way)
        self._add(group, "circle", cx=start_x, cy=start_y, r=3.5)
        for x, y in [point for run in runs for point in run[1:]][:-1]:
            self._add(group, "circle", cx=x, cy=y, r=3, fill=_PAPER, stroke=color, stroke_width=1.5)
        return group

    def _point(self, group: ElementTree.Element, x: int, y: int, way: int) -> None:
        self._add(group, "path", d=f"M{x - 4 * way} {y}l{-9 * way} -4.5v9z")

    def _legend(self, top: int) -> int:
        computed = not all(lsp.explicit for lsp in self._lsps)
        idle = not all(lsp.carries_traffic for lsp in self._lsps)
        entries = [
            ("label-switched on the way", True, True, any(len(s.stops) > 2 for s in self._lsps)),
            ("finds its own way, maybe at a higher level", False, True, computed),
            ("signalling only, or standby", True, False, idle),
        ]
        x, y = _MARGIN + 8, top + 12
        for words, explicit, strong, needed in entries:
            if needed:
                stops = (0, 20, 50) if explicit and strong else (0, 50)
                self._arrow(
                    [[(x + dx, y) for dx in stops]], _FAINT, explicit=explicit, strong=strong
                )
                self._text(words, x=x + 54, y=y + 4, fill=_FAINT, text_anchor="start")
                x += 70 + len(words) * (_CHARACTER - 1)
        self._width = max(self._width, x)
        return y + 6

    def _text(self, words: str, **attributes: object) -> None:
        self._add(self._front, "text", **attributes).text = words

    @staticmethod
    def _add(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
        named = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
        return ElementTree.SubElement(parent, tag, named)
