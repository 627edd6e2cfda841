"""Reading time at 10^5 and 10^6 rows, beside pandas.read_csv, which parses no dates and checks nothing."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator import read_series, read_sessions

ZONE = "Europe/Berlin"
DIALECT = {"sep": ";", "decimal": ","}


def _local(times: pd.DatetimeIndex) -> list[str]:
    """Return the times as dd.mm.yyyy hh:mm on the local clock."""
    iso = np.datetime_as_string(times.tz_localize(None).to_numpy(), unit="m").tolist()
    return [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]}" for t in iso]


def _series(path: Path, rows: int) -> Callable[[Any], bool]:
    """Write five-minute prices over many clock changes, and return the check of what is read."""
    times = pd.date_range("2015", periods=rows, freq="5min", tz=ZONE)
    prices = np.random.default_rng(1).normal(80, 40, rows).round(2)
    pd.DataFrame({"time": _local(times), "price [EUR/MWh]": prices}).to_csv(path, index=False, **DIALECT)
    return lambda series: (series.index == times).all() and np.array_equal(series, prices)


def _sessions(path: Path, rows: int) -> Callable[[Any], bool]:
    """Write three years of daytime sessions, and return the check of what is read."""
    rng = np.random.default_rng(2)
    minutes = np.sort(1440 * rng.integers(0, 1095, rows) + rng.integers(360, 900, rows))
    arrival = (pd.Timestamp("2021") + pd.to_timedelta(minutes, "min")).tz_localize(ZONE)
    departure = arrival + pd.to_timedelta(rng.integers(180, 480, rows), "min")
    energy = rng.uniform(1, 20, rows).round(2)
    columns = {"Plug in": _local(arrival), "Plug out": _local(departure), "Energy (kWh)": energy}
    pd.DataFrame(columns).to_csv(path, index_label="Session", **DIALECT)
    return lambda log: (
        (log.sessions.arrival == arrival).all()
        and (log.sessions.departure == departure).all()
        and np.array_equal(log.sessions.energy_kwh, energy)
    )


def _best_of_three(call: Callable[[], Any]) -> tuple[float, Any]:
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def run(sizes: tuple[int, ...] = (100_000, 1_000_000)) -> list[dict]:
    """Return a row for each reader and size. Raises if a reader's result is not what was written."""
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for reader, write in ((read_series, _series), (read_sessions, _sessions)):
            for rows in sizes:
                is_right = write(path, rows)
                seconds, result = _best_of_three(partial(reader, path, ZONE))
                if not is_right(result):
                    raise RuntimeError(f"{reader.__name__} misread the file of {rows:,} rows")
                results.append(
                    {
                        "reader": reader.__name__,
                        "rows": rows,
                        "megabytes": path.stat().st_size / 1e6,
                        "seconds": seconds,
                        "read_csv_seconds": _best_of_three(partial(pd.read_csv, path, **DIALECT))[0],
                        "microseconds_per_row": 1e6 * seconds / rows,
                    }
                )
    return results


if __name__ == "__main__":
    print(pd.DataFrame(run()).round(2).to_string(index=False))
