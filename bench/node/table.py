"""Prints results as Markdown, row by row as they are measured."""


def start(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---|" + "--:|" * (len(columns) - 1))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def pair(node: float, redis: float, digits: int) -> list[str]:
    """Both figures and their ratio."""
    return [f"{node:,.{digits}f}", f"{redis:,.{digits}f}", f"{node / redis:.2f}"]
