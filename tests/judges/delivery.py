"""A town's air conditioners and cars under disturbances, and its figures, worked out from the tables."""

import json

import pandas as pd

import dr_aggregator as dra
from dr_aggregator.studies.compare import compare_modes

SWITCHING = "switching = true"
ALL = """weather_error_k = 1
parameter_error = 0.1
unknown_arrivals = true
early_departures = 0.1
opt_outs = 0.05
switching = true
lost_setpoints = 0.02"""
MORE = f"""{ALL}
setpoint_delay_minutes = 1
temperature_noise_k = 0.1
meter_noise = 0.02
second_mass = 2"""
TARIFF = "[60, 45, 70, 110, 55, 40, 150, 120]"  # invented
SUMMER = "temperature_c = [25, 24, 26, 30, 33, 33, 30, 27]"


def smard(path):
    return f'{{ file = {json.dumps(str(path))}, column = "Deutschland/Luxemburg" }}'


def town(folder, disturbances, seed, tracking=True, **keys):
    """Write the scenario, and return its path."""
    keys = {
        "start": "2024-07-15T12:00:00", "hours": 24, "minutes": 15, "mode": "negotiated", "count": 500,
        "net": "simple_mv_open_ring_net", "place": "bus = 3", "price": TARIFF, "weather": SUMMER, "more": "",
    } | keys  # fmt: skip
    text = """
        [simulation]
        start = {start}
        timezone = "Europe/Berlin"
        hours = {hours}
        step_minutes = {minutes}
        seed = {seed}
        mode = "{mode}"
        [grid]
        source = "{net}"
        price = {price}
        [operator]
        ac_check = false
        [weather]
        {weather}
        [disturbances]
        {disturbances}
        [[aggregator]]
        name = "town"
        {place}
        tracking = {tracking}
        fleet = [{{ kind = "tcl", count = {count}, deadband_k = 1.0 }}, {{ kind = "ev", count = {count} }}]
        {more}
        """.format(seed=seed, disturbances=disturbances, tracking=str(tracking).lower(), **keys)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "town.toml").write_text(text, encoding="utf-8")
    return folder / "town.toml"


def undelivered_share(out):
    sites = pd.read_csv(out / "sites.csv")
    return (sites["dispatch_mw"] - sites["realised_mw"]).abs().sum() / sites["dispatch_mw"].abs().sum()


def compared(folder, disturbances, seed, tracking=True, mode="negotiated", **keys):
    """Return the run's saving against the same loads left alone, and how it delivered."""
    path = town(folder, disturbances, seed, tracking, mode=mode, **keys)
    saving = compare_modes(path, folder / "out", overwrite=True, modes=[mode])["runs"][mode]["saving"]
    fleets, alone = (pd.read_csv(folder / "out" / run / "fleets.csv") for run in (mode, "uncontrolled"))
    return {
        "saving": saving,
        "undelivered": undelivered_share(folder / "out" / mode),
        "comfort_kh": fleets["comfort_violation_kh"].sum(),
        "comfort_alone_kh": alone["comfort_violation_kh"].sum(),
        "switchings": fleets["switchings"].sum(),
        "switchings_alone": alone["switchings"].sum(),
        "unserved_kwh": fleets["unserved_kwh"].sum(),
    }


def calls(folder, disturbances, seeds, probability, direction, call_hours=1, least=500, **keys):
    """Run one seed after another until there are so many calls, and return their rows."""
    reserve = f"""[[reserve]]
        aggregator = "town"
        direction = "{direction}"
        hours = {call_hours}
        probability = {probability}
        call_chance = 0.8"""
    rows = []
    for seed in seeds:
        path = town(folder, disturbances, seed, more=reserve, **keys)
        with dra.Simulation(path, folder / str(seed)) as simulation:
            while not simulation.done:
                simulation.step()
        rows.append(pd.read_csv(folder / str(seed) / "reserves.csv").query("called == 1"))
        if sum(map(len, rows)) >= least:
            break
    return pd.concat(rows)
