"""Reads a crate's modules, and the paths that each one names. Code under `#[cfg(test)]` is left out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

TOKEN = re.compile(
    r"""(?P<skip> \s+ | //[^\n]* | /\*.*?\*/ )
      | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)
      | "(?P<quoted>(?:crate|super)(?:::\w+)+)"
      | [bc]?"(?:\\.|[^"\\])*"
      | b?'(?:\\.[^']*|[^'\\])'
      | '?\w+ | :: | -> | \.\. | .""",
    re.VERBOSE | re.DOTALL,
)
DEFINING = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}
CFG_TEST = ["#", "[", "cfg", "(", "test", ")", "]"]


@dataclass(frozen=True)
class Mention:
    path: tuple[str, ...]
    line: int


@dataclass(eq=False)
class Module:
    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    imports: dict[str, tuple[str, ...]] = field(default_factory=dict)
    globs: list[tuple[str, ...]] = field(default_factory=list)
    mentions: list[Mention] = field(default_factory=list)
    reexports: list[Mention] = field(default_factory=list)
    # The types of the `impl` blocks that name no trait.
    extended: list[Mention] = field(default_factory=list)

    def walk(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.walk()


def read_crate(source: Path) -> Module:
    root = Module(source / "lib.rs", None)
    Reader(root.file).read_module(root, source)
    return root


class Reader:
    def __init__(self, file: Path) -> None:
        self.words: list[str] = []
        self.lines: list[int] = []
        self.at = 0
        line = 1
        for match in TOKEN.finditer(file.read_text()):
            if not match["skip"]:
                # serde's attributes name functions in strings.
                words = re.split("(::)", match["quoted"]) if match["quoted"] else [match[0]]
                self.words += words
                self.lines += [line] * len(words)
            line += match[0].count("\n")

    def peek(self, ahead: int = 0) -> str:
        return self.words[self.at + ahead] if 0 <= self.at + ahead < len(self.words) else ""

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def read_module(self, module: Module, folder: Path) -> None:
        """Reads up to the end of the file, or past the brace that closes an inline module."""
        depth = 0
        while (word := self.peek()) and depth >= 0:
            if self.words[self.at : self.at + len(CFG_TEST)] == CFG_TEST:
                self.skip_item()
            elif word == "mod":
                self.read_child(module, folder)
            elif word == "use" and self.peek(1) != "<":
                found = module.reexports if self.peek(-1) in ("pub", ")") else module.mentions
                self.take()
                self.read_use_tree(module, (), found)
            elif word == "impl" and self.peek(-1) in ("", "{", "}", ";", "]"):
                self.note_impl(module)
            elif word in DEFINING and self.peek(1).isidentifier() and self.peek(1) not in DEFINING:
                if depth == 0:
                    module.defined.add(self.peek(1))
                self.at += 2
            elif word.isidentifier() and self.peek(-1) not in (".", "::") and self.peek(1) != ":":
                module.mentions.append(self.read_path())
            else:
                depth += {"{": 1, "}": -1}.get(self.take(), 0)

    def skip_item(self) -> None:
        """Passes over an attribute and the item, field or statement that it is on."""
        self.at += len(CFG_TEST)
        depth, is_item = 0, False
        while (word := self.peek()) and not (depth == 0 and word in (")", "]", "}")):
            is_item = is_item or word in DEFINING or word == "impl"
            depth += {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}.get(self.take(), 0)
            if depth == 0 and (word in (";", "}") or (word == "," and not is_item)):
                return

    def read_child(self, module: Module, folder: Path) -> None:
        _, name, opening = self.take(), self.take(), self.take()
        file = module.file
        if opening == ";":
            file = folder / f"{name}.rs" if (folder / f"{name}.rs").exists() else folder / name / "mod.rs"
        child = module.children[name] = Module(file, module)
        (Reader(file) if opening == ";" else self).read_module(child, folder / name)

    def read_path(self) -> Mention:
        line, path = self.lines[self.at], [self.take()]
        while self.peek() == "::" and self.peek(1).isidentifier():
            path.append(self.peek(1))
            self.at += 2
        return Mention(tuple(path), line)

    def read_use_tree(self, module: Module, prefix: tuple[str, ...], found: list[Mention]) -> None:
        if self.peek() == "::":
            self.take()
        if self.peek() == "*":
            self.take()
            module.globs.append(prefix)
        elif self.peek() == "{":
            self.take()
            while self.peek() not in ("}", ""):
                self.read_use_tree(module, prefix, found)
                if self.peek() == ",":
                    self.take()
            self.take()
        else:
            mention = self.read_path()
            path = prefix + mention.path
            if self.peek() == "::":
                self.read_use_tree(module, path, found)
                return
            name = path[-2] if path[-1] == "self" else path[-1]
            if self.peek() == "as":
                _, name = self.take(), self.take()
            module.imports[name] = path
            found.append(Mention(path, mention.line))

    def note_impl(self, module: Module) -> None:
        """Notes the type of an inherent `impl`, and leaves its header to be read like other code."""
        self.take()
        start = self.at
        depth = 0
        while depth > 0 or self.peek() == "<":
            depth += {"<": 1, ">": -1}.get(self.take(), 0)
        extended = self.read_path()
        while self.peek() not in ("for", "where", "{", ""):
            self.take()
        if self.peek() != "for":
            module.extended.append(extended)
        self.at = start
