"""Checks that the code of each crate depends one way.

A crate lists its top-level modules in the comment at the top of its lib.rs, highest layer first:

    //! # Layers
    //!
    //! 1. `http`, `sentinel`: what they are for.
    //! 2. `state`: what it is for.

The check fails if
  - a file is in no layer;
  - a file uses an item of a higher layer, or one that lib.rs defines;
  - the files and subfolders of a folder use each other in a circle.

Re-exports are followed to the file that defines the item. A type's file counts as using every file with an
inherent `impl` of that type. Comments and `#[cfg(test)]` code are ignored.

Two kinds of circle are allowed, both among the plain files of one folder below src/: between mod.rs and its
files, and between the files that hold one type's methods.
"""

import argparse
import os
import sys
from pathlib import Path

from .graph import arrows, circles
from .rules import complaints, declared_layers
from .source import read_crate


def print_circles(source: Path) -> None:
    root = read_crate(source)
    found = circles((arrow.user, arrow.used) for arrow in arrows(root))
    files = {module.file for module in root.walk()}
    print(f"{source}: the largest circle has {len(found[0]) if found else 0} of {len(files)} files")
    for circle in found:
        print(f"  {len(circle)}:", *sorted(file.relative_to(source) for file in circle))


def main() -> int:
    parser = argparse.ArgumentParser(
        "scripts/check-layers", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("crates", nargs="*", type=Path, help="folders; by default, all that list layers")
    parser.add_argument(
        "--circles", action="store_true", help="only list the circles of files, allowed or not"
    )
    options = parser.parse_args()
    sources = [crate / "src" for crate in options.crates]
    for source in sources:
        if not (source / "lib.rs").is_file():
            parser.error(f"{source.parent} is not a library crate: it has no src/lib.rs")
    if not sources:
        repository = Path(os.path.relpath(Path(__file__).parents[2]))
        sources = [
            lib.parent for lib in sorted(repository.glob("*/src/lib.rs")) if declared_layers(lib.parent)
        ]
    status = 0
    for source in sources:
        if options.circles:
            print_circles(source)
        elif found := complaints(source):
            print(*found, sep="\n", file=sys.stderr)
            status = 1
        else:
            print(f"{source}: the layers point one way")
    return status


sys.exit(main())
