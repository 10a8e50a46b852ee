"""Draws the headline figures as an SVG of small bar charts."""

from html import escape

from .gateways import OURS
from .overhead import GUARD_CPU
from .quota import BILLED, COLD_WAIT, FIRST_TEXT
from .report import Report, number

PANELS = [GUARD_CPU, BILLED, COLD_WAIT, FIRST_TEXT]
PANEL_WIDTH, PANEL_HEIGHT, MARGIN = 420, 124, 20
BAR_START, BAR_WIDTH, ROW_HEIGHT = 98, 240, 26


def svg(report: Report) -> str:
    titles = [title for title in PANELS if title in report.figures]
    width, height = 2 * PANEL_WIDTH + MARGIN, (len(titles) + 1) // 2 * PANEL_HEIGHT + MARGIN
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}"',
        '  font-family="system-ui, sans-serif" font-size="13" fill="#1f2328" role="img">',
        "<title>airs-extproc beside other guards. Shorter bars are better.</title>",
        f'<rect width="{width}" height="{height}" rx="6" fill="#ffffff"/>',
    ]
    for position, title in enumerate(titles):
        row, column = divmod(position, 2)
        lines.append(
            f'<g transform="translate({MARGIN + column * PANEL_WIDTH} {MARGIN + row * PANEL_HEIGHT})">'
        )
        lines += [*_panel(title, report.figures[title]), "</g>"]
    return "\n".join([*lines, "</svg>", ""])


def _panel(title: str, values: dict[str, float]) -> list[str]:
    lines = [f'<text y="12" font-weight="600">{escape(title)}</text>']
    for row, (name, value) in enumerate(values.items(), start=1):
        top, length = row * ROW_HEIGHT, max(1.0, BAR_WIDTH * value / max(values.values()))
        colour, label = ("#0969da", "airs-extproc") if name == OURS else ("#8c959f", name)
        lines += [
            f'<text x="{BAR_START - 8}" y="{top + 14}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{BAR_START}" y="{top}" width="{length:.1f}" height="18" fill="{colour}"/>',
            f'<text x="{BAR_START + 6 + length:.1f}" y="{top + 14}">{number(value)}</text>',
        ]
    return lines
