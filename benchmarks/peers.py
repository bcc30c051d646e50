"""The same work done with pandas, pvcaptest and RdTools at their defaults. It runs in the peers' own environment."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rdtools

DC_KW, GAMMA = 5000, -0.0037


def read(files: list[Path]) -> pd.DataFrame:
    pieces = [
        pd.read_parquet(f) if f.suffix == ".parquet" else pd.read_csv(f, parse_dates=["Timestamp"]) for f in files
    ]
    data = pd.concat(pieces).set_index("Timestamp").tz_localize("Etc/GMT+5")
    data.index = data.index.as_unit("ns")
    return data.assign(poa=data.filter(like="POA ").mean(axis=1)).asfreq(data.index[1] - data.index[0])


def trends(data: pd.DataFrame, with_soiling: bool) -> dict[str, float]:
    np.random.seed(0)
    started = time.perf_counter()
    analysis = rdtools.TrendAnalysis(
        data["Meter"], poa_global=data["poa"], temperature_cell=data["Module"], gamma_pdc=GAMMA, power_dc_rated=DC_KW
    )
    analysis.sensor_analysis(["yoy_degradation"], yoy_kwargs={"confidence_level": 95})
    rate = analysis.results["sensor"]["yoy_degradation"]
    result = {
        "rate": rate["p50_rd"],
        "low": rate["rd_confidence_interval"][0],
        "high": rate["rd_confidence_interval"][1],
    }
    result["degradation_seconds"] = time.perf_counter() - started
    if with_soiling:
        from rdtools import soiling

        started = time.perf_counter()
        try:
            result["soiling"] = soiling.soiling_srr(
                analysis.sensor_aggregated_performance, analysis.sensor_aggregated_insolation
            )[0]
        except soiling.NoValidIntervalError:
            result["soiling"] = 1.0
        result["soiling_seconds"] = time.perf_counter() - started
    return result


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(trends(read([Path(sys.argv[1])]), with_soiling=True)))
