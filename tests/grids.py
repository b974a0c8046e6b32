"""Grids and readings for the tests, with exact answers that share no code with the package."""

import numpy as np
import pandas as pd
import xarray as xr

import distenkbf as dk

RADIUS = 6371.0


def still(t, x, a, dt):
    return x


def in_space(lat, lon):
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return RADIUS * np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
    )


def sphere(lat, lon, land=None, name="sst"):
    values = np.zeros((len(lat), len(lon)))
    if land is not None:
        values[land(*np.meshgrid(lat, lon, indexing="ij"))] = np.nan
    coords = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("lat", "lon"), name=name, attrs={"units": "K"})


def globe(step=10):
    """From north to south and from the date line, with a continent."""
    lat, lon = np.arange(90 - step / 2, -90, -step), np.arange(-180, 180, step * 1.0)
    return sphere(lat, lon, lambda lat, lon: (abs(lat) < 40) & (lon > 0) & (lon < 60))


def correlations(grid, length):
    lat, lon = xr.broadcast(grid.lat, grid.lon)
    points = in_space(lat.values.ravel(), lon.values.ravel())
    sea = np.isfinite(grid.values.ravel())
    squares = ((points[:, None] - points) ** 2).sum(-1)
    return np.exp(-squares / (2 * length**2)) * sea * sea[:, None]


def bilinear(grid, lat, lon):
    """H for a regular grid that goes round the Earth; a row of NaN where a corner is land."""
    lats, lons = grid.lat.values, grid.lon.values
    i, j = (lat - lats[0]) / (lats[1] - lats[0]), (lon - lons[0]) % 360 / (lons[1] - lons[0])
    H = np.zeros((len(lat), *grid.shape))
    for di, dj in np.ndindex(2, 2):
        weights = abs(1 - di - i % 1) * abs(1 - dj - j % 1)
        H[np.arange(len(lat)), i.astype(int) + di, (j.astype(int) + dj) % len(lons)] = weights
    H = H.reshape(len(lat), -1)
    return np.where(H @ np.isnan(grid.values.ravel()) > 0, np.nan, H.T).T


class Ocean:
    """A field that drifts east and fades, read by ships that are somewhere else each day."""

    keep, std, length, R = 0.9, 0.4, 2000.0, 0.04

    def __init__(self, seed, days=30, ships=60, step=10, wild_share=0.0):
        rng, self.grid = np.random.default_rng(seed), globe(step)
        self.sea = np.isfinite(self.grid.values.ravel())
        self.C = correlations(self.grid, self.length)
        values, vectors = np.linalg.eigh(self.C)
        root = vectors * np.sqrt(values.clip(0)) * self.sea[:, None]
        self.F = self.sea[:, None] * self.step(0, np.eye(self.grid.size), None, 1)
        x, tables, self.truth, self.H = root @ rng.normal(size=len(root)), [], [], []
        for day in range(days):
            x = self.F @ x + self.std * root @ rng.normal(size=len(x)) if day else x
            lat = np.degrees(
                np.arcsin(rng.uniform(-1, 1, ships) * np.sin(np.radians(89 - step / 2)))
            )
            lon = rng.uniform(0, 360, ships)
            H = bilinear(self.grid, lat, lon)
            on = np.isfinite(H[:, 0])
            wild = rng.uniform(size=on.sum()) < wild_share
            sst = H[on] @ x + self.R**0.5 * rng.normal(size=on.sum())
            sst += wild * rng.choice([-1, 1], on.sum()) * rng.uniform(12, 30, on.sum())
            columns = {"day": day, "lat": lat[on], "lon": lon[on], "sst": sst, "wild": wild}
            tables.append(pd.DataFrame(columns))
            self.truth.append(x), self.H.append(H[on])
        self.table = pd.concat(tables, ignore_index=True)
        self.truth = np.array(self.truth)

    def step(self, t, x, a, dt):
        field = x.reshape(*self.grid.shape, -1)
        return self.keep * (0.7 * field + 0.3 * np.roll(field, 1, axis=1)).reshape(x.shape)

    def kalman(self, std=None, length=None):
        """Means, sds and the log evidence, from the readings that are not wild."""
        Q = (std or self.std) ** 2 * correlations(self.grid, length or self.length)
        mean, P, means, stds, evidence = np.zeros(len(Q)), self.C, [], [], 0
        for (day, rows), H in zip(self.table.groupby("day"), self.H, strict=True):
            if day:
                mean, P = self.F @ mean, self.F @ P @ self.F.T + Q
            H, y = H[~rows.wild.values], rows.sst.values[~rows.wild.values]
            S = H @ P @ H.T + self.R * np.eye(len(y))
            d, gain = y - H @ mean, np.linalg.solve(S, H @ P).T
            evidence -= (d @ np.linalg.solve(S, d) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
            mean, P = mean + gain @ d, P - gain @ H @ P
            means.append(mean), stds.append(np.sqrt(P.diagonal().clip(0)))
        return np.array(means), np.array(stds), evidence

    def model(self, **changes):
        return {
            "step": self.step,
            "grid": self.grid,
            "Q": {"std": self.std, "length": self.length},
            "x0": {"mean": 0, "cov": {"std": 1, "length": self.length}},
        } | changes

    def problem(self, name="enkbf", **settings):
        """With all that ranks and checkpoints must agree on."""
        table = self.table.assign(day=self.table.day - np.arange(len(self.table)) % 3 / 4)
        table = table[table.day >= 0].sample(frac=1, random_state=0)
        model = self.model(step=lambda t, x, a, dt: x + dt * (self.step(t, x, a, dt) - x))
        if name == "hybrid":
            model["Q"] = {"std": self.std, "length": lambda a: a[0]}
            model["parameters"] = {"length": {"dist": "lognormal", "mu": 7.6, "sigma": 0.3}}
        usual = {
            "members": 11,
            "cycle": 1,
            "inflation": "adaptive",
            "localisation": {"radius": 3000},
        }
        readings = dk.Observations(**self.observations(table, gate=6, withhold=0.2))
        return dk.Model(**model), readings, dk.Method(name, **usual | settings)

    def observations(self, table=None, **changes):
        table = (self.table if table is None else table).drop(columns="wild")
        given = {"kind": "discrete", "data": table, "time": "day", "positions": ["lat", "lon"]}
        return given | {"R": self.R} | changes
