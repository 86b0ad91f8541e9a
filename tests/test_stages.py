"""Layers of the crate and stages of the emulator use only those that the `mod` lines list before them."""

import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"


def code(path):
    """A file without its comments and its tests."""
    return re.sub(r"//.*", "", path.read_text(encoding="utf-8").partition("\n#[cfg(test)]")[0])


def expanded(tree):
    """The paths in what follows `use`."""
    if not (group := re.search(r"((?:\w+::)+)\{([^{}]*)\}", tree)):
        return [path.split()[0] for path in tree.split(",") if path.strip()]
    inner = ",".join(group[1] + item.strip() for item in group[2].split(",") if item.strip())
    return expanded(tree[: group.start()] + inner + tree[group.end() :])


def named_by(text, module):
    """Each path that the `text` of `module` names, from the crate's root."""
    imports = [path for tree in re.findall(r"\buse ([^;]+);", text) for path in expanded(tree)]
    for path in imports + re.findall(r"\b(?:crate|super)(?:::\w+)+", text):
        first, *rest = parts = path.split("::")
        if first == "crate":
            yield tuple(rest)
        elif first in ("self", "super"):
            yield module[: len(module) - parts.count("super")] + tuple(p for p in rest if p != "super")


def upward_uses(source, root):
    """The names by which a part of the module `root` reaches a later part, or `root` itself."""
    folder = source.joinpath(*root)
    listing = code(folder / ("mod.rs" if root else "lib.rs"))
    order = re.findall(r"\bmod (\w+);", listing)
    # Where the names at the crate's root, and at this module's, come from.
    homes = {
        (path[-1],): path
        for tree in re.findall(r"pub use ([^;]+);", code(source / "lib.rs"))
        for path in (tuple(name.split("::")) for name in expanded(tree))
    }
    passed_on = {(*root, path[-1]): path for path in named_by(listing, root)} if root else {}
    for file in sorted(folder.rglob("*.rs")):
        module = tuple(part for part in file.relative_to(source).with_suffix("").parts if part != "mod")
        own = module[len(root) : len(root) + 1]
        # The last parts of a module hold the methods of its own type.
        if not own or own[0] not in order or (root and own[0] in ("advice", "made_up", "predict", "subset")):
            continue
        for path in named_by(code(file), module):
            path = homes.get(path[:1], path)
            path = passed_on.get(path, path)
            if path[: len(root)] == root and len(path) > len(root):
                used = path[len(root)]
                if order.index(used) > order.index(own[0]) if used in order else bool(root):
                    yield f"{'::'.join(module)} uses {'::'.join(path)}"


@pytest.mark.parametrize("root", [(), ("emulator",)], ids=["crate", "emulator"])
def test_each_part_uses_only_earlier_ones(root):
    assert list(upward_uses(SOURCE, root)) == []


@pytest.mark.parametrize(
    "line",
    ["use super::late::A;", "use crate::emulator::{early::B, late::{C}};", "fn f(_: crate::Emulator) {}"],
)
def test_a_use_of_a_later_stage_is_found(tmp_path, line):
    (tmp_path / "emulator").mkdir()
    (tmp_path / "lib.rs").write_text("mod emulator;\npub use emulator::{Emulator};")
    (tmp_path / "emulator" / "mod.rs").write_text("mod early;\nmod late;")
    (tmp_path / "emulator" / "early.rs").write_text(line)
    (tmp_path / "emulator" / "late.rs").write_text("use super::early::B;")
    found = set(upward_uses(tmp_path, ("emulator",)))
    assert found
    assert all(use.startswith("emulator::early uses") for use in found)
