"""The console in headless Chromium, against brute-force scans, `atlasctl` and the files that were written."""

import base64
import io
import itertools
import os
import random
import shutil
from collections import Counter, defaultdict
from urllib.parse import quote, urlencode

import numpy as np
import pytest

import rig
import tables
from browser import ENTER, RIGHT, SELECT_ALL, Browser
from gateways import ALICE, BOB, Gateway, Place, write_tokens
from jobs import register
from rasters import write_scene
from steps import invite
from tables import View, bbox_term, csv, readings, rows_of

ROWS = readings(3000)
MARKUP = "<img src=x onerror=window.ran=1>\"'&amp;%41#?"
ALICES, BOBS = "a" * 32, "b" * 32
SHOWN_ROWS = 500
VISITS = itertools.count()
# The browser logs these for a refusal or a missing tile, which the page deals with.
EXPECTED_MESSAGES = ("Failed to load resource", "Refused to apply style", "Refused to execute script")


@pytest.fixture(scope="module")
def gateway(federation):
    """With a client's credentials, and open to pages from anywhere."""
    return Gateway(federation, "--cors", "*", source=invite(federation, "client", "gateway"))


@pytest.fixture(scope="module")
def public(federation):
    tokens = write_tokens(federation.dir / "tokens", f"{ALICE} {ALICES}", f"{BOB} {BOBS}")
    return Gateway(federation, "--public", "--tokens", tokens)


@pytest.fixture(scope="module")
def window(federation):
    with Browser(federation) as browser:
        yield browser


@pytest.fixture
def browser(window):
    """In any test, the page throws nothing, breaks no policy, runs no markup and stays on loopback."""
    yield window
    assert window.evaluate("window.ran") is None
    errors = [each["message"] for each in window.take_messages() if each["level"] == "SEVERE"]
    assert [error for error in errors if not any(text in error for text in EXPECTED_MESSAGES)] == []
    urls = window.requests()
    assert urls and [url for url in urls if not url.startswith("http://127.0.0.1:") or ALICES in url] == []


@pytest.fixture(scope="module")
def weather(federation):
    place = Place(federation, "layout=records")
    place.put("first.csv", csv(ROWS[:2000]))
    place.put("second.csv", csv(ROWS[2000:]))
    federation.ctl("sync", place.path)
    return place


def look(browser, gateway, path, **state):
    """The query differs each time, so that the page is loaded afresh."""
    browser.visit(f"{gateway.url}/+console/?{next(VISITS)}#{urlencode({'path': quote(path), **state})}")


def api(gateway, route, token=None, **parameters):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return gateway.request(f"/+console/api/{route}?{urlencode(parameters, quote_via=quote)}", **headers)


def settle(browser, view=""):
    """Waits until the page has shown the view that has this in its path, and returns that path."""
    path = browser.wait_for("#view-path", view)
    browser.wait_for("#detail[aria-busy=false]")
    return path


def ids_of(lines):
    return sorted(line.split(b",")[0].decode() for line in lines)


def shown_ids(browser):
    return sorted(browser.texts("#detail td:first-child"))


def held(fed, path, length=12, files=None):
    """{cell: {site: bytes}}, by `where`."""
    cells = defaultdict(Counter)
    for each in fed.json("where", path)["objects"]:
        if each["geohash"] and (not files or each["file"] in files):
            cells[each["geohash"][:length]][each["site"]] += each["bytes"]
    return cells


def listed(reply):
    return {each["cell"]: {site["name"]: site["bytes"] for site in each["sites"]} for each in reply["cells"]}


def painted(browser):
    """{cell: sites}, by matching the colours of each cell with those on the sites' cards."""
    swatch = "[getComputedStyle(it.querySelector('.swatch')).backgroundColor, it.dataset.site]"
    sites = dict(browser.each("[data-site]", swatch))
    fill = "it.getAttribute('fill')"
    parts = f"({fill}.startsWith('url') ? [...document.querySelector({fill}.slice(4, -1)).children] : [it])"
    cells = browser.each(".cell", f"[it.classList[1], {parts}.map(part => getComputedStyle(part).fill)]")
    return {name.removeprefix("cell-"): {sites[colour] for colour in colours} for name, colours in cells}


def pixels_of(browser, selector):
    """Lines by columns by red, green, blue and alpha."""
    data = "new Uint8Array(it.getContext('2d').getImageData(0, 0, it.width, it.height).data).toBase64()"
    ((height, width, text),) = browser.each(selector, f"[it.height, it.width, {data}]")
    return np.frombuffer(base64.b64decode(text), "uint8").reshape(height, width, 4)


