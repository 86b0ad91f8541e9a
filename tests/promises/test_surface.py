"""Every name, argument and flag of a release remains. Additions are allowed if they break no call."""

import pytest

from promises import surface


def split(words):
    """The parameters that can be given by position, by name, and through stars."""
    star = next((k for k, word in enumerate(words) if word.startswith("*")), len(words))
    slash = words.index("/") if "/" in words else 0
    plain = [word for word in words if word[0] not in "*/"]
    by_position = [word for word in words[:star] if word != "/"]
    stars = {word.count("*") for word in words if word.startswith("*") and word != "*"}
    return by_position, plain[slash:], stars


def keeps_calls(old, new):
    (old_places, old_names, old_stars), (places, names, stars) = split(old), split(new)

    def same(before, now):
        return now == before or now.startswith(f"{before}=")

    known = {word.partition("=")[0] for word in old}
    return (
        len(places) >= len(old_places)
        and all(map(same, old_places, places))
        and all(any(same(before, now) for now in names) for before in old_names)
        and old_stars <= stars
        and (1 not in old_stars or len(places) == len(old_places))
        and all("=" in word or word in known for word in places + names)
    )


def holds(aspect, old, new):
    match aspect:
        case "parameters":
            return new is not None and keeps_calls(old, new)
        case "attributes" | "bases" | "exports" | "fields":
            return set(old) <= set(new or ())
        case "choices":
            return new is None or set(old) <= set(new)
        case "required":
            return set(new) <= set(old)
        case "hashable" | "repeats":
            return new or not old
        case "nargs":
            return new == old or (old, new) in [(None, "?"), ("+", "*")]
    return new == old


def broken(old, new):
    for path, entry in old.items():
        if path not in new:
            yield f"{path} is gone"
            continue
        for aspect, before in entry.items():
            if not holds(aspect, before, now := new[path].get(aspect)):
                yield f"{path}: {aspect} changed from {before} to {now}"
        if "choices" in new[path] and "choices" not in entry:
            yield f"{path} now takes only {new[path]['choices']}"


@pytest.mark.parametrize("release", surface.RELEASES)
def test_the_surface_remains(release):
    faults = list(broken(surface.recorded(release), surface.describe()))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a=0, b=1, d=3, *, e=4, c=2: None, True),
        (lambda a, b=1, c=2, **more: None, True),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1, *, c=20: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_only_changes_that_break_a_call_are_faults(new, kept):
    assert keeps_calls(["a", "b=1", "*", "c=2"], surface.parameters(new)) == kept
