"""Feed `dynagp.load` files whose checksum is right and whose contents are not (Linux).

    python tests/fuzz_loader.py FILE... [--cases N] [--seed S]

Every field of the header and of the core's state is given every hostile value in turn, and random bytes
are changed as well; `--cases` takes a sample of these. They run in child processes under a memory cap.
A file must be refused with a ValueError, or give a model that answers. Anything else is printed.
"""

import argparse
import copy
import json
import os
import random
import re
import resource
import signal
import struct
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

# With this set, the core prints a backtrace for each of the panics that it turns into errors.
os.environ.pop("RUST_BACKTRACE", None)

import msgpack
import numpy as np

import dynagp
from dynagp.models import _container

HEADROOM, PATIENCE = 1 << 30, 20  # bytes of address space, and seconds before a case counts as a hang
GONE = object()


def hostile(value):
    """What to put in the place of `value`."""
    if isinstance(value, bool):
        return [not value, None]
    if isinstance(value, int):
        return [0, value + 1, value - 1, 10**6, 2**32 - 1, 2**40, 2**64 - 1, None]
    if isinstance(value, float):
        return [0.0, -1.0, 1e300, 1e-300, float("nan"), float("inf"), GONE]
    if isinstance(value, bytes):
        fills = [struct.pack("<d", fill) * (len(value) // 8) for fill in (0.0, float("nan"), 1e300)]
        return [b"", value[:-8], value * 2, *fills]
    if isinstance(value, list):
        matrices = [[2**32 - 1, 0, []], [0, 2**32 - 1, []], [0, 0, []], [*value[1::-1], *value[2:]]]
        return [
            [],
            value[:-1],
            value * 2,
            None,
            *(matrices if [*map(type, value)] == [int, int, list] else []),
        ]
    return [{}, None, 7, "os.system", GONE]


def places(value, path=()):
    """The path and value of every field. Of a long list, the ends stand for all."""
    yield path, value
    if isinstance(value, list):
        keys = range(len(value)) if len(value) < 6 else [0, len(value) - 1]
    else:
        keys = value if isinstance(value, dict) else ()
    for key in keys:
        yield from places(value[key], (*path, key))


def replaced(tree, dump, path, value):
    parent = root = [copy.deepcopy(tree)]
    *way, last = (0, *path)
    for key in way:
        parent = parent[key]
    if value is GONE:
        del parent[last]
    else:
        parent[last] = value
    return dump(root[0]) if root else b""


def scrambled(section, seed):
    rng, changed = random.Random(seed), bytearray(section)
    for _ in range(rng.choice([1, 1, 3, 10])):
        changed[rng.randrange(len(changed))] = rng.randrange(256)
    return bytes(changed)


def cases(sections, seed):
    """(description, section number, function that makes the damaged section)."""
    header = json.loads(sections[0])
    cores = {v["section"] for _, v in places(header) if isinstance(v, dict) and "core" in v}
    for index, section in enumerate(sections):
        if index == 0:
            tree, dump = header, lambda tree: json.dumps(tree).encode()
        else:
            tree, dump = (msgpack.unpackb(section), msgpack.packb) if index in cores else (section, bytes)
        for path, value in places(tree):
            for other in hostile(value):
                if dump is not bytes or other is not None:
                    what = "removed" if other is GONE else f"= {other!r:.40}"
                    yield f"section {index} {path} {what}", index, partial(replaced, tree, dump, path, other)
        for k in range(seed, seed + min(200, len(section))):
            yield f"section {index} scrambled with seed {k}", index, partial(scrambled, section, k)


def attempt(path):
    try:
        model = dynagp.load(path)
    except ValueError:
        return
    # Damage that only some inputs meet still has to give an ordinary error.
    with suppress(MemoryError, RuntimeError, ValueError):
        model.set_params(progress=False).predict_dist(np.linspace(*model.bounds_.T, 3)).sample(2)


def run(sections, chosen, path):
    """Try the cases in a child, which reports each start through a pipe. If it dies, another goes on."""
    failures = 0
    while chosen:
        reader, writer = os.pipe()
        if (child := os.fork()) == 0:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + HEADROOM,) * 2)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            try:
                for _, index, make in chosen:
                    os.write(writer, b".")
                    signal.alarm(PATIENCE)
                    _container.write(path, [*sections[:index], make(), *sections[index + 1 :]])
                    attempt(path)
            except BaseException as error:
                print(f"{error!r:.200}", flush=True)
                os._exit(1)
            os._exit(0)
        os.close(writer)
        with os.fdopen(reader, "rb") as pipe:
            started = len(pipe.read())
        if not (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])):
            break
        outcome = {1: "raised", -signal.SIGALRM: "hung"}.get(status, f"died of signal {-status}")
        print(f"{outcome}: {chosen[started - 1][0]}", flush=True)
        failures, chosen = failures + 1, chosen[max(1, started) :]
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--cases", type=int, default=sys.maxsize)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--match", default="", help="only cases whose description matches this pattern")
    arguments, failures = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    os.fsync = lambda descriptor: None  # thousands of scratch files need not reach the disk
    with tempfile.TemporaryDirectory() as folder:
        for file in arguments.files:
            sections = _container.read(file)
            every = [case for case in cases(sections, arguments.seed) if re.search(arguments.match, case[0])]
            chosen = random.Random(arguments.seed).sample(every, min(arguments.cases, len(every)))
            print(f"{file.name}: {len(chosen)} cases", flush=True)
            failures += run(sections, chosen, Path(folder, "case.dynagp"))
    sys.exit(failures > 0)
