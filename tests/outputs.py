"""Checks on what is printed and drawn, and an estimate to print and draw."""

import json

import matplotlib.image
import numpy as np

import jax_vhl as vhl


def locations(outcome):
    status, output, _ = outcome
    answer = json.loads(output)
    assert status == 0
    assert answer["ok"] is True
    return np.array([source["location"] for source in answer["sources"]])


def assert_is_a_picture(path):
    assert matplotlib.image.imread(path).std() > 0.05


def made_up_estimate(r):
    """An estimate of r evenly spaced sources in 8 samples, which no fit produced."""
    tau, zeros = (np.arange(r) + 0.5) / r, np.zeros(r)
    shapes = np.ones((1, r)), np.ones((8, r)), np.zeros((1, 8))
    rest = np.array(0.1), np.array(0.02), vhl.Result.converged
    return vhl.Estimate(tau, zeros + 2j, *shapes, zeros + 0.00123, zeros, zeros, *rest)
