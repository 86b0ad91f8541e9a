"""Feed `dynagp.load` files whose checksum is right and whose contents are not (Linux).

    python tests/models/fuzz_loader.py [FILE...] [--cases N] [--minutes M] [--quick] [--seed S]

By default the files are the kept ones of version 1, and fresh ones of the current version. Every field of the
header and of the core's state is given every hostile value in turn, and random bytes are changed as well;
`--cases` takes a sample of these. `--minutes` then goes on with random changes, several at a time.

Cases run in child processes under a memory cap. A file must be refused with a ValueError, or give a model
whose every method answers or raises an ordinary error. Anything else is printed, and so is any panic.
"""

import argparse
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import warnings
import zlib
from functools import partial
from pathlib import Path

# With this set, the core prints a backtrace for each of the panics that it turns into errors.
os.environ.pop("RUST_BACKTRACE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Arrow's own allocator, which pandas uses for text, reserves more address space than the cap leaves.
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

import container
import dynagp
from fixtures.make import EARLIER, write_current, write_with_forcings_and_meshes
from models.damage import Original

HEADROOM, PATIENCE = 1 << 30, 20  # bytes of address space, and seconds before a case counts as a hang
LARGE = 100_000  # bytes of a file that holds networks, which `add_runs` trains again
BATCH = 300  # random cases of one file in a row


def uses(model, path, quick):
    """A call of each method that reaches the core."""
    x = np.linspace(*model.bounds_.T, 3)
    if isinstance(model, dynagp.DynamicEmulator | dynagp.MeshEmulator):
        given = np.full((5, 2), 0.5) if isinstance(model, dynagp.MeshEmulator) else np.full(5, 0.5)
        yield lambda: model.given(given).predict_batch(x, "covariance").sample(2)
        yield lambda: (model.summary(), model.save(path))
        return
    new, outputs = x[:2] / 3 + x[1:] / 1.5, np.ones((2, *model.output_shape_))
    yield lambda: model.predict_batch(x, "covariance").sample(2)
    yield lambda: model.predict_dist(x[:1]).interval(0.9)
    yield lambda: model.save(path)
    for name in ("output_names_", "compression_", "components_", "lengthscale_", "log_likelihood_"):
        yield partial(getattr, model, name, None)
    for name in ("gradient", "explain", "predict_cov"):
        if hasattr(model, name):
            yield partial(getattr(model, name), x[:1])
    if isinstance(model, dynagp.Emulator):
        yield lambda: (model.report_, model.suggest(2, candidates=x))
        yield lambda: model.predict_dist(x[:1], noise=False).interval(0.9)
        if quick and (model.n_runs_ > 1000 or path.stat().st_size > LARGE):
            return
        yield model.summary
    if isinstance(model, dynagp.GP):
        yield model.leave_one_out
    if isinstance(model, dynagp.MultiOutputGP):
        yield from field_uses(model, x)
    if hasattr(model, "add_runs"):
        yield lambda: model.add_runs(new, outputs).predict(x, return_std=True)


def field_uses(model, x):
    for name in ("parameters_", "coefficients_", "covariance_", "knots_", "space_"):
        yield partial(getattr, model, name)
    yield lambda: hasattr(model, "chains_") and (model.chains_.r_hat, model.chains_.covariance)
    yield model.log_likelihood
    yield lambda: model.field_covariance(x)
    yield lambda: model.mean_response(x)
    yield lambda: model.predict_dist(x, time=[0.3, 0.9]).cov(0)
    yield lambda: model.space_ is None or model.predict_dist(x, space=model.space_ + 0.1).cov(0)


def attempt(path, quick):
    try:
        model = dynagp.load(path)
    except ValueError as error:
        if "internal error" in str(error):
            raise
        return
    for use in uses(model.set_params(progress=False), path, quick):
        # Damage that only some calls meet still has to give an ordinary error.
        try:
            use()
        except (RuntimeError, ValueError) as error:
            if "internal error" in str(error):
                raise
        except MemoryError as error:
            if "needs about" not in str(error):  # the core's refusal, before it allocates
                raise


def run(version, cases, path, quick):
    """Try the cases in a child, which reports each start through a pipe. If one fails, another goes on."""
    failures = 0
    while cases:
        reader, writer = os.pipe()
        if (child := os.fork()) == 0:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + HEADROOM,) * 2)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            try:
                for text, make in cases:
                    os.write(writer, b".")
                    signal.alarm(PATIENCE)
                    path.unlink(missing_ok=True)  # some file systems flush a file that is overwritten
                    container.write(path, version, make())
                    attempt(path, quick and zlib.crc32(text.encode()) % 40 > 0)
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
        print(f"{outcome}: {cases[started - 1][0]}", flush=True)
        failures, cases = failures + 1, cases[max(1, started) :]
    return failures


def batches(files, arguments):
    """(version, cases), first in turn and then at random until the time is up."""
    originals, rng = [], random.Random(arguments.seed)
    for file in {file.read_bytes(): file for file in files}.values():
        version, sections = container.read(file)
        originals.append((f"{file.name}, version {version}", version, Original(sections)))
    for name, version, original in originals if arguments.cases else ():
        every = [(f"{name}: {text}", make) for text, make in original.cases(arguments.seed)]
        every = [case for case in every if re.search(arguments.match, case[0])]
        yield version, rng.sample(every, min(arguments.cases, len(every)))
    end = time.monotonic() + 60 * arguments.minutes
    while time.monotonic() < end:
        name, version, original = rng.choice(originals)
        cases = (original.stacked(rng.getrandbits(40)) for _ in range(BATCH))
        yield version, [(f"{name}: {text}", make) for text, make in cases]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--cases", type=int, default=sys.maxsize, help="for each file; 0 skips this pass")
    parser.add_argument("--match", default="", help="of those, only the ones that match this pattern")
    parser.add_argument("--minutes", type=float, default=0)
    parser.add_argument(
        "--quick", action="store_true", help="give large models their slow calls 1 time in 40"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments, count, failures = parser.parse_args(), 0, 0
    warnings.simplefilter("ignore")
    os.fsync = lambda descriptor: None  # thousands of scratch files need not reach the disk
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=in_memory) as folder:
        fresh = (
            file for write in (write_current, write_with_forcings_and_meshes) for file in write(Path(folder))
        )
        for version, cases in batches(arguments.files or [*EARLIER, *fresh], arguments):
            count += len(cases)
            failures += run(version, cases, Path(folder, "case"), arguments.quick)
    print(f"{count} cases, {failures} failures")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main())
