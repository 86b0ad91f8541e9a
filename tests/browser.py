"""Chromium, driven by Selenium."""

import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

PROGRAM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")


@contextmanager
def chromium(downloads):
    options = webdriver.ChromeOptions()
    options.binary_location = PROGRAM
    # It sees only the test's own server. A container may have no sandbox to give.
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "disable-background-networking"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


def resize(browser, width, height):
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


def until(browser, condition):
    return WebDriverWait(browser, 30, 0.02).until(lambda _: condition())


def settle(browser):
    until(browser, lambda: browser.find_elements("css selector", "main[aria-busy=false]"))
