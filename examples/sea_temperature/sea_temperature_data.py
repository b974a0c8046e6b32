"""Writes sea_anomalies.nc and sea_readings.csv, given the path of ostia_monthly.nc.

Each month 2% of the cells are read, with an error of 0.1 K. The rest are listed as they are.
"""

import sys

import numpy as np
import xarray

if len(sys.argv) != 2:
    sys.exit(__doc__)
months = xarray.open_dataset(sys.argv[1]).surface_temperature.reset_coords(drop=True)
months = months.where(months.notnull().all("time")).groupby("time.month")
anomalies = (months - months.mean()).drop_vars("month").rename("anomaly")
anomalies.attrs = {"long_name": "sea-surface temperature anomaly", "units": "K"}
anomalies.isel(time=0, drop=True).to_netcdf("sea_anomalies.nc")

table, rng = anomalies.to_dataframe().dropna().reset_index(), np.random.default_rng(0)
is_read = rng.uniform(size=len(table)) < 0.02
table["anomaly"] += is_read * rng.normal(0, 0.1, len(table))
table.assign(unread=1 - is_read).to_csv("sea_readings.csv", index=False, float_format="%.4f")
