"""Ways to damage the sections of a model file, for `fuzz_loader.py`."""

import json
import random
import struct
from functools import partial

import msgpack
import numpy as np

GONE = object()
FLOATS = [0.0, -1.0, 1e300, 1e-300, float("nan"), float("inf")]
# The variants of the stored enums, and the classes. Each may stand in for the others of its group.
WORDS = [
    ["input", "space", "time"],
    ["constant", "linear", "given"],
    ["auto", "exact", "kronecker", "fsa"],
    ["gaussian", "matern32", "matern52", {"power_exponential": -1.0}],
    ["nn", "alc", "mspe", {"alcray": 2}],
    ["single", "auto", {"labels": [7]}],
    ["Emulator", "GP", "KnnSvdGP", "LaSvdGP", "LocalGP", "MultiOutputGP", "SvdGP"],
    ["Series", "DataFrame", "DataArray", "Dataset"],
    ["lengthscale", "nugget", "alpha", "beta", "gamma", "scale"],
]


def is_matrix(value):
    return (
        isinstance(value, list)
        and [*map(type, value)] == [int, int, list]
        and all(isinstance(piece, bytes) for piece in value[2])
    )


def resized(matrix, rows, columns):
    """A matrix that is sound in itself, of another shape."""
    rows, columns, data = min(max(rows, 0), 5000), min(max(columns, 0), 500), b"".join(matrix[2])
    return [rows, columns, [np.resize(np.frombuffer(data, "<f8", len(data) // 8), (rows, columns)).tobytes()]]


def hostile(value):
    """What to put in the place of `value`."""
    words = [word for group in WORDS if value in group for word in group if word != value]
    if isinstance(value, bool):
        return [not value, None]
    if isinstance(value, int):
        return [0, min(value + 1, 2**64 - 1), value - 1, 10**6, 2**32 - 1, 2**40, 2**64 - 1, None]
    if isinstance(value, float):
        return [*FLOATS, GONE]
    if isinstance(value, bytes):
        fills = [struct.pack("<d", fill) * (len(value) // 8) for fill in (0.0, float("nan"), 1e300)]
        return [b"", value[:-8], value * 2, *fills]
    if isinstance(value, list):
        others = [[], value[:-1], value * 2, None]
        if is_matrix(value):
            rows, columns, pieces = value
            others += [[2**32 - 1, 0, []], [0, 2**32 - 1, []], [0, 0, []], [columns, rows, pieces]]
            others += [[2**24, 0, []], [0, columns, []], resized(value, rows - 1, columns)]
            others += [resized(value, rows + 1, columns), resized(value, rows, columns + 1)]
        return others
    return [{}, None, 7, "os.system", GONE, *words]


def places(value, path=()):
    """The path and value of every field. Of a long list, the ends stand for all."""
    yield path, value
    if isinstance(value, list):
        keys = range(len(value)) if len(value) < 6 else [0, len(value) - 1]
    else:
        keys = value if isinstance(value, dict) else ()
    for key in keys:
        yield from places(value[key], (*path, key))


def replaced(tree, path, value):
    """A copy that shares all that it does not change."""
    if not path:
        return value
    changed = tree.copy()
    changed[path[0]] = replaced(tree[path[0]], path[1:], value)
    if changed[path[0]] is GONE:
        del changed[path[0]]
    return changed


def recounted(tree, old, new):
    """With every count, length and side of `old` made `new`, so that the parts still agree."""
    if is_matrix(tree):
        return resized(tree, *(new if side == old else side for side in tree[:2])) if old in tree else tree
    if isinstance(tree, list):
        items = (tree * new)[:new] if len(tree) == old else tree
        return [recounted(item, old, new) for item in items]
    if isinstance(tree, dict):
        return {key: item if key == "section" else recounted(item, old, new) for key, item in tree.items()}
    return new if type(tree) is int and tree == old else tree


def scrambled(section, rng):
    changed = bytearray(section)
    for _ in range(rng.choice([1, 1, 3, 10]) if changed else 0):
        changed[rng.randrange(len(changed))] = rng.randrange(256)
    return bytes(changed)


def shown(value):
    return "removed" if value is GONE else f"= {value!r:.40}"


class Original:
    """The sections of a sound file. A case is a description, and a function that gives damaged sections."""

    def __init__(self, sections):
        header = json.loads(sections[0])
        self.sections, self.core = sections, header["state"]["tuple"][1]["section"]
        self.trees = [header, *sections[1:]]
        self.trees[self.core] = msgpack.unpackb(sections[self.core])

    def packed(self, index, tree):
        if tree is self.trees[index]:
            return self.sections[index]
        if tree is GONE:
            return b""
        if index == 0:
            return json.dumps(tree).encode()
        return msgpack.packb(tree) if index == self.core else tree

    def with_section(self, index, section):
        return replaced(self.sections, [index], section)

    def with_field(self, index, path, value):
        return self.with_section(index, self.packed(index, replaced(self.trees[index], path, value)))

    def with_noise(self, index, seed):
        return self.with_section(index, scrambled(self.sections[index], random.Random(seed)))

    def cases(self, seed):
        """Each hostile value in each field, and some random bytes in each section."""
        for index, tree in enumerate(self.trees):
            for path, value in places(tree):
                for other in hostile(value):
                    yield (
                        f"section {index} {path} {shown(other)}",
                        partial(self.with_field, index, path, other),
                    )
            for k in range(seed, seed + min(200, len(self.sections[index]))):
                yield f"section {index} scrambled with seed {k}", partial(self.with_noise, index, k)

    def stacked(self, seed):
        """The case of a seed: several random changes, mostly close together, where they may agree."""
        rng, trees, steps, near = random.Random(seed), list(self.trees), [], ()
        for _ in range(rng.choice([1, 2, 2, 3, 5])):
            index = rng.choice([0, rng.randrange(len(trees)), *[self.core] * 6])
            every = list(places(trees[index]))
            close = [place for place in every if place[0][: len(near)] == near]
            path, value = rng.choice((close if rng.random() < 0.7 else every)[1:] or every)
            if (style := rng.random()) < 0.4:
                # The checks leave most numbers alone, so these changes reach the model.
                numbers = [place for place in every if isinstance(place[1], float | bytes)]
                path, value = rng.choice(numbers or [(path, value)])
            if style > 0.8:
                path, (old, new) = path[: rng.randrange(len(path) + 1)], _counts(value, rng)
                trees[index] = replaced(trees[index], path, recounted(dict(every)[path], old, new))
                steps.append(f"section {index} {path} with {new} for each {old}")
            elif path or isinstance(value, bytes):
                other = _random_value(value, every, rng)
                trees[index] = replaced(trees[index], path, other)
                steps.append(f"section {index} {path} {shown(other)}")
            near = path[: rng.randrange(len(path) + 1)]

        def make():
            sections = [self.packed(index, tree) for index, tree in enumerate(trees)]
            if rng.random() < 0.1:
                index = rng.randrange(len(sections))
                sections[index] = scrambled(sections[index], rng)
            return sections

        return f"seed {seed}: {'; '.join(steps)}", make


def _counts(value, rng):
    """A count that the file may hold in several places, and another."""
    if is_matrix(value):
        value = rng.choice(value[:2])
    old = len(value) if isinstance(value, list) else value if type(value) is int else 2
    return old, min(max(rng.choice([0, 1, 2, old - 1, old + 1, 2 * old]), 0), 5000)


def _random_value(value, every, rng):
    if rng.random() < 0.35:
        return rng.choice(hostile(value))
    number = rng.choice([*FLOATS, -1e300, 1e150, 1e-150, rng.gauss(0, 1) * 10 ** rng.uniform(-20, 20)])
    if type(value) is float:
        return number
    if type(value) is int:
        return rng.choice([rng.randrange(8), rng.randrange(300), 2 ** rng.randrange(64)])
    if isinstance(value, bytes) and len(value) >= 8:
        start = 8 * rng.randrange(len(value) // 8)
        count = rng.choice([1, 1, (len(value) - start) // 8])
        return value[:start] + struct.pack("<d", number) * count + value[start + 8 * count :]
    # Another part of the file, of the same kind if there is one.
    alike = [other for _, other in every if _kind(other) == _kind(value) and other is not value]
    return rng.choice(alike or [other for _, other in every])


def _kind(value):
    return tuple(value) if isinstance(value, dict) else (type(value), is_matrix(value))
