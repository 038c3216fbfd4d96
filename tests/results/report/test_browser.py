"""The report in headless Chromium, driven by a script that is added to the page."""

import html
import json
import re
import shutil
import subprocess

import pytest

from tests.results.factories import curve, info
from zobench.results.api import report
from zobench.results.store import write_run

BROWSER = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--no-first-run", "--no-proxy-server"]
HOSTILE = "<img src=x onerror=alert(1)></script>"
DRIVER = """<script>
const seen = {errors: []};
addEventListener("error", (event) => seen.errors.push(event.message));
document.addEventListener("securitypolicyviolation", (e) => seen.errors.push(e.blockedURI));
addEventListener("load", async () => { try {
  seen.first = document.querySelector("h2 + *").textContent;
  seen.widths = [...document.images].map((image) => image.naturalWidth);
  seen.text = document.querySelector("table").textContent;
  const table = document.querySelector("table");
  seen.orders = [1, 1, 0].map((column) => {
    table.tHead.rows[0].cells[column].click();
    return [...table.tBodies[0].rows].map((row) => row.cells[1].textContent.split(" ")[0]);
  });
  } catch (error) { seen.errors.push(String(error)); }
  document.body.replaceChildren(Object.assign(document.createElement("output"),
    {textContent: JSON.stringify(seen)}));
});
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_figures_show_names_stay_text_and_tables_sort(tmp_path):
    for method, end in (("mezo", 0.6), ("conmezo", 0.7), (HOSTILE, 0.8), ("adamw", 1.0)):
        rows = curve([0.5 + (end - 0.5) * part / 4 for part in range(5)], test_loss=1 - end)
        write_run(tmp_path, info(method, settings="tuned", first_order=method == "adamw"), rows)
    page = report([tmp_path], tmp_path / "report")
    text = page.read_text("utf-8")
    page.write_text(text.replace("<title>", DRIVER + "<title>", 1), "utf-8")
    command = [BROWSER, "--headless", "--no-sandbox", "--disable-gpu", "--window-size=1200,1000"]
    command += [f"--user-data-dir={tmp_path}/profile", "--virtual-time-budget=20000", *OFFLINE]
    done = subprocess.run([*command, "--dump-dom", page.as_uri()], capture_output=True, timeout=240)
    seen = json.loads(html.unescape(re.findall("<output>(.*?)</output>", done.stdout.decode())[-1]))

    assert seen["errors"] == [] and "times as fast as MeZO" in seen["first"]
    assert min(seen["widths"]) > 100 and HOSTILE in seen["text"]
    falling = ["100.0", "80.0", "70.0", "60.0", "50.0"]
    assert seen["orders"][:2] == [falling, falling[::-1]] and seen["orders"][2][0] == "50.0"
