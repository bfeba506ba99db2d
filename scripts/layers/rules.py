"""The rules, each of which yields its complaints."""

import re
from collections.abc import Iterator
from pathlib import Path

from .graph import Arrow, arrows, circles
from .source import Module, read_crate


def declared_layers(source: Path) -> dict[str, int]:
    """The number of each top-level module's layer, counted from the top. Empty if lib.rs lists none."""
    section = re.search(r"^//! # Layers\n((?://!(?! #).*\n)*)", (source / "lib.rs").read_text(), re.MULTILINE)
    items = re.findall(r"^//! \d+\. ([^:\n]*)", section[1] if section else "", re.MULTILINE)
    return {name: number for number, item in enumerate(items, 1) for name in re.findall(r"`(\w+)`", item)}


def complaints(source: Path) -> list[str]:
    root = read_crate(source)
    found = arrows(root)
    result = list(check_order(root, found, declared_layers(source)))
    for folder in sorted({module.file.parent for module in root.walk()}):
        result += check_circles(folder, found)
    return result


def check_order(root: Module, found: list[Arrow], layers: dict[str, int]) -> Iterator[str]:
    top_names = {module.file: name for name, top in root.children.items() for module in top.walk()}
    top_names[root.file] = "lib.rs"
    for name in sorted(layers.keys() - root.children.keys()):
        yield f"{root.file}:1: `{name}` is listed under Layers, but there is no such module"
    for file, name in top_names.items():
        if name not in layers and file != root.file:
            yield f"{file}:1: is in no layer. List `{name}` under Layers in {root.file}, or move the file"
    numbers = layers | {"lib.rs": 0}
    for arrow in found:
        user, used = top_names[arrow.user], top_names[arrow.used]
        if user in numbers and used in numbers and numbers[used] < numbers[user]:
            yield f"{arrow.place}: `{arrow.reason}` makes `{user}` use `{used}`, which is above it"


def check_circles(folder: Path, found: list[Arrow]) -> Iterator[str]:
    def entry(file: Path) -> str:
        first, *rest = file.relative_to(folder).parts
        return f"{first}/" if rest else first

    inside = [arrow for arrow in found if folder in arrow.user.parents and folder in arrow.used.parents]
    edges = [(entry(arrow.user), entry(arrow.used), arrow) for arrow in inside]
    edges = [edge for edge in edges if edge[0] != edge[1] and "lib.rs" not in edge[:2]]
    bad = [circle for circle in circles(edge[:2] for edge in edges) if any("/" in name for name in circle)]

    # The files that hold one type's methods are one unit, and mod.rs may share its types with its files.
    units: dict[str, str] = {}
    if not (folder / "lib.rs").exists():
        ties = [
            pair for user, used, arrow in edges if arrow.from_impl for pair in ((user, used), (used, user))
        ]
        units = {name: "mod.rs" if "mod.rs" in tied else min(tied) for tied in circles(ties) for name in tied}
    between_units = [(units.get(user, user), units.get(used, used)) for user, used, _ in edges]
    for circle in circles(pair for pair in between_units if "mod.rs" not in pair):
        if not any(circle <= known for known in bad):
            bad.append(circle | {name for name, unit in units.items() if unit in circle})

    for circle in bad:
        lines: dict[tuple[str, str], str] = {}
        for user, used, arrow in edges:
            if user in circle and used in circle:
                lines.setdefault((user, used), f"\n  {arrow.place}: {user} uses {used} by `{arrow.reason}`")
        yield f"{folder}: a circle of {', '.join(sorted(circle))}" + "".join(sorted(lines.values()))
