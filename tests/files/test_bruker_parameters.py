"""Our reader of Bruker's parameter files, against nmrglue's."""

import nmrglue
import pytest

from jax_vhl._files.formats.bruker_parameters import filter_delay_of, parse_parameters

TEXT = """##TITLE= Parameter file
$$ a comment
##$AMP= (0..3)
100 100
100 100
##$LOCKED= yes
##$NUC1= <1H>
##$PROBHD= <5 mm BBO
>
##$SW_h= 4.78927203065134e+03
$$ another
##$TD= 16384
##$NC= -2
##END=
"""


def by_nmrglue(path):
    found = nmrglue.bruker.read_jcamp(str(path), encoding="latin-1")
    return {name: value for name, value in found.items() if not isinstance(value, list)}


def test_each_kind_of_value(tmp_path):
    (tmp_path / "acqus").write_text(TEXT)
    assert parse_parameters(TEXT) == by_nmrglue(tmp_path / "acqus")


@pytest.mark.filterwarnings("ignore")
def test_measured_parameters(measured):
    files = [*measured.rglob("acqu*s"), *measured.rglob("proc*s")]
    assert files
    for path in files:
        assert parse_parameters(path.read_text("latin-1")) == by_nmrglue(path), path


def test_the_filters_delays():
    for version, delays in nmrglue.bruker.bruker_dsp_table.items():
        for decimation, delay in delays.items():
            assert filter_delay_of({"DSPFVS": version, "DECIM": decimation}) == delay
    assert filter_delay_of({"DSPFVS": 13, "DECIM": 128}) is None
