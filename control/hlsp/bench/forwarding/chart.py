"""A bar chart of hops a second, as SVG."""

from collections.abc import Sequence
from html import escape

from hlsp.bench.forwarding.suite import Row

_COLORS = ("#1f5fa8", "#58a0d8", "#a9cfec")
_LEFT, _TOP, _LONGEST, _BAR, _GAP = 270, 56, 420, 14, 12


def svg(rows: Sequence[Row], caption: str) -> str:
    sizes = list(rows[0].hops_per_second)
    scale = _LONGEST / max(rate for row in rows for rate in row.hops_per_second.values())
    pitch = _BAR * len(sizes) + _GAP
    width, height = _LEFT + _LONGEST + 60, _TOP + pitch * len(rows) + 24
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
        f'width="{width}" font-family="sans-serif" font-size="12">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        _text(12, 22, "Million hops a second", 'font-size="15" font-weight="bold"'),
        _text(12, height - 10, caption, 'fill="#555"'),
    ]
    for column, (size, color) in enumerate(zip(sizes, _COLORS, strict=False)):
        x = _LEFT + 110 * column
        name = f"{size} bytes" if size.isdigit() else size.upper()
        parts += _bar(x, 32, _BAR, color), _text(x + _BAR + 5, 43, name)
        for line, row in enumerate(rows):
            y, rate = _TOP + pitch * line + _BAR * column, row.hops_per_second[size]
            parts.append(_bar(_LEFT, y, rate * scale, color))
            parts.append(_text(_LEFT + rate * scale + 5, y + 11, f"{rate / 1e6:.2f}"))
    for line, row in enumerate(rows):
        middle = _TOP + pitch * line + _BAR * len(sizes) / 2 + 4
        parts.append(_text(_LEFT - 8, middle, row.what, 'text-anchor="end"'))
    return "\n".join([*parts, "</svg>\n"])


def _bar(x: float, y: float, length: float, color: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{length:.1f}" height="{_BAR - 1}" fill="{color}"/>'


def _text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(words)}</text>'
