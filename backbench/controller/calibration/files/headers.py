"""What a column's header says: its unit, and whether it names the input or the output."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from backbench.common.tables.units import UNITS, Kind, Unit, find_unit, fold


class Role(Enum):
    INPUT = auto()
    OUTPUT = auto()
    BARE = auto()  # Names the quantity and no more, as "Power" does.
    OTHER = auto()


@dataclass(frozen=True)
class Header:
    stem: str  # The header without its unit, as `fold` spells it.
    unit: Unit | None
    kind: Kind | None
    role: Role


# Their symbols are also words and labels: "Pdc_uW_min", "f".
_CHARGE_KINDS = frozenset({Kind.CAPACITANCE, Kind.TIME})
_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_SEPARATORS = re.compile(r"[\s_/,.:;'\u2019$\\{}()\[\]#-]+")
_GLUED_UNIT = re.compile(r"(?<=[^\W\d_]{2})(dBm|[munp]W|mV|[MG]Hz|[mun]F)$|(?<=\w)(%)$")
# 470 ohm, 4.7k, 4k7, 1 MOhm
RESISTOR = re.compile(
    r"(?<![\d.,])(?<!\d[eE])(?<!\d[eE]\+)"
    r"(\d+[kKMR]\d+|\d+(?:[.,]\d+)?(?:[eE]\+?\d{1,2})?[ _]?(?:[kKMR]|Meg|(?=[oO]hm|OHM|\u03a9)))"
    r"[ _]?(?:[oO]hms?|OHMS?|\u03a9)?(?![^\W_])"
)
_FREQUENCY = r"(?<![\d.])(\d+(?:[.,]\d+)?(?:e\+?\d)?)[\s_]*([kmg]?hz)(?![a-z])"
_FREQUENCY_LABEL = r"(?:freq[a-z.]*|carrier|cw|\bfc?|\bat|set to|@)[\s:=]*"
_EQUIPMENT = re.compile(
    r"generator|sig ?gen|synthesi|analy[sz]|sensor|meter\b|scope|\b(vna|sdr|usrp|hackrf|pluto)|amplifier"
    r"|cable|attenuator|coupler|instrument|keysight|agilent|rohde|r&s|anritsu|tektronix|rigol|siglent"
    r"|mini ?-?circuits|windfreak"
    r"|\b(hp ?\d{3}|[enu]\d{4}[a-c]\b|sm[a-z]{1,2} ?\d{2,3}[ab]?\b|nrp|[ds]sg ?\d|mg\d{4})"
    r"|\b(source|[rv]bw|bw|span|ref|reference|clock|sampl\w+)\b|bandwidth"
)
_RATING = re.compile(
    r"\brange\b|\bup to\b|\bmax(imum)?\.? freq|(\bdc|hz|\d) ?(to|-|\u2013|\.\.+) ?[\d.]+ ?[mg]hz"
)

# A product's name: MDO3024, 96270A, FieldFox, LimeSDR.
_PRODUCT = re.compile(r"[A-Za-z]\d{2}|\d{3}[A-Z]\b|[A-Z][a-z]+[A-Z]|[A-Z]{2}[a-z]{2}|\b(RF Explorer|Arduino)")
# Licence-free and mobile bands, for which harvesters are built.
_BANDS_MHZ = ((13.5, 13.6), (430, 440), (690, 960), (1700, 1995), (2400, 2500), (5700, 5900))

# Each pattern must match one whole word of a header.
_INPUT = re.compile(
    r"p?(in|inc|rf|rx|av|avs|ein)|p?rfin|input.*|incident|avail.*|received|eingang.*|hf|entree|entrada"
    r"|ingresso|.*(输入|輸入|入力).*|вход.*"
)
_OUTPUT = re.compile(
    r"[pvui]?(out|dc|load|aus|harv|rect|eh)|[pv][ol]|p?dcout|output.*|harvest.*|rectified|ausgang.*|sortie"
    r"|salida|saida|uscita|.*(输出|輸出|出力).*|выход.*"
)
_NEITHER = re.compile(
    r"p?(tx|gen|src|refl?)|transmit.*|generator|siggen|source|reflect.*|std.*|sigma|err.*|uncert.*|delta"
    r"|min|max|noise|loss|consum.*|antenna|density|open|oc|x10+"
)
_BARE = re.compile(
    r"[pvuifr]|pwr|pow|power|leistung|puissance|poten[cz]i?a|功率|мощность|volt.*|spannung|tension|current"
    r"|resistance|rl|measured|meas|mean|avg|average|de|d|across|over|into|at|@|resistor"
)
_KIND_WORDS = {
    Kind.EFFICIENCY: re.compile(
        r"eff|eff?ici?en.*|efficacite|pce|eta|η.*|.*wirkungsgrad|effizienz|rend[ei]ment.?|.*[效効]率|кпд"
    ),
    Kind.FREQUENCY: re.compile(r"f|fc|f0|carrier|freq.*|frecuencia|.*(频率|周波数)|частота"),
    Kind.RESISTANCE: re.compile(r"rl|rload|resist.*|.*widerstand"),
}


@lru_cache(maxsize=1024)
def read_header(text: str) -> Header:
    # UTF-8 that was once read as a Western code page has two letters for the micro sign.
    text = text[:200].replace("\u00c2\u00b5", "u").replace("\u00ce\u00bc", "u")
    text = unicodedata.normalize("NFKC", text).strip()
    stem, unit = _split_unit(text, frozenset(Kind) - _CHARGE_KINDS)
    words = words_of(RESISTOR.sub(" ", stem))
    named = next((kind for kind, pattern in _KIND_WORDS.items() if _any_word(pattern, words)), None)
    if not unit and (charge := _split_unit(text, _CHARGE_KINDS))[1] and charge[0].strip():
        return Header(fold(charge[0]), charge[1], charge[1].kind, Role.OTHER)
    kind = unit.kind if unit else named
    if kind is Kind.EFFICIENCY:
        is_efficiency = (named is kind or not words) and not _any_word(_NEITHER, words)
        return Header(fold(stem), unit, kind, Role.OUTPUT if is_efficiency else Role.OTHER)
    if kind is Kind.FREQUENCY:
        return Header(fold(stem), unit, kind, Role.BARE if named is kind or not words else Role.OTHER)
    return Header(fold(stem), unit, kind, _role(words))


def words_of(text: str) -> list[str]:
    spaced = _SEPARATORS.sub(" ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))
    return re.sub(r"\brf (to )?dc\b", "dc", spaced).split()


def _any_word(pattern: re.Pattern[str], words: list[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words)


def _role(words: list[str]) -> Role:
    is_input, is_output = _any_word(_INPUT, words), _any_word(_OUTPUT, words)
    if _any_word(_NEITHER, words) or (is_input and is_output):
        return Role.OTHER
    if is_output:
        return Role.OUTPUT
    if is_input or "level" in words or "pegel" in words:
        return Role.INPUT
    return Role.BARE if all(_BARE.fullmatch(word) for word in words) else Role.OTHER


def _split_unit(text: str, kinds: frozenset[Kind]) -> tuple[str, Unit | None]:
    """Take the unit out of a header. It must stand alone, so a garbled "?W" is never read as watts."""

    def fitting(name: str) -> Unit | None:
        unit = find_unit(name)
        return unit if unit and unit.kind in kinds else None

    if unit := fitting(text):
        return "", unit
    for bracket in reversed(list(_BRACKETS.finditer(text))):
        if unit := fitting(bracket[1]):
            return text[: bracket.start()] + text[bracket.end() :], unit
    outside = _BRACKETS.sub(lambda bracket: " " * len(bracket[0]), text)
    words = list(re.finditer(r"[^\s_/,:.-]+", outside))
    for word in reversed(words[1:]):
        before, after = text[: word.start()], text[word.end() :]
        is_value = re.search(r"\d\s*$", before) is not None  # "at 915 MHz" or "1e-6 W"
        is_label = len(word[0]) == 1 and word[0] != "%" and (after or word[0] in "aA" or before[-1] in ".-")
        if (unit := fitting(word[0])) and not (is_value or is_label or after.startswith("/")):
            return re.sub(r"( in | en )$", "", before).rstrip(" _/,:.-") + after, unit
    if (glued := _GLUED_UNIT.search(text)) and (unit := fitting(glued[0])):
        return text[: glued.start()], unit
    return text, None


def carriers_in(title: str) -> set[float]:
    """No list holds all products, so "FieldFox 6.5 GHz" and "P2110B 915 MHz" differ by their band."""
    found = frequencies_in(title)
    name = re.sub(_FREQUENCY, "", title[:500], flags=re.IGNORECASE)
    if not _PRODUCT.search(name) or re.search(rf"freq|{_FREQUENCY_LABEL}{_FREQUENCY}", fold(title[:500])):
        return found
    return {hz for hz in found if any(low <= hz / 1e6 <= high for low, high in _BANDS_MHZ)}


def frequencies_in(text: str) -> set[float]:
    """Return the radio frequencies that a title or a name states, in hertz.

    Beside an instrument's name, only one that is called a frequency counts: "6 GHz generator at 915 MHz".
    """
    # "867 5 MHz" may be a decimal comma that was taken for a separator.
    folded = re.sub(r"\b\d+ \d\d? ?[mg]hz", "", fold(text[:500])).replace("_", " ")
    folded = re.sub(r"freq[a-z]*[\s(\[/]*([kmg]?hz)[\s)\]:=]*([\d.,]*\d(e\+?\d)?)", r"freq \2 \1", folded)
    label = _FREQUENCY_LABEL if _EQUIPMENT.search(folded) else ""
    if _RATING.search(folded):
        label = r"(?:\bat|set to|@) ?"
    found = re.findall(label + _FREQUENCY, folded)
    values_hz = {float(value.replace(",", ".")) * UNITS[name].scale for value, name in found}
    return {round(value_hz, 3) for value_hz in values_hz if 1e5 <= value_hz <= 1e12}
