"""Draws each workload's shares of twemproxy's CPU time as bars."""

from html import escape

COLOURS = {"Slotway": "#1f6feb", "HAProxy": "#b6bec8"}
WIDTH, LABEL_WIDTH, PLOT_WIDTH, TOP, BAR_HEIGHT, ROW_HEIGHT = 720, 190, 470, 64, 13, 40


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(words)}</text>'


def draw(shares: dict[str, dict[str, float]]) -> str:
    scale = PLOT_WIDTH / max(1, *(share for row in shares.values() for share in row.values()))
    bottom = TOP + ROW_HEIGHT * len(shares)
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 20}" width="{WIDTH}"'
            ' font-family="sans-serif" font-size="12" fill="#1f2328">'
        ),
        '<rect width="100%" height="100%" fill="#fff"/>',
        text(
            12, 22, "CPU time for each request, as a share of twemproxy's (less is better)", 'font-size="15"'
        ),
        f'<path d="M{LABEL_WIDTH + scale:.0f} {TOP - 8}V{bottom - 6}" stroke="#59636e" stroke-dasharray="3"/>',
        text(LABEL_WIDTH + scale, bottom + 8, "twemproxy", 'text-anchor="middle"'),
    ]
    for number, (name, colour) in enumerate(COLOURS.items()):
        x = LABEL_WIDTH + 90 * number
        parts += [f'<rect x="{x}" y="36" width="12" height="12" fill="{colour}"/>', text(x + 17, 46, name)]
    for number, (title, row) in enumerate(shares.items()):
        y = TOP + ROW_HEIGHT * number
        parts.append(text(LABEL_WIDTH - 10, y + BAR_HEIGHT + 4, title, 'text-anchor="end"'))
        for name, share in row.items():
            size = f'width="{share * scale:.0f}" height="{BAR_HEIGHT}"'
            parts.append(f'<rect x="{LABEL_WIDTH}" y="{y}" {size} fill="{COLOURS[name]}"/>')
            parts.append(text(LABEL_WIDTH + share * scale + 5, y + BAR_HEIGHT - 2, f"{share:.2f}"))
            y += BAR_HEIGHT + 1
    return "\n".join([*parts, "</svg>\n"])
