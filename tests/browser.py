"""Uses the dashboard in headless Chromium. With SCREENSHOTS set to a directory, saves pictures."""

import os
import shutil
import signal
import socket
import sys

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

demo_port, demo_pid, secured_port, node_pid = map(int, sys.argv[1:5])
password, admin_password = sys.argv[5:7]

MARKUP = "<img src=x onerror=alert(1)><b id=injected>"
# Puts markup into every text that the node sends.
POISON = """
const [markup, original] = [arguments[0], window.fetch];
const texts = ["name", "detail", "zone", "kind", "brick", "node", "verdict", "state", "version"];
window.fetch = async (...request) => new Response(JSON.stringify(
  await (await original(...request)).json(),
  (key, value) => texts.includes(key) ? markup + value
    : ["needs_person", "out"].includes(key) ? [markup]
    : ["requests", "restart_causes"].includes(key) && value instanceof Object ? {[markup]: 1}
    : value));
"""


def text(selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(found => found.textContent)"
    return "|".join(browser.execute_script(script, selector))


def is_shown(selector):
    return any(found.is_displayed() for found in browser.find_elements(By.CSS_SELECTOR, selector))


def until(what, holds):
    WebDriverWait(browser, 90, 0.05).until(lambda _: holds(), f"waited in vain until {what}")


def type_keys(*keys):
    ActionChains(browser).send_keys(*keys).perform()


def focused():
    return browser.switch_to.active_element.accessible_name


def press(label):
    """By keyboard alone."""
    for _ in range(60):
        if focused() == label:
            return type_keys(Keys.ENTER)
        type_keys(Keys.TAB)
    raise AssertionError(f"the keyboard does not reach {label}")


def view(name, width, scheme):
    """Returns the page's background."""
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width, name
    if directory := os.environ.get("SCREENSHOTS"):
        size["height"] = browser.execute_script("return document.documentElement.scrollHeight")
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        before = text("#figures")
        if not is_shown("#lost") and not is_shown("#login"):
            until("it is drawn again", lambda: text("#figures") != before)
        browser.save_screenshot(f"{directory}/{name}.png")
    return browser.execute_script("return getComputedStyle(document.body).backgroundColor")


def watch_the_demo():
    origin = f"http://127.0.0.1:{demo_port}/"
    browser.get(origin)
    until("it is healthy", lambda: text("#verdict-word") == "healthy")
    assert text("#bricks h3") == "node-0|node-1|node-2" and is_shown("#nobody")
    until("the charts have lines", lambda: is_shown("#charts path[d*=L]"))

    press("Freeze node-1")
    until("the evidence shows", lambda: "it missed two beacons" in text("#events"))
    until("the outage is shaded", lambda: text("#charts .outage").count("node-1") == 4)
    until("the restart is counted", lambda: "1 silent" in text("#bricks"))
    assert focused() == "Freeze node-1"
    press("Add a brick")
    until("the keyspace is split", lambda: text(".groups li") == "*0|*1")
    until("it holds keys", lambda: "node-3" in text("#keyspace") and not is_shown(".moving"))
    assert text("#figures dd").startswith("0 of ") and text("#figures dd").endswith("|0")
    client = socket.create_connection(("127.0.0.1", demo_port - 1000))
    slow_script = "local sum = 0 for number = 1, 3e6 do sum = sum + number end"
    client.sendall(f'CLIENT SETNAME shop\nMSET a 1 b 2\nEVAL "{slow_script}" 0\n'.encode())
    until("the client shows", lambda: "127.0.0.1 · shop" in text("#clients"))
    until("its slow command shows", lambda: "eval" in text("#slow").lower())
    until("the steward shows", lambda: text("#bricks h3").count("steward") == 1)
    until("a backup shows", lambda: ".backup by node-" in text("#backups"))
    assert view("light", 1280, "light") != view("dark", 1280, "dark")
    view("narrow", 340, "light")

    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    script = "return performance.getEntriesByType('resource').map(entry => entry.name)"
    assert all(url.startswith(origin) for url in browser.execute_script(script))

    os.kill(demo_pid, signal.SIGSTOP)
    until("it says that it has lost its node", lambda: is_shown("#lost"))
    os.kill(demo_pid, signal.SIGCONT)
    until("it has it again", lambda: not is_shown("#lost"))

    browser.execute_script(POISON, MARKUP)
    places = ["#node", "#chores", "#bricks h3", "#bricks dd", "#keyspace", "#events", "#charts li"]
    places += ["#clients", "#backups"]
    until("markup shows as text", lambda: all(MARKUP in text(place) for place in places))
    assert not browser.find_elements(By.CSS_SELECTOR, "#injected, main img")
    client.close()


def log_in():
    browser.get(f"http://127.0.0.1:{secured_port}/")
    until("it asks for a password", lambda: is_shown("#login"))
    view("login", 800, "light")
    type_keys("guess", Keys.ENTER)
    until("that is refused", lambda: is_shown("#login") and "wrong" in text("#login-why"))
    assert text("#bricks") == ""
    type_keys(password, Keys.ENTER)
    until("it is healthy", lambda: text("#verdict-word") == "healthy")
    assert not is_shown("[aria-label^=Kill]") and not is_shown("#add")

    press("Reboot node-2")
    until("it asks again", lambda: is_shown("#login") and "needs the admin" in text("#login-why"))
    type_keys(Keys.ESCAPE)
    until("nothing is done", lambda: "no password was given" in text("#notice"))
    press("Reboot node-2")
    until("it asks again", lambda: is_shown("#login"))
    type_keys(admin_password, Keys.ENTER)
    until("the brick is rebooted", lambda: "1 operator" in text("#bricks"))

    os.kill(node_pid, signal.SIGKILL)
    until("it says that it has lost its node", lambda: "Lost node-0" in text("#lost"))
    view("lost", 1000, "dark")
    press("node-1")
    until("another node asks for a password", lambda: is_shown("#login"))
    type_keys(password, Keys.ENTER)
    until("it asks for a person", lambda: "node-0: its node does not answer" in text("#chores"))
    assert text("#verdict-word") == "degraded" and "node-0 · down" in text("#keyspace .away")


options = webdriver.ChromeOptions()
for flag in ("headless", "no-sandbox", "no-proxy-server", "disable-background-networking"):
    options.add_argument(f"--{flag}")
options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
driver = shutil.which("chromedriver") or sys.exit("chromedriver is not installed")
with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
    watch_the_demo()
    log_in()
print("all passed")
