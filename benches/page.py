"""The page of `dynagp serve`, in Chromium: from a slider's event to the frame that shows the new curve."""

from __future__ import annotations

import harness

# isort: split
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

import dynagp

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from browser import chromium, resize, settle
from served import served

_MOVE = """const [position, done] = arguments;
const [slider, start] = [document.getElementById("input-0"), performance.now()];
const painted = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - start)));
const watcher = new MutationObserver(() => (watcher.disconnect(), painted()));
watcher.observe(document.getElementById("picture"), { childList: true });
slider.value = position;
slider.dispatchEvent(new Event("input"));"""


def redraw(_: Namespace) -> None:
    """Milliseconds for a moving peak of 500 values, from 100 runs."""
    X, time = dynagp.Inputs([(0.2, 0.8), (0.02, 0.1), (1, 2)]).design(100), np.linspace(0, 1, 500)
    centre, width, height = X.to_numpy().T[:, :, None]
    model = dynagp.Emulator().fit(X, height / (1 + ((time - centre) / width) ** 2), time=time)
    with (
        tempfile.TemporaryDirectory() as folder,
        served(model, Path(folder)) as (url, _),
        chromium(folder) as browser,
    ):
        resize(browser, 1280, 800)
        browser.get(url)
        settle(browser)
        times = [browser.execute_async_script(_MOVE, position) for position in range(0, 1000, 5)]
    harness.header("median", "95th percentile", "longest")
    harness.row(*np.quantile(times, [0.5, 0.95, 1]))


if __name__ == "__main__":
    harness.main(__doc__, redraw)
