"""The currency and scale of a header count wherever an amount is read. All data here is synthetic."""

import pytest

from lossflow.ingest.formats.money import amount_unit

UNITS = {
    "EAD (JPY)": "JPY",
    "outstanding_usd_m": "USD m",
    "EAD TEUR": "EUR k",
    "ead_keur": "EUR k",
    "Saldo in T€": "EUR k",
    "Exposure€m": "EUR m",
    "EAD in Mio. EUR": "EUR m",
    "EAD £000": "GBP k",
    "EAD (1,000,000)": "m",
    "EAD (KZT bn)": "KZT bn",
    "EAD ($, USD)": "USD",
    "Exposure (yen)": "JPY",
    "Balance HK$": "HKD",
    **dict.fromkeys(["Balance 12m", "EAD M-1", "Encours mars", "Montant débiteur", "EAD ALL", "EAD 31.12.2000"], ""),
}


@pytest.mark.parametrize("header", UNITS)
def test_what_a_header_says_of_its_amounts(header):
    assert str(amount_unit(header)) == UNITS[header]
