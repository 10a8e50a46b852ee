"""Fails if modules under src/ import each other in a circle, at the top level or within a module.

It reads the paths that begin with `crate::` or `super::`, and leaves tests and comments out.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

SOURCE = Path(__file__).resolve().parents[2] / "src"
PATH = re.compile(r"\b(crate::|(?:super::)+)((?:\w+::)*)(\w+|\{[^;]*\})")


def imports(module: Module, code: str) -> Iterator[Module]:
    code = re.sub(r"//.*", "", re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", code)[0])
    for start, middle, end in PATH.findall(code):
        base = () if start == "crate::" else module[: -start.count("super")]
        for name in re.findall(r"(?:^|[{,])\s*(\w+)", end):
            yield (*base, *middle.split("::")[:-1], name)


def main() -> None:
    files = {
        tuple(part for part in file.relative_to(SOURCE).with_suffix("").parts if part != "mod"): file
        for file in sorted(SOURCE.rglob("*.rs"))
    }
    graph: dict[str, set[str]] = defaultdict(set)
    for module, file in files.items():
        if "tests" in module:
            continue
        for target in imports(module, file.read_text()):
            # The edge joins the two siblings at which the paths part.
            for depth, (ours, theirs) in enumerate(zip(module, target, strict=False), start=1):
                if ours != theirs:
                    if target[:depth] in files:
                        graph["::".join(module[:depth])].add("::".join(target[:depth]))
                    break
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        sys.exit("an import cycle: " + " -> ".join(reversed(error.args[1])))


if __name__ == "__main__":
    main()
