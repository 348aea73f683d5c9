"""Checks on what the command prints and draws."""

import json

import matplotlib.image
import numpy as np


def locations(outcome):
    status, output, _ = outcome
    answer = json.loads(output)
    assert status == 0 and answer["ok"] is True
    return np.array([source["location"] for source in answer["sources"]])


def assert_is_a_picture(path):
    assert matplotlib.image.imread(path).std() > 0.05