def png(directory, colour):
    pixels = np.array(colour, "uint8").reshape(3, 1, 1).repeat(8, 1).repeat(8, 2)
    return write_scene(directory / "tile.png", pixels, place=None, driver="PNG").read_bytes()


def test_the_console_shadows_no_file_and_no_file_runs_in_it(federation, gateway, browser):
    assert f"console: {gateway.url}/+console/\n" in gateway.log
    top = federation.mounts[0].path / "+console"
    top.mkdir()
    (top / "main.js").write_text("window.ran = 1")
    (href,) = [each["href"] for each in gateway.get("/").json["entries"] if each["name"] == top.name]
    stored = gateway.request(f"{href}/main.js")
    assert (stored.body, stored.headers["Content-Security-Policy"]) == (b"window.ran = 1", "sandbox")

    browser.visit(f"{gateway.url}/+console")
    browser.click("#files a", "+console")
    browser.click("#files a", "main.js")
    browser.wait_for("#detail pre", "window.ran = 1")
    assert (
        browser.evaluate("import(arguments[0]).then(() => 'ran', () => 'refused')", f"{href}/main.js")
        == "refused"
    )
    with pytest.raises(AssertionError, match="TrustedHTML"):
        browser.evaluate("document.body.innerHTML = arguments[0]", MARKUP)
    browser.take_messages()

    page = gateway.request("/+console/")
    assert "default-src 'none'; script-src 'self';" in page.headers["Content-Security-Policy"]
    assert gateway.request("/+console/", If_None_Match=page.headers["ETag"]).status == 304
    assert (
        "Access-Control-Allow-Origin" not in gateway.request("/+console/api/sites", Origin="http://x").headers
    )


def test_bad_requests_are_refused(gateway, weather):
    for target, status in {
        "/+console/../webhdfs": 404,
        "/+console/leaflet.js/../../../etc/passwd": 404,
        "/+console/api/nothing": 404,
        "/+console/api/cells?path=/absent": 404,
        "/+console/api/cells?path=relative": 400,
        "/+console/api/cells?path=/%00": 400,
        "/+console/api/cells?bbox=1,2,3": 400,
        "/+console/api/cells?bbox=3,2,1,nan": 400,
        "/+console/api/cells?limit=2001": 400,
        "/+console/api/rows?path=/": 404,
        f"/+console/api/rows?path={weather.path}&terms=first.csv": 400,
        f"/+console/api/rows?path={weather.path}&terms=%2Bbbox=1": 400,
    }.items():
        reply = gateway.request(target)
        assert (reply.status, bool(reply.json["error"])) == (status, True), target
    assert gateway.request("/+console/api/sites", "POST").status == 405
    assert gateway.request("/+console/", Host="elsewhere.example").status == 403


def test_a_drawn_box_and_a_time_give_the_rows_of_a_scan(gateway, browser, weather):
    look(browser, gateway, weather.path)
    settle(browser, "/+.csv")
    assert browser.texts("#count") == [f"3,000 rows · the first {SHOWN_ROWS} are shown"]
    assert shown_ids(browser) == ids_of(row.line for row in ROWS[:SHOWN_ROWS])

    browser.wait_for(".cell-s")
    browser.click("#draw")
    (corners,) = browser.each(
        ".cell-s", "(r => [[r.left, r.top], [r.right, r.bottom]])(it.getBoundingClientRect())"
    )
    browser.drag(*corners)
    settle(browser, "+bbox=")
    (typed,) = browser.each("[name=bbox]", "it.value")
    box = [float(edge) for edge in typed.split(",")]
    assert box == pytest.approx([0, 0, 45, 45], abs=1)
    assert shown_ids(browser) == ids_of(View(bbox_term(*box)).scan(ROWS))

    browser.type("#from-slider", RIGHT)
    settle(browser, "+time=2020-01-02..")
    browser.type("[name=to]", "2020-03-01")
    browser.type("[name=terms]", f"temp>0{ENTER}")
    path = settle(browser, "temp>0")
    assert path == weather / f"+bbox={typed}+time=2020-01-02..2020-03-01+temp>0.csv"
    days = tables.time_term(tables.START + 86400, tables.START + 60 * 86400)
    expected = View(bbox_term(*box), days, tables.temp_term(">", 0)).scan(ROWS)
    assert shown_ids(browser) == ids_of(expected)
    assert len(browser.texts(".feature")) == len(expected) > 10

    browser.devtools(
        "Browser.grantPermissions", permissions=["clipboardReadWrite", "clipboardSanitizedWrite"]
    )
    browser.click("button", "Copy path")
    browser.wait_for("button", "Copied")
    copied = browser.evaluate("navigator.clipboard.readText()")
    assert rows_of((weather.disk.parent / copied[1:]).read_bytes()) == expected
    browser.click("#view a", "CSV")
    assert rows_of(browser.take_download()) == expected

    browser.type("[name=terms]", f"+absent=1{ENTER}")
    browser.wait_for("#detail .problem", "absent")


