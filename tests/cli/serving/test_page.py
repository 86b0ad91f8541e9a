"""The page in a real browser. What is drawn is read back from its paths and its pixels."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from selenium.webdriver import ActionChains, Keys

import dynagp
import meshes
from browser import DRIVER, PROGRAM, chromium, resize, settle, until
from served import ODD, TIME, curve_model, map_model, served

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (PROGRAM and DRIVER), reason="needs chromium and chromedriver"),
]
VIRIDIS = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]])


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def browser(downloads):
    with chromium(downloads) as browser:
        yield browser


def opened(browser, url):
    resize(browser, 1280, 800)
    browser.get(url)
    settle(browser)


def find(browser, selector):
    return browser.find_element("css selector", selector)


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()
    settle(browser)


def inputs_shown(browser):
    boxes = browser.find_elements("css selector", "#inputs [type=number], #inputs select")
    return np.array([[float(box.get_property("value")) for box in boxes]])


def heights(browser, selector):
    """Of a path's points, in the units of the axis beside it."""
    ticks = [
        (float(t.get_dom_attribute("y")), float(t.text))
        for t in browser.find_elements("css selector", ".y-tick")
    ]
    pixels = re.findall(r",(-?[\d.]+)", find(browser, f"#picture {selector}").get_dom_attribute("d"))
    return np.polyval(np.polyfit(*np.transpose(ticks), 1), np.array(pixels, float))


def painted(browser, canvas, shares):
    """By the colour bar, the values at shares of the width and the height; NaN where it is blank."""
    script = """const [canvas, shares] = arguments;
        const [context, { width, height }] = [canvas.getContext("2d"), canvas];
        return shares.map(([x, y]) => [...context.getImageData(x * width, y * height, 1, 1).data])"""
    pixels = np.array(browser.execute_script(script, find(browser, canvas), np.asarray(shares).tolist()))
    low, high = (float(end.text) for end in browser.find_elements("css selector", f"{canvas} ~ .ends span"))
    levels = np.linspace(0, 1, 256)
    colours = np.column_stack([np.interp(levels, np.linspace(0, 1, 5), each) for each in VIRIDIS.T])
    nearest = levels[abs(pixels[:, None, :3] - colours).sum(axis=2).argmin(axis=1)]
    return np.where(pixels[:, 3] > 0, low + nearest * (high - low), np.nan)


def assert_sound(browser, url, folder):
    """It fits a laptop and a phone, has no error, and asked no other host."""
    for name, size in (("laptop", (1280, 800)), ("phone", (375, 740))):
        resize(browser, *size)
        until(
            browser,
            lambda: browser.execute_script("return document.documentElement.scrollWidth <= innerWidth"),
        )
        browser.save_screenshot(folder / f"{name}.png")
    asked = browser.execute_script("return performance.getEntriesByType('resource').map((each) => each.name)")
    assert all(each.startswith(url) for each in asked)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_a_curve_from_the_keyboard(browser, downloads, tmp_path):
    model = curve_model()
    with served(model, tmp_path) as (url, _):
        opened(browser, url)
        before = inputs_shown(browser)
        # Each input is a box and then a slider. The first is on a log scale, where each step is a factor.
        press(browser, Keys.TAB * 2, Keys.HOME, Keys.PAGE_UP * 5, Keys.TAB * 4, Keys.END, Keys.TAB, Keys.DOWN)
        x = inputs_shown(browser)
        assert x.tolist() == [[1, before[0, 1], 4, 1]]
        prediction = model.predict_batch(x)
        low, high = prediction.interval(0.95)
        assert_allclose(heights(browser, ".mean"), prediction.mean[0], atol=1e-3)
        assert_allclose(heights(browser, ".band"), np.append(high, low[0, ::-1]), atol=1e-3)
        assert (find(browser, "#warnings").text, find(browser, "[for=input-1]").text) == ("", ODD)
        assert (browser.title, browser.find_elements("css selector", "img, b")) == ("model.dynagp", [])

        press(browser, Keys.TAB, Keys.ENTER, Keys.TAB * 2, Keys.ENTER)
        until(browser, (downloads / "prediction.csv").exists)
        assert_allclose(pd.read_csv(downloads / "prediction.csv")["mean"], prediction.mean[0])
        find(browser, "#go").send_keys(Keys.ENTER)
        settle(browser)
        assert (abs(model.design_ - inputs_shown(browser)).max(axis=1) < 1e-12).any()
        assert_allclose(heights(browser, ".pinned"), prediction.mean[0], atol=1e-3)
        assert_allclose(heights(browser, ".nearest"), heights(browser, ".mean"), atol=1e-3)

        rows = "".join(f"{t:.2f};{1 + t:.2f}\n".replace(".", ",") for t in TIME[::7])
        (tmp_path / "seen.csv").write_text("time;flow\n" + rows)
        find(browser, "#measurement").send_keys(str(tmp_path / "seen.csv"))
        assert len(until(browser, lambda: browser.find_elements("css selector", "#picture .measured"))) == 8
        find(browser, "[type=number]").send_keys(Keys.CONTROL, "a", Keys.NULL, "30", Keys.ENTER)
        settle(browser)
        assert "rate is outside the runs" in find(browser, "#warnings").text
        assert_sound(browser, url, tmp_path)


def test_a_map_by_the_mouse(browser, tmp_path):
    model = map_model()
    with served(model, tmp_path) as (url, _):
        opened(browser, url)
        ActionChains(browser).drag_and_drop_by_offset(find(browser, "#input-0"), 90, 0).perform()
        settle(browser)
        x = inputs_shown(browser)
        assert x[0, 0] > 0.7
        # The latitudes fall, so the first row is at the top.
        centres = (np.indices((12, 16)).reshape(2, -1).T[:, ::-1] + 0.5) / [16, 12]
        assert_allclose(painted(browser, "#mean", centres), model.predict(x).ravel(), atol=0.02)
        find(browser, "summary").click()
        rows = until(browser, lambda: browser.find_elements("css selector", "#numbers tr"))
        assert float(rows[1].text.split()[2]) == pytest.approx(model.predict(x)[0, 0, 0], rel=1e-5)
        (tmp_path / "seen.csv").write_text("lon,lat,dust\n10,50,1.5\n")
        find(browser, "#measurement").send_keys(str(tmp_path / "seen.csv"))
        until(browser, lambda: "1 value" in find(browser, "#measurement-note").text)
        assert painted(browser, "#mean", [[11 / 32, 0.5]])[0] == pytest.approx(1.5, abs=0.02)
        assert_sound(browser, url, tmp_path)


def test_a_mesh_in_time(browser, tmp_path):
    mesh, X = meshes.plate(0.3, 60, 12), dynagp.Inputs({"radius": (0.2, 0.3), "angle": (0, 1)}).design(15)
    Y = np.array([np.outer([0.5, 1, 2], meshes.potential(x, mesh.points)) for x in X.to_numpy()])
    model = dynagp.Emulator(effort=0.05).fit(X, Y, time=[0, 1, 2], space=mesh)
    with served(model, tmp_path) as (url, _):
        opened(browser, url)
        find(browser, "#choice-0").send_keys(Keys.LEFT)
        settle(browser)
        places = np.array([[0.6, 0.2], [-0.5, -0.5], [0, 0.8]])
        found = painted(browser, "#mean", np.vstack([places, [0, 0]]) * [0.5, -0.5] + 0.5)
        assert_allclose(found, [*meshes.potential(inputs_shown(browser)[0], places), np.nan], atol=0.03)
        assert_sound(browser, url, tmp_path)
