"""Runs the check on small crates, most of which break a rule."""

import subprocess
import tempfile
import unittest
from pathlib import Path

CHECK = Path(__file__).parents[1] / "check-layers"
LIB = "//! # Layers\n//!\n//! 1. `high`, `side`: the top, unlike `low`.\n//! 2. `low`: the bottom.\n"
LIB += "mod high; mod low; mod side;\n"
CRATE = {
    "lib.rs": LIB,
    "high/mod.rs": "mod inner; pub use inner::Top; use crate::low::Bottom;",
    "high/inner.rs": "pub struct Top; pub fn run() {}",
    "side.rs": "use crate::high::Top; pub struct Side;",
    "low/mod.rs": "pub struct Bottom;",
}
UPWARD = "makes `low` use `high`, which is above it"


def check(changes: dict[str, str], *options: str) -> tuple[int, str]:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (CRATE | changes).items():
            file = Path(folder, "src", name)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        result = subprocess.run(
            [CHECK, ".", *options], cwd=folder, check=False, capture_output=True, text=True
        )
        return result.returncode, result.stdout + result.stderr


class Rules(unittest.TestCase):
    def passes(self, changes: dict[str, str]) -> None:
        self.assertEqual(check(changes), (0, "src: the layers point one way\n"))

    def fails(self, changes: dict[str, str], *parts: str) -> None:
        status, output = check(changes)
        self.assertEqual(status, 1, output)
        for part in parts:
            self.assertIn(part, output)

    def test_an_upward_arrow_fails_however_it_is_written(self) -> None:
        for code in [
            "use crate::high::Top;",
            "use super::high::Top as Other;",
            "use crate::{high::{inner::{run,}, Top}, low::Bottom};",
            "pub use crate::high::Top;",
            "fn f() { crate::high::inner::run() }",
            "use crate::high::{self as h}; fn f(_: h::Top) {}",
            "use crate::high::*; fn f(_: Top) {}",
            "mod nested { fn f(_: super::super::high::Top) {} }",
            '#[serde(default = "crate::high::inner::run")] struct S;',
            "fn f<'a>(_: &'a str) { ('\"', crate::high::Top, '\"'); }",
            "#[cfg(test)] mod tests { fn f() {} } use crate::high::Top;",
        ]:
            with self.subTest(code):
                self.fails({"low/mod.rs": f"pub struct Bottom;\n{code}"}, "src/low/mod.rs:2: ", UPWARD)

    def test_comments_strings_and_tests_make_no_arrow(self) -> None:
        code = """/// [`crate::high::Top`]
            pub struct Bottom; /* crate::high::Top */
            const TEXT: [&str; 2] = ["a \\" crate::high::Top", r#"" crate::high::Top"#];
            #[cfg(test)] mod tests { use crate::high::Top; }"""
        self.passes({"low/mod.rs": code})

    def test_a_reexport_is_followed_to_the_definition(self) -> None:
        lib = LIB + "pub use high::Top; use low::Bottom;"
        self.fails({"lib.rs": lib, "low/mod.rs": "pub struct Bottom(crate::Top);"}, UPWARD)
        self.passes({"lib.rs": lib, "side.rs": "use crate::Bottom;"})

    def test_what_lib_defines_is_above_every_layer(self) -> None:
        self.fails({"lib.rs": LIB + "struct All;", "side.rs": "use crate::All;"}, "makes `side` use `lib.rs`")

    def test_methods_may_not_be_added_from_above(self) -> None:
        self.fails(
            {"high/inner.rs": "use super::Bottom;\nimpl<T: Into<u8>> Bottom<T> {}"}, "inner.rs:2: ", UPWARD
        )
        self.passes({"high/inner.rs": "use super::Bottom; pub struct Top; impl From<Top> for Bottom {}"})

    def test_every_file_is_in_a_layer_and_every_layer_exists(self) -> None:
        self.fails({"lib.rs": LIB + "mod extra;", "extra.rs": ""}, "src/extra.rs:1: is in no layer")
        self.fails({"lib.rs": LIB.replace("mod side;", "")}, "`side` is listed under Layers")

    def test_a_circle_within_a_layer_fails(self) -> None:
        self.fails({"high/inner.rs": "pub struct Top(crate::side::Side);"}, "a circle of high/, side.rs")

    def test_a_circle_of_files_in_a_folder_fails(self) -> None:
        files = {"low/mod.rs": "mod a; mod b; pub struct Bottom;", "low/a.rs": "pub struct A(super::b::B);"}
        self.fails(files | {"low/b.rs": "pub struct B(super::a::A);"}, "a circle of a.rs, b.rs", "b.rs:1: ")
        self.passes(files | {"low/b.rs": "pub struct B; impl super::a::A {}"})

    def test_mod_may_share_types_with_its_files_but_not_with_a_subfolder(self) -> None:
        parent, child = "mod a; pub struct Bottom(a::A);", "pub struct A(super::Bottom);"
        self.passes({"low/mod.rs": parent, "low/a.rs": child})
        self.fails({"low/mod.rs": parent, "low/a/mod.rs": child}, "src/low: a circle of a/, mod.rs")

    def test_the_largest_circle_is_counted(self) -> None:
        status, output = check({"low/mod.rs": "pub struct Bottom(crate::side::Side);"}, "--circles")
        self.assertEqual((status, output), (0, "src: the largest circle has 0 of 5 files\n"))
        _, output = check({"high/inner.rs": "pub struct Top(crate::side::Side);"}, "--circles")
        self.assertIn("the largest circle has 2 of 5 files\n  2: high/inner.rs side.rs", output)
