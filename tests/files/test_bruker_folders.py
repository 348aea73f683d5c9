"""Decays from a Bruker spectrometer's folders."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectrometer import decays, write_bruker

import jax_vhl as vhl


def test_a_decay_from_a_folder_a_file_or_a_zip(tmp_path):
    write_bruker(tmp_path / "sample" / "1", decays("QF")[:1])
    archive = shutil.make_archive(tmp_path / "sample", "zip", tmp_path, "sample")
    for path in (tmp_path / "sample", tmp_path / "sample/1", tmp_path / "sample/1/fid", archive):
        data = vhl.load(path)
        peak = np.abs(np.fft.ifft(data.y, 4096)).argmax() / 4096
        assert abs(data.ppm(data.location(peak)) - 6) < 0.01
        assert data.spacing == 1 / 4000
        assert_allclose(data.start, (13 - 4.5) / 4000)
    write_bruker(tmp_path / "sample" / "2", decays("QF"), "QF")
    with pytest.raises(ValueError, match="2 experiments: 1, 2"):
        vhl.load(tmp_path / "sample")
    with pytest.raises(ValueError, match="2-D experiment"):
        vhl.load(tmp_path / "sample" / "2")
    (tmp_path / "sample/1/acqus").write_text("##$TD= 256\n##$D= (0..31)\n1 2")
    with pytest.raises(ValueError, match="cut off"):
        vhl.load(tmp_path / "sample" / "1")


@pytest.mark.parametrize("name", ["aspirin", "andrographolide"])
def test_measured_folders_give_what_nmrglue_gave(measured, name):
    data, archive = vhl.load(measured / f"bruker_{name}"), np.load(measured / f"{name}_fid.npz")
    ours, theirs = (np.abs(np.fft.fft(y[:4000], 8000)) for y in (data.y, archive["y"][9:]))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.999
    assert_allclose(
        [data.spacing, data.centre_ppm], [archive["t"][1], 7.5 if name == "aspirin" else 4], 1e-6
    )
