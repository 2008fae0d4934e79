"""Checksums of what a prepared file holds, whichever library wrote it."""

import hashlib

import numpy as np
import pandas as pd
import pooch
import xarray as xr


def of_bytes(path):
    return pooch.file_hash(path)


def of_arrays(arrays):
    """Names, shapes and values. Numbers count in single precision, whatever their type and format."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = np.asarray(arrays[name])
        digest.update(f"{name}{values.shape}".encode())
        if values.dtype.kind in "biuf":
            # NaN and zero can each be stored in several ways.
            digest.update((np.where(np.isnan(values), np.inf, values) + 0.0).astype("<f4").tobytes())
        else:
            digest.update("\n".join(map(str, values.ravel())).encode())
    return digest.hexdigest()


def of_table(path):
    return of_arrays(dict(pd.read_csv(path)))


def of_grid(path):
    return of_arrays(xr.load_dataset(path).variables)


def of_cloud(path):
    """Without the random split, which is not the published one."""
    return of_arrays(xr.load_dataset(path).drop_vars("train_random").variables)


def of_pacific(path):
    """The gaps, and the means of each month and cell. Of a million values, a few may round the other way."""
    cube = xr.load_dataset(path)
    sst = cube.sst.fillna(cube.held_out) + 1e-9  # so that no mean lies halfway between two roundings
    means = {"months": sst.mean(["lat", "lon"]).round(3), "cells": sst.mean("time").round(2)}
    gaps = {"seen": cube.sst.notnull(), "hidden": cube.held_out.notnull()}
    return of_arrays(
        {"time": cube.time.dt.strftime("%Y-%m-%d"), "lat": cube.lat, "lon": cube.lon} | means | gaps
    )
