"""Run the paper's experiments, and write its figures and a table of its claims."""

import json
from collections.abc import Callable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from dr_aggregator.paper import figures
from dr_aggregator.paper.claims import Claim, analytic_claims, storage_claims, tcl_claims
from dr_aggregator.paper.storage_pairs import draw_pairs, pair_error, pair_volume
from dr_aggregator.paper.thermostats import SPREADS, TclCase, tcl_ratios
from dr_aggregator.report.page import render_page
from dr_aggregator.results.tables import prepare_folder, write_text

PAGE, TABLE = "paper.html", "claims.json"
_SEED = 0


def reproduce(
    out: Path, *, full: bool = False, overwrite: bool = False, progress: Callable[[str], None] | None = None
) -> tuple[Claim, ...]:
    """Write paper.html and claims.json into the folder `out`, and return the claims.

    The quick form has 100 pairs of storage loads in place of 1,000, fewer horizons and fewer samples.
    `progress` is called with a line of text as each experiment starts.
    """
    out, say = Path(out), progress or (lambda _: None)
    prepare_folder(out, overwrite, (PAGE, TABLE))  # before minutes of work
    pairs, samples = (1000, 400_000) if full else (100, 8000)

    say("Example 1 and Propositions 1 to 3")
    claims = analytic_claims(_SEED)
    ratios, variants, volumes, errors = [], [], [], []
    for heterogeneity in SPREADS:
        say(f"Figure 2: TCLs with {heterogeneity} heterogeneity")
        for slots in range(2, 21) if full else (2, 4, 6, 8, 12, 20):
            ratios.append(tcl_ratios(TclCase(heterogeneity, slots), samples, _SEED))
        # None is hotter than 32 °C, above which some loads cannot hold their set point.
        for ambient_c, deadband_k in ((28, 0.3), (30, 0.3), (32, 0.15)):
            variants.append(tcl_ratios(TclCase(heterogeneity, 8, ambient_c, deadband_k), samples, _SEED))
    for periods in range(2, 21) if full else (2, 4, 6, 12, 20):
        say(f"Figure 3: storage volumes for D = {periods}")
        volumes.append(pair_volume(draw_pairs(pairs, periods, _SEED)))
    for periods in range(2, 9 if full else 7):
        say(f"Figure 4: storage errors for D = {periods}")
        errors.append(pair_error(draw_pairs(pairs, periods, _SEED)))
    claims += tcl_claims(ratios) + storage_claims(volumes, errors)

    about = {"version": version("dr-aggregator"), "full": full, "seed": _SEED, "pairs": pairs}
    tables: dict[str, list] = {
        "claims": claims,
        "tcls": ratios,
        "tcl_variants": variants,
        "storage_volumes": volumes,
        "storage_errors": errors,
    }
    outer = {"widened": "Widened bands", "tightest": "Tightest loads", "tangent": "Tangent rows"}
    drawn = {
        "triangles": figures.triangles(),
        "outer": figures.tcl_volumes(ratios, outer, "linear"),
        "sufficient": figures.tcl_volumes(ratios, {"sufficient": "Sufficient battery"}, "log"),
        "volumes": figures.pair_volumes(volumes, errors),
        "errors": figures.pair_errors(errors),
    }
    page = render_page("paper/templates/paper.html", figures=drawn, **about, **tables)
    table = json.dumps({"format_version": 1, **about, **tables}, default=asdict, indent=2, ensure_ascii=False)
    write_text(out / PAGE, page)
    write_text(out / TABLE, table + "\n")
    return tuple(claims)
