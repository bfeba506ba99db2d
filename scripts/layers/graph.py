"""Which file uses which, and the circles among them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .source import Module

Node = TypeVar("Node", bound=Hashable)
MAX_REEXPORTS = 16


@dataclass(frozen=True)
class Arrow:
    user: Path
    used: Path
    # Where it is written, and what is written there.
    place: str
    reason: str
    # Whoever has a type can call its methods, so the type's file uses every file that adds some.
    from_impl: bool = False


def resolve(module: Module, path: tuple[str, ...], steps: int = 0) -> Module | Path | None:
    """The module that `path` names, or the file that defines its item. None if it is not of this crate."""
    for index, name in enumerate(path):
        is_last = index == len(path) - 1
        found = look_up(module, name, is_last, steps)
        if found is None and index > 0 and name not in module.imports:
            # A macro defines it.
            return module.file
        if not isinstance(found, Module):
            return found
        module = found
    return module


def look_up(module: Module, name: str, is_last: bool, steps: int) -> Module | Path | None:
    if steps > MAX_REEXPORTS:
        return None
    if name == "crate":
        return look_up(module.parent, name, is_last, steps) if module.parent else module
    if name in ("self", "super"):
        return module if name == "self" else module.parent
    # A function may have the name of a module.
    if name in module.children and not (is_last and (name in module.defined or name in module.imports)):
        return module.children[name]
    if name in module.defined and (is_last or name not in module.imports):
        return module.file
    if name in module.imports:
        path = module.imports[name]
        # `use name;` exports a macro.
        return module.file if path == (name,) else resolve(module, path, steps + 1)
    for glob in module.globs:
        source = resolve(module, glob, steps + 1) if glob[0] != name else None
        if isinstance(source, Module) and (
            found := look_up(source, name, is_last, steps + MAX_REEXPORTS // 4)
        ):
            return found
    return None


def arrows(root: Module) -> list[Arrow]:
    """One arrow for each pair of files, from the first line that makes it."""
    found: dict[tuple[Path, Path, bool], Arrow] = {}
    for module in root.walk():
        below = {child.file for child in module.walk()}
        named = [(mention, resolve(module, mention.path)) for mention in module.mentions]
        # To pass on an item from one's own folder is not to use it.
        passed = [(mention, resolve(module, mention.path)) for mention in module.reexports]
        for mention, file in named + [pair for pair in passed if pair[1] not in below]:
            if isinstance(file, Path) and file != module.file:
                arrow = Arrow(module.file, file, f"{module.file}:{mention.line}", "::".join(mention.path))
                found.setdefault((module.file, file, False), arrow)
        for mention in module.extended:
            file = resolve(module, mention.path)
            if isinstance(file, Path) and file != module.file:
                reason = f"impl {'::'.join(mention.path)}"
                arrow = Arrow(file, module.file, f"{module.file}:{mention.line}", reason, from_impl=True)
                found.setdefault((file, module.file, True), arrow)
    return list(found.values())


def circles(edges: Iterable[tuple[Node, Node]]) -> list[set[Node]]:
    """The sets of two or more nodes in which each can reach every other, largest first."""
    next_nodes: dict[Node, set[Node]] = defaultdict(set)
    for start, end in edges:
        next_nodes[start].add(end)
    reached: dict[Node, set[Node]] = {}
    for start in list(next_nodes):
        seen, pending = {start}, [start]
        while pending:
            new = next_nodes[pending.pop()] - seen
            seen |= new
            pending += new
        reached[start] = seen
    found: list[set[Node]] = []
    for start, seen in reached.items():
        circle = {node for node in seen if start in reached.get(node, ())}
        if len(circle) > 1 and circle not in found:
            found.append(circle)
    return sorted(found, key=len, reverse=True)