def test_rows_and_cells_keep_to_their_limits(federation, gateway, weather):
    assert api(gateway, "rows", path=weather.path, budget=1000).json.keys() == {"costly_bytes"}
    assert api(gateway, "rows", path=weather.path, terms="+temp>1000").json["count"] == 0

    place = Place(federation, "layout=records", "placement=geo", "precision=2", "replicas=2")
    place.put("few.csv", csv(ROWS[:60]))
    wide = Place(federation, "layout=records")
    wide.put("wide.csv", b"lon,lat,text\n" + (b"1,2," + b"x" * 100_000 + b"\n") * 30)
    federation.ctl("sync")
    assert {each["purpose"] for each in api(gateway, "activity").json["transfers"]} >= {
        "disperse",
        "replicate",
    }
    found = api(gateway, "rows", path=wide.path).json
    assert (found["count"], len(found["rows"])) == (30, (2 << 20) // 100_000)

    assert listed(api(gateway, "cells", path=place.path).json) == held(federation, place.path)
    coarse = api(gateway, "cells", path=place.path, limit=32).json
    assert (coarse["cut_to"], listed(coarse)) == (1, held(federation, place.path, 1))
    inside = {cell: sites for cell, sites in held(federation, place.path).items() if cell[0] in "stuvwxyz"}
    assert listed(api(gateway, "cells", path=place.path, bbox="1e-9,1e-9,180,90").json) == inside


def test_cells_have_their_sites_colours_and_follow_a_migration(federation, gateway, browser, weather):
    def agrees():
        return painted(browser) == {
            cell: set(sites) for cell, sites in held(federation, weather.path).items()
        }

    look(browser, gateway, weather.path, terms="temp>55")
    browser.wait_for(".cell")
    browser.wait_for("[data-site]")
    assert agrees()
    target = min(set("abc") - painted(browser)["s"])
    federation.ctl("migrate", weather.path, "--geohash", "s", "--to", target)
    rig.wait_until(lambda: painted(browser)["s"] == {target}, 30, "the cell to change colour")
    assert agrees()

    browser.click(".cell-s")
    assert settle(browser, "+bbox=") == weather / "+bbox=0,0,45,45+temp>55.csv"


def test_markup_stays_text(federation, gateway, browser):
    place = Place(federation, "layout=records")
    directory, name, column = f"<b>{MARKUP}", f"<script>{MARKUP}+.csv", "<svg onload=window.ran=1>"
    path = place.put(
        f"{directory}/{name}", f'lon,lat,{column},__proto__,7\n1,2,"<i>""x"",y</i>",b,c\n'.encode()
    )
    (place.disk / directory / os.fsdecode(b"\xff<u>.txt")).write_text(MARKUP)
    federation.ctl("job", "run", "--app", "grep", path, "--", "<i>")

    look(browser, gateway, place.path)
    browser.click("#files a", directory)
    browser.click("#files a", name)
    assert settle(browser, name) == f"{path}+.csv"
    assert browser.texts("#trail a")[-2:] == [directory, name]
    assert browser.texts("#detail th") == ["lon", "lat", column, "__proto__", "7"]
    assert browser.texts("#detail td") == ["1", "2", '<i>"x",y</i>', "b", "c"]
    browser.wait_for("#jobs .path", path)
    browser.wait_for("#jobs code", "<i>")
    browser.click("#view a", "CSV")
    assert browser.take_download() == (place.disk / directory / name).read_bytes()

    browser.click("#files a", "\\xff<u>.txt")
    assert browser.wait_for("#detail pre") == MARKUP
    look(browser, gateway, place / MARKUP)
    browser.wait_for("#detail .problem", MARKUP)
    assert browser.texts("body :is(b, i, u, script, img:not(h1 img), [onload])") == []


def test_a_scene_is_previewed_within_the_limit_and_cut_by_a_box(federation, gateway, browser):
    place = Place(federation, "layout=raster")
    pixels = np.random.default_rng(1).integers(1, 3, (3, 600, 800)).astype("uint16") * 1000
    pixels[:, :10] = 0
    grid = (4326, (10.0, 0.01, 0.0, 50.0, 0.0, -0.01))
    scene = write_scene(federation.dir / "scene.tif", pixels, grid, nodata=0)
    path = place.put(f"{MARKUP}.tif", scene.read_bytes())

    look(browser, gateway, path)
    settle(browser, ".tif+.tif")
    shown, sampled = pixels_of(browser, "#detail canvas"), pixels[:, 1::2, 1::2].transpose(1, 2, 0)
    np.testing.assert_array_equal(shown[..., :3], np.where(sampled == 2000, 255, 0))
    np.testing.assert_array_equal(shown[..., 3], np.where(sampled[..., 0], 255, 0))

    browser.type("[name=bbox]", "11,48,12,49")
    browser.type("[name=bands]", f"2{ENTER}")
    settle(browser, "+bands=2")
    window = pixels[1:2, 100:200, 100:200]
    np.testing.assert_array_equal(
        pixels_of(browser, "#detail canvas")[..., 0], np.where(window[0] == 2000, 255, 0)
    )
    browser.click("#view a", "NumPy")
    np.testing.assert_array_equal(np.load(io.BytesIO(browser.take_download())), window)


def test_tiles_are_previewed_and_kept_as_a_base_map(federation, gateway, browser):
    corners = Place(federation, "layout=records")
    corners.put("corners.csv", b"lon,lat\n-170,-70\n170,70\n")
    place = Place(federation, "layout=tiles", "scheme=tms")
    colours = {(x, y): [40 + 100 * x, 40 + 100 * y, 200] for x in range(2) for y in range(2)}
    for (x, y), colour in colours.items():
        place.put(f"1/{x}/{1 - y}.png", png(federation.dir, colour))
    os.setxattr(place.disk, "user.mbtiles.attribution", MARKUP.encode())

    def shows_tiles():
        corner = "[...it.getContext('2d').getImageData(9, 9, 1, 1).data].slice(0, 3)"
        found = dict(browser.each("[data-tile]", f"[it.dataset.tile, {corner}]"))
        return found == {f"1/{x}/{y}": colour for (x, y), colour in colours.items()}

    look(browser, gateway, place.path)
    browser.wait_for("#detail dd", MARKUP)
    rig.wait_until(shows_tiles, 30, "the tiles")
    browser.click("#detail a", "Keep as base map")
    browser.wait_for("#drop-base:not([hidden])")
    browser.click("#trail a", "All files")
    browser.click("#files a", corners.disk.name)
    settle(browser, corners.path)
    rig.wait_until(shows_tiles, 30, "the tiles under the rows")
    browser.click("#drop-base")
    rig.wait_until(lambda: not browser.texts("[data-tile]"), 30, "the tiles to go")
    browser.wait_for(".feature")


def test_a_transfer_and_a_job_show_their_progress(federation, gateway, browser):
    place = Place(federation, "sites=a")
    path = place.put(MARKUP, random.Random(1).randbytes(8_000_000))
    federation.ctl("sync", path)
    register(federation, "a", wait="/bin/sh -c 'sleep 60'")
    run = ("atlasctl", "-f", federation.path)
    migration = federation.spawn(*run, "migrate", path, "--to", "b", "--rate", "250K")
    job = federation.spawn(*run, "job", "run", "--app", "wait", path)

    def running(kind):
        return [each for each in api(gateway, "activity").json[kind] if each["state"] == "running"]

    rig.wait_until(
        lambda: running("jobs") and any(each["done_bytes"] > 80_000 for each in running("transfers"))
    )
    look(browser, gateway, place.path)
    assert "of 8.0 MB" in browser.wait_for("#transfers [data-state=running]", path)
    (percent,) = browser.each("#transfers [data-state=running] .bar", "Number(it.ariaValueNow)")
    assert 0 < percent < 100
    assert browser.texts("#transfers [data-state=running] .part .clipped") == ["a", "b"]
    number = federation.json("job", "list")["jobs"][0]["id"]
    assert f"{number} wait" in browser.wait_for("#jobs [data-state=running]", path)

    migration.terminate()
    federation.ctl("job", "cancel", number)
    job.wait()
    federation.ctl("migrate", path, "--to", "c")
    browser.wait_for("#jobs [data-state=cancelled]", path)
    browser.wait_for("#transfers [data-state=stopped]", path)
    browser.wait_for("#transfers [data-state=done]", path)
    done = api(gateway, "activity").json["transfers"][0]
    legs = [(leg["from"]["name"], leg["to"]["name"], leg["bytes"]) for leg in done["legs"]]
    assert (done["purpose"], done["done_bytes"], legs) == ("migrate", 8_000_000, [("a", "c", 8_000_000)])
    assert tables.site_of(federation, path) == "c"


@pytest.mark.root
def test_a_caller_sees_only_what_its_permissions_allow(federation, public, browser):
    place = Place(federation, "layout=records")
    west, east = ([row for row in ROWS[:200] if (row.lon < 0) == side] for side in (True, False))
    shared, secret = place.put("west.csv", csv(west)), place.put("private/secret.csv", csv(east))
    shutil.chown(place.disk / "private", ALICE)
    (place.disk / "private").chmod(0o700)
    federation.ctl("job", "run", "--app", "grep", secret, "--", "Oslo")
    federation.ctl("sync", place.path)
    federation.ctl("migrate", secret, "--to", "b")

    for token, files, rows in ((None, [shared], west), (BOBS, [shared], west), (ALICES, None, west + east)):
        cells = api(public, "cells", token, path=place.path).json
        assert listed(cells) == held(federation, place.path, files=files)
        assert api(public, "describe", token, path=place.path).json["records"]["rows"] == len(rows)
        assert api(public, "rows", token, path=place.path, terms="+partial").json["count"] == len(rows)
    for route in ("stat", "cells", "describe", "rows"):
        assert api(public, route, BOBS, path=secret).status == 403
    refusal = api(public, "rows", BOBS, path=place.path)
    assert refusal.status == 403 and b"secret" not in refusal.body
    assert {api(public, route).status for route in ("sites", "activity")} == {403}
    assert api(public, "sites", "x" * 32).status == 401
    for token, visible in ((BOBS, False), (ALICES, True)):
        reply = api(public, "activity", token)
        assert (b"secret" in reply.body, b"Oslo" in reply.body) == (visible, visible)
        assert {any(each["hidden"] for each in works) for works in reply.json.values()} == {not visible}

    look(browser, public, place.path)
    browser.wait_for("#watch", "only to those who sign in")
    browser.click("#detail button", "Leave out")
    settle(browser, "+partial")
    assert shown_ids(browser) == ids_of(row.line for row in west)
    browser.click("#sign")
    browser.type("#token", ALICES + ENTER)
    browser.wait_for("#user", ALICE)
    settle(browser, "+partial")
    browser.wait_for("#jobs .path", secret)
    browser.click("#view a", "CSV")
    assert rows_of(browser.take_download()) == sorted(row.line for row in west + east)


def test_without_leaflet_or_a_token_it_says_what_is_needed(federation, browser, weather, tmp_path):
    tokens = write_tokens(tmp_path / "tokens", f"{ALICE} {ALICES}")
    with Gateway(federation, "--tokens", tokens, "--leaflet", tmp_path) as closed:
        assert {api(closed, route).status for route in ("session", "sites", "cells", "describe")} == {401}
        look(browser, closed, weather.path, bbox="170,0,-170,20")
        browser.wait_for("#map", "install libjs-leaflet")
        browser.wait_for("dialog[open]")
        browser.type("#token", BOBS + ENTER)
        browser.wait_for("#sign-in-note", "the token is unknown")
        browser.type("#token", SELECT_ALL + ALICES + ENTER)
        settle(browser, "+bbox=")
        assert shown_ids(browser) == ids_of(View(bbox_term(170, 0, -170, 20)).scan(ROWS))


def test_sites_show_their_health_space_and_links(federation, gateway, browser):
    federation.ctl("site", "set", "b", "link=25M", "free=3G", "group=north")
    root = federation.site_root("c")
    marker = root / ".atlasfs-site"
    marker.rename(root / "aside")
    try:
        rig.wait_until(
            lambda: tables.sites(federation)["c"]["state"] == "no-marker", 30, "the site to notice"
        )
        look(browser, gateway, "/absent")
        browser.wait_for("#health", "1 site not up")
        states = dict(browser.each("[data-site]", "[it.dataset.site, it.querySelector('.tag').textContent]"))
        sites = tables.sites(federation)
        assert states == {name: site["state"] for name, site in sites.items()}
        assert browser.texts("[data-site=c] .problem") == [sites["c"]["problem"]]
        (card,) = browser.texts("[data-site=b]")
        assert all(text in card for text in ("north", "3.0 GB free", "link 25 MB/s")), card
    finally:
        (root / "aside").rename(marker)
