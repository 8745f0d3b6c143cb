import pytest

from darecache.flags.device import DeviceFlags
from flashemu.parsing.errors import InputError
from flashemu.settings import NandSettings


def test_flags_not_given_stay_open():
    assert DeviceFlags().given() == []
    assert DeviceFlags().settings() == NandSettings()


def test_flags_are_read_with_their_units():
    flags = DeviceFlags(
        page_size="16KiB", over_provisioning="7%", retention_levels="1d, 1h", latencies="0,1ms,2"
    )
    assert flags.given()[:2] == ["--page-size", "--over-provisioning"]
    assert flags.settings(capacity_bytes=1000) == NandSettings(
        capacity_bytes=1000,
        page_bytes=16_384,
        over_provisioning=0.07,
        retention_levels_s=(3600.0, 86_400.0),
        latencies_s=(0.0, 0.001, 2.0),
    )


@pytest.mark.parametrize(
    "given",
    [
        {"page_size": "big"},
        {"over_provisioning": "28"},
        {"metadata_space": "%"},
        {"retention_levels": "1h,,1d"},
        {"latencies": "1ms"},
    ],
)
def test_a_bad_value_names_its_flag(given):
    flags = DeviceFlags(**given)
    with pytest.raises(InputError, match=flags.given()[0]):
        flags.settings()
