"""The dashboard, in a browser and over HTTP, on runs of the toy pipeline."""

import http.client
import json
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from bids_app.dashboard.server import DashboardServer
from bids_app.main import main
from gyral.dataset.reviews import read_exclusions
from gyral.dataset.tables import read_table

NOTE = '=motion <img src=x onerror="throw 1">'
expect.set_options(timeout=60_000)


@contextmanager
def serving(out_dir, token=""):
    out_dir.mkdir(exist_ok=True)
    with DashboardServer(out_dir, "127.0.0.1", 0, token) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_watching_and_reviewing_a_run(study, page, tmp_path):
    (study.orders / "01.wait").touch()
    (study.orders / "02.refuse").touch()
    with serving(study.out) as address:
        page.goto(f"http://{address}/")
        job = study.start("--nprocs", "2", "--anat-only")
        expect(page.locator("#sub-01 .node.r")).to_have_attribute("title", "Total (a) (running)")
        expect(page.locator("#sub-01 .snapshots img")).to_have_js_property("naturalWidth", 1500)
        expect(page.locator("#sub-02 .notice.error")).to_contain_text("upside down")
        expect(page.locator("#sub-02 pre")).to_contain_text("Traceback")
        expect(page.locator("h1")).to_have_text("Toy")
        job.kill()
        expect(page.locator("#sub-01 .status")).to_have_text("lost")
        for order in study.orders.iterdir():
            order.unlink()
        study.start("--nprocs", "2", "--anat-only")
        expect(page.locator(".status")).to_have_text(["done", "done"])

        for key in ("j", "x", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#enlarged b")).to_have_text("sub-02 (excluded): Picture")
        page.keyboard.press("n")
        page.keyboard.insert_text(NOTE)
        page.wait_for_function("unsaved.size === 0")
    assert read_exclusions(study.out) == {"sub-02": NOTE}

    with serving(study.out) as address:
        page.goto(f"http://{address}/")
        page.select_option("[name=flag]", "excluded")
        expect(page.locator(".person .name")).to_have_text(["sub-02"])
        expect(page.locator("#sub-02 .note")).to_have_value(NOTE)
        with page.expect_download() as download:
            page.click("#export")
        table = read_table(download.value.path())
        assert table.columns == ["participant_id", "Exclude", "Note"]
        assert (table.text("Exclude"), table.text("Note")[1]) == (["0", "1"], NOTE)

    assert main(["dashboard", str(study.out), "--export", str(tmp_path / "site")]) == 0
    page.goto((tmp_path / "site" / "index.html").as_uri())
    expect(page.locator("#sub-02 .exclude")).to_be_checked()
    expect(page.locator("#sub-02 .snapshots img")).to_have_js_property("naturalWidth", 1500)
    assert not list((tmp_path / "site").rglob("*.nii.gz"))


def status(address, route, body=None, **headers):
    connection = http.client.HTTPConnection(address)
    headers = {"Content-Type": "application/json"} | headers
    connection.request("POST" if body else "GET", route, body, headers)
    with connection.getresponse() as response:
        return response.status


def test_the_server_keeps_to_its_folder_and_its_user(study, monkeypatch):
    assert study.run("--participant-label", "01", "--anat-only") == 0
    (study.out / "link.json").symlink_to(study.bids / "dataset_description.json")
    route, review = "/api/review/sub-01", json.dumps({"exclude": True, "note": ""})
    with serving(study.out) as address:
        assert status(address, "/files/sub-01.html") == 200
        assert status(address, "/files/../raw%20data/dataset_description.json") == 404
        assert status(address, "/files/link.json") == 404
        assert status(address, "/", Host="elsewhere.example") == 403
        assert status(address, route, review, Origin="http://elsewhere.example") == 403
        assert status(address, route, review, **{"Content-Type": "text/plain"}) == 415
        assert status(address, route, review, **{"Content-Length": "999999"}) == 413
        assert status(address, route, '{"exclude": "yes"}') == 400
        assert status(address, "/api/review/sub-99", review) == 404
        assert not read_exclusions(study.out)
        assert status(address, route, review, Origin=f"http://{address}") == 200
    with serving(study.out, token="secret") as address:
        assert status(address, "/api/state") == status(address, "/?token=wrong") == 401
        assert status(address, "/api/state", Cookie=f"gyral-{address.split(':')[1]}=secret") == 200
    monkeypatch.setattr(DashboardServer, "server_bind", lambda self: pytest.fail("would listen"))
    with pytest.raises(ValueError, match="needs a token"):
        DashboardServer(study.out, "0.0.0.0", 0)
