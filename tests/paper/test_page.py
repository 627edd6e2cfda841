import json
import re

from dr_aggregator.paper.claims import Claim
from dr_aggregator.paper.thermostats import TclCase, TclRatios
from dr_aggregator.report.page import add_line, new_figure, render_page

TEXT = "</script><b>north</b> & south"


def test_text_stays_text_in_tables_and_figures():
    figure = new_figure("x", "y")
    add_line(figure, TEXT, [0, 1], [2, 3], 0)
    page = render_page(
        "paper/templates/paper.html",
        figures=dict.fromkeys(["triangles", "outer", "sufficient", "volumes", "errors"], figure),
        claims=[Claim(TEXT, "", "", "agrees")],
        tcls=[TclRatios(TclCase("low", 2), 1, 1, 1, 1, 0, nested=True)],
        **{"tcl_variants": [], "storage_errors": [], "full": False, "pairs": 0, "seed": 0, "version": ""},
    )
    escaped = "&lt;/script&gt;&lt;b&gt;north&lt;/b&gt; &amp; south"
    assert "<b>north" not in page
    assert f"<td>{escaped}</td>" in page
    assert json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["data"][0]["name"] == escaped
