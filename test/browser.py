"""Headless Chromium, driven through chromedriver's WebDriver protocol."""

import contextlib
import http.client
import json
import os
import re
import shutil
import signal
import subprocess

import rig

ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
ENTER, RIGHT = "\ue007", "\ue014"
SELECT_ALL = "\ue009a\ue000"
# It waits up to a second in the page, which costs far less than asking again and again.
SEARCH = """(async (selector, text) => {
    for (let tries = 0; tries < 100; tries++) {
        const it = [...document.querySelectorAll(selector)].find(it => it.textContent.includes(text));
        if (it) return [it, it.textContent];
        await new Promise(resume => setTimeout(resume, 10));
    }
})(...arguments)"""
# The page drew the element again, or was reloaded, in the middle of a command.
REPLACED = (
    "stale element",
    "aborted by navigation",
    "execution context",
    "does not belong to the document",
    "unloaded",
)
OPEN_STARTUP_URLS = 4
FLAGS = [
    *("--headless", "--disable-gpu", "--no-first-run", "--disable-dev-shm-usage", "--window-size=1100,800"),
    # Nothing leaves loopback, whatever the page or the browser itself would like.
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
    # These save processor time: one process for all pages, and none for a toolbar.
    *("--disable-extensions", "--disable-site-isolation-trials", "--renderer-process-limit=1"),
    "--disable-features=BackForwardCache,InitialWebUI,PreloadTopChromeWebUI,RenderDocument,"
    "SpareRendererForSitePerProcess,WebUIOmniboxAimPopup,WebUIOmniboxPopup,WebUIReloadButton",
    # The browser ends when this pipe closes, so killing the driver is enough.
    "--remote-debugging-pipe",
    *(["--no-sandbox"] if rig.IS_ROOT else []),
]


class Browser:
    """One window, whose files and processes are cleaned up with the federation's."""

    def __init__(self, fed):
        home, log = fed.dir / "browser", fed.dir / "log/chromedriver.log"
        self.downloads = home / "downloads"
        self.downloads.mkdir(parents=True)
        with open(log, "wb") as output:
            self.driver = subprocess.Popen(
                ["chromedriver", "--port=0"],
                env={"PATH": os.environ["PATH"], "HOME": str(home), "TMPDIR": str(home), "LANG": "C.UTF-8"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        (fed.dir / "run/chromedriver.pid").write_text(str(self.driver.pid))
        started = rig.wait_until(
            lambda: re.search(r"fully on port (\d+)\.", log.read_text()), 30, "the driver"
        )
        self.port = int(started[1])
        options = {
            "binary": shutil.which("chromium"),
            "args": [*FLAGS, f"--user-data-dir={home / 'profile'}"],
            "prefs": {
                "download.default_directory": str(self.downloads),
                "session.restore_on_startup": OPEN_STARTUP_URLS,
                "session.startup_urls": ["about:blank"],
            },
        }
        wanted = {
            "goog:chromeOptions": options,
            "goog:loggingPrefs": {"browser": "ALL"},
        }
        self.session = self.send("POST", "/session", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.killpg(self.driver.pid, signal.SIGKILL)
        self.driver.wait()

    def send(self, method, path, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60 * rig.TIME_SCALE)
        with contextlib.closing(connection):
            connection.request(method, path, None if body is None else json.dumps(body))
            reply = connection.getresponse()
            value = json.load(reply)["value"]
        assert reply.status == 200, f"{path} {body}: {value['message']}"
        return value

    def do(self, command, **body):
        return self.send("POST", f"/session/{self.session}/{command}", body)

    def devtools(self, command, **parameters):
        return self.do("goog/cdp/execute", cmd=command, params=parameters)

    def visit(self, url):
        self.do("url", url=url)

    def evaluate(self, expression, *arguments):
        """A promise is waited for."""
        return self.do("execute/sync", script=f"return {expression}", args=arguments)

    def each(self, selector, expression):
        """The value of an expression about `it`, for each element that matches."""
        return self.evaluate(
            f"[...document.querySelectorAll(arguments[0])].map(it => {expression})", selector
        )

    def texts(self, selector):
        return self.each(selector, "it.textContent")

    def with_element(self, selector, text, use):
        """Waits for an element that matches and has `text`, and gives it and all its text to `use`."""

        def attempt():
            try:
                found = self.evaluate(SEARCH, selector, text)
                return found and [use(found[0][ELEMENT], found[1])]
            except AssertionError as error:
                if not any(cause in str(error) for cause in REPLACED):
                    raise
                return None

        return rig.wait_until(attempt, 30, f"{selector} to show {text!r}")[0]

    def wait_for(self, selector, text=""):
        return self.with_element(selector, text, lambda _, whole: whole)

    def click(self, selector, text=""):
        self.with_element(selector, text, lambda element, _: self.do(f"element/{element}/click"))

    def type(self, selector, keys):
        self.with_element(selector, "", lambda element, _: self.do(f"element/{element}/value", text=keys))

    def drag(self, start, end):
        """From one point of the window to another, with the mouse."""
        start, end = (
            {"type": "pointerMove", "x": round(x), "y": round(y), "duration": 0} for x, y in (start, end)
        )
        steps = [start, {"type": "pointerDown", "button": 0}, end, {"type": "pointerUp", "button": 0}]
        self.do("actions", actions=[{"type": "pointer", "id": "mouse", "actions": steps}])

    def take_download(self):
        """The bytes of the one file that is being downloaded, which is then removed."""

        def finished():
            files = list(self.downloads.iterdir())
            return (
                len(files) == 1 and files[0].suffix != ".crdownload" and files[0].name[0] != "." and files[0]
            )

        file = rig.wait_until(finished, 30, "the download")
        data = file.read_bytes()
        file.unlink()
        return data

    def take_messages(self):
        """What pages have logged or thrown, and what the browser has refused them, since the last call."""
        return self.do("se/log", type="browser")

    def requests(self):
        """The URLs that the page has asked for."""
        return self.evaluate("performance.getEntriesByType('resource').map(it => it.name)")
