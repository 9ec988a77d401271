"""The currency and scale that a header or a setting gives to amounts."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

# Lists, since any three capitals would also take MIO or EAD for a currency. The common ones count in any case.
_COMMON = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW KWD MXN MYR NGN "
    "NOK NZD PEN PHP PKR PLN QAR RON RSD RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
# The rest of ISO 4217 count in capitals only, less those that are words of a header: ALL, CUP, MAD, SOS and TOP.
_OTHERS = (
    "AFN AMD ANG AOA AWG AZN BAM BBD BDT BHD BIF BMD BND BOB BSD BTN BWP BYN BZD CDF CNH CRC CVE DJF DOP DZD ERN ETB "
    "FJD FKP GEL GHS GIP GMD GNF GTQ GYD HNL HRK HTG IQD IRR JMD JOD KGS KHR KMF KYD KZT LAK LBP LKR LRD LSL LYD MDL "
    "MGA MKD MMK MNT MOP MRU MUR MVR MWK MZN NAD NIO NPR OMR PAB PGK PYG RWF SBD SCR SDG SHP SLE SRD SSP STN SYP SZL "
    "TJS TMT TND TTD TZS UGX UYU UZS VES VUV WST XAF XCD XDR XOF XPF YER ZMW ZWG"
)
COMMON_CURRENCIES = _COMMON.split()
OTHER_CURRENCIES = _OTHERS.split()
SIGNS = {"€": "EUR", "£": "GBP", "US$": "USD", "$": "$", "¥": "¥", "₹": "INR", "zł": "PLN", "Fr.": "CHF", "kr": "KR"}
WORDS = {"euro": "EUR", "euros": "EUR", "yen": "JPY", "sterling": "GBP", "dollar": "$", "dollars": "$", "rmb": "CNY"}
DOLLARS = {"us dollar": "USD", "us dollars": "USD", "canadian dollars": "CAD", "australian dollars": "AUD"}
DOLLARS |= {"a$": "AUD", "c$": "CAD", "hk$": "HKD", "nz$": "NZD", "r$": "BRL", "s$": "SGD"}
# Signs that several currencies share.
SHARED_SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "ARS", "CLP", "COP"),
    "¥": ("JPY", "CNY"),
    "KR": ("SEK", "NOK", "DKK", "ISK"),
}
CURRENCY = "|".join([*COMMON_CURRENCIES, *map(re.escape, SIGNS)])
SIZES = {"": 1.0, "k": 1e3, "m": 1e6, "bn": 1e9}
# From the largest, since 000 000 holds 000.
_SCALE_WORDS = {
    "bn": "bn|bln|mrd|mld|billions?|milliarden?|milliards?",
    "m": "m|mn|mm|mio|mil|mill|mln|millions?|millionen|millones|milioni|1?[ ,.']?000[ ,.']?000s?",
    "k": "k|x?1?[ ,.']?000s?|thousands?|thous|ths|thsd|tsd|tausend|milliers|miles|migliaia",
}
_OTHER_SCALES = re.compile(
    r"(?i)(?<![^\W_])(100? ?(k|m|mn|bn|thousands?|millions?)|x ?100?"
    r"|10\^\d+|lakhs?|crores?|cents|pence|hundreds)(?![^\W_])"
)
# As in TEUR, kCHF, MSEK, EURm and USDbn.
_PREFIXES = {"t": "k", "k": "k", "m": "m", "mio": "m", "mrd": "bn"}
# Not all currencies: `mars` is no million pesos.
_PREFIXED = "[€$£]|EUR|USD|GBP|CHF|SEK|NOK|DKK|ISK|CZK|PLN|HUF|JPY"
_SUFFIXES = {"k": "k", "m": "m", "mn": "m", "mm": "m", "bn": "bn"}
_NAMES = {name.lower(): code for name, code in (SIGNS | WORDS | DOLLARS).items()}


@dataclass(frozen=True)
class AmountUnit:
    """`currency` is a code or a shared sign, and `scale` is `k`, `m` or `bn`. Either is '' where it is not stated."""

    currency: str = ""
    scale: str = ""

    @property
    def size(self) -> float:
        return SIZES[self.scale]

    @property
    def is_stated(self) -> bool:
        return bool(self.currency or self.scale)

    def __str__(self) -> str:
        return " ".join(filter(None, (self.currency, self.scale)))

    @classmethod
    def of_label(cls, label: str | None) -> AmountUnit:
        """The inverse of `str`."""
        *names, last = (label or "").split(" ")
        return cls(" ".join(names), last) if last in SIZES else cls(label or "")


def currency_code(name: str) -> str:
    # Market data writes pence as GBp.
    return "GBX" if name == "GBp" else _NAMES.get(name.lower(), name.upper())


def is_currency(text: str) -> bool:
    return text.upper() in COMMON_CURRENCIES or text in OTHER_CURRENCIES or text in SIGNS


def unknown_scale(header: str) -> str | None:
    """The words of a header that give a scale other than thousands, millions and billions."""
    found = _OTHER_SCALES.search(header)
    return found[0] if found else None


def may_be_the_same(first: str, second: str) -> bool:
    """Whether two currencies are one, or one is a sign that the other uses."""
    return first == second or first in SHARED_SIGNS.get(second, ()) or second in SHARED_SIGNS.get(first, ())


def _mentions(header: str, own_codes: Iterable[str]) -> list[re.Match[str]]:
    names = sorted({*COMMON_CURRENCIES, *_NAMES, *own_codes}, key=len, reverse=True)
    currency = "|".join([*map(re.escape, names), f"(?-i:{'|'.join(OTHER_CURRENCIES)})"])
    # A sign may touch a word, as in `Exposure€`.
    start = rf"(?<![^\W\d_])(?:(?P<prefix>{'|'.join(_PREFIXES)})(?={_PREFIXED}))??|(?=[€$£¥₹])"
    pattern = rf"(?:{start})(?P<currency>{currency})(?P<suffix>{'|'.join(_SUFFIXES)})?(?![^\W\d_])"
    return list(re.finditer(pattern, header, re.IGNORECASE))


def currencies_named(header: str, own_codes: Iterable[str] = ()) -> list[str]:
    """`own_codes` are those of the user's settings, which count even where they are no ISO codes."""
    named = dict.fromkeys(currency_code(found["currency"]) for found in _mentions(header, own_codes))
    return [name for name in named if not set(SHARED_SIGNS.get(name, ())) & set(named)]


def amount_unit(header: str, own_codes: Iterable[str] = ()) -> AmountUnit:
    """What a header says of its amounts. Of several currencies, it gives the first."""
    currency = next(iter(currencies_named(header, own_codes)), "")
    for found in _mentions(header, own_codes):
        if scale := _PREFIXES.get((found["prefix"] or "").lower()) or _SUFFIXES.get((found["suffix"] or "").lower()):
            return AmountUnit(currency, scale)
    for scale, words in _SCALE_WORDS.items():
        # M-1 is the month before, and 12m are months.
        if re.search(rf"(?:(?<![^\W_])|(?<=[a-z])(?=0))({words})(?![^\W_]|[-+]\d)", header, re.IGNORECASE):
            return AmountUnit(currency, scale)
    return AmountUnit(currency)


def without_amount_unit(header: str) -> str:
    """`EAD in Mio. EUR` as `EAD`."""
    for found in reversed(_mentions(header, ())):
        header = f"{header[: found.start()]} {header[found.end() :]}"
    return re.sub(rf"(?i)([\W_]+(in|{'|'.join(_SCALE_WORDS.values())}))*[\W_]*$", "", header)
