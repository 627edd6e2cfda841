import html
import json
import os
import re
import shutil
import subprocess

import pytest

from dr_aggregator.report.compare import write_comparison
from dr_aggregator.report.run import write_report
from dr_aggregator.results.summary import write_json
from tests.report.nets import feeders, write_net
from tests.report.pages import figures
from tests.results.folders import calls, compare_folders, write_run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "</script><img src=x onerror=boom()>"

# The policy turns every request into a report. The canary and the throw show that both traps work.
PROBE = """<head>
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:">
<script>
  const seen = { requests: [], errors: [] };
  addEventListener("securitypolicyviolation", event => seen.requests.push(event.effectiveDirective));
  addEventListener("error", event => seen.errors.push(event.message));
  addEventListener("unhandledrejection", event => seen.errors.push(String(event.reason)));
  addEventListener("load", () => setTimeout(() => {
    seen.drawn = [...document.querySelectorAll(".plot")].map(plot =>
      [...plot.querySelectorAll(".cartesianlayer .trace, .hm")].filter(part => part.getBBox().width).length);
    seen.legends = [...document.querySelectorAll(".legendtext")].map(label => label.textContent);
    document.body.textContent = JSON.stringify(seen);
  }, 500));
</script>
<script>fetch("data:,canary").catch(() => {}); throw "canary";</script>
"""


def opened(page, scratch):
    probed = scratch / "probed.html"
    probed.write_text(page.read_text("utf-8").replace("<head>", PROBE, 1), "utf-8")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={scratch / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = [CHROMIUM, *flags, "--virtual-time-budget=5000", "--dump-dom", probed.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout
    return json.loads(html.unescape(re.search(r"<body>(\{.*\})\s*</body>", dom, re.S)[1]))


@pytest.mark.skipif(CHROMIUM is None, reason="no chromium on PATH")
def test_both_pages_draw_every_figure_without_a_request_or_an_error(tmp_path):
    names = ["uncontrolled", "outer_pooled", "negotiated"]
    event = {"kind": "curtailment", "aggregator": NAME, "after_hours": 1, "hours": 0.5, "limit_mw": 1}
    for saving, name in enumerate(names):
        write_run(
            tmp_path / name,
            6,
            {NAME: {"realised_mw": [1, 2, 1, 0, 3, 1]}},
            [{}, {"kind": "ev"}, {"kind": "battery"}],
            {"cost": 100 - saving, "promised_cost": 90, "rounds": 3, "gap": 0.1},
            events=[event],
            reserves=[{"aggregator": NAME, "price": 5} | calls(2, 1, 6)] * (name == "negotiated"),
        )
    net = feeders()
    net.bus["name"] = NAME
    write_net(tmp_path / "negotiated", net, price={2: 55.0}, vm_pu={4: 0.85}, loading={"line 1": 120.0})
    write_report(tmp_path / "negotiated")
    write_json(tmp_path / "compare.json", compare_folders(tmp_path, {name: {} for name in names}))
    write_comparison(tmp_path)

    for page, count, label in (("negotiated/report.html", 18, NAME), ("compare.html", 6, "promised")):
        seen = opened(tmp_path / page, tmp_path)
        assert (seen["requests"], seen["errors"]) == (["connect-src"], ["Uncaught canary"])
        assert seen["drawn"] == [len(figure["data"]) for figure in figures(tmp_path / page).values()]
        assert len(seen["drawn"]) == count
        assert label in seen["legends"]
