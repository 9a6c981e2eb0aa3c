"""Columns that the sites, or the rows of one, write in different ways: reconciled, or refused."""

import itertools
import re
import unicodedata
from collections.abc import Mapping

from torchdec._utils.errors import InputError, doubt
from torchdec._utils.text import respelled, shown, twins
from torchdec.data.tables.scales import FEWEST_OF_A_CODE, check_codes, refuse_unless_confirmed
from torchdec.data.tables.summaries import Summary

_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_DIGIT = re.compile(r"[0-9]|-[1-9]")
_FIX = "write it alike at all sites, or leave it out with data.ignore"


def is_flag(summaries: list[Summary]) -> bool:
    spellings = {each.flag for each in summaries if each.filled}
    return "" not in spellings and ("yes/no" in spellings or len(spellings) > 1)


def is_measured_at_some_site(summaries: list[Summary]) -> bool:
    """Whether the numbers of a column that has text at another site are not just ids without their letters."""
    numbers = [each for each in summaries if each.filled and not each.is_text]
    has_categories = any(each.is_text and not each.is_id and each.distinct <= each.filled / 2 for each in summaries)
    return any(has_categories or (each.is_measurement and not each.is_id) for each in numbers)


def check_kinds(name: str, summaries: list[Summary]) -> None:
    """Numbers at one site and text at another are categories only if they look like 0, 1, 2 and 0, 1, 3+."""
    texts, numbers = ([s for s in summaries if s.filled and s.is_text == is_text] for is_text in (True, False))
    for text, number in itertools.product(texts, numbers):
        if text.is_id or not text.has_numbers or number.is_measurement:
            kind = "categories" if text.is_categorical else "text"
            raise InputError(f"{shown(name)} holds numbers at {number.site} but {kind} at {text.site}; {_FIX}")


def check_units(name: str, summaries: list[Summary], sums: Mapping[str, float]) -> None:
    """A number without a sign has the others' unit, unless it looks like a fraction beside their percentages."""
    means = {each: sums[each.site] / each.filled for each in summaries if each.filled}
    for one, other in itertools.product([each for each in means if each.unit], means):
        if other.unit not in ("", one.unit):
            raise InputError(
                f"{shown(name)} is in {one.unit} at {one.site} but in {other.unit} at {other.site}; {_FIX}"
            )
        if one.unit == "%" and not other.unit and 0 < means[other] < min(1, means[one] / 20):
            raise InputError(f"{shown(name)} is in % at {one.site} but seems to be a fraction at {other.site}; {_FIX}")


def check_categories(name: str, counts: Mapping[str, Mapping[str, int]]) -> None:
    """Sites without a category in common may each have their own wards, but M and F are male and female."""
    plain = {site: {word.casefold() for word in words} for site, words in counts.items() if len(words) > 1}
    apart = [pair for pair in itertools.permutations(plain, 2) if plain[pair[0]].isdisjoint(plain[pair[1]])]

    def contrast(*sites: str) -> str:
        return " but ".join(f"{', '.join(map(shown, sorted(counts[site])[:4]))} at {site}" for site in sites)

    for one, other in apart:
        if sorted(plain[one]) == sorted(word[0] for word in plain[other]):
            raise InputError(f"{shown(name)} is {contrast(one, other)}; {_FIX}")
    if apart:
        doubt(f"{shown(name)} is {contrast(*apart[0])}, which all count as different categories")


def check_numbered_categories(name: str, counts: Mapping[str, Mapping[str, int]], is_confirmed: bool) -> None:
    """0, 1 at one site and 1, 2 at another, or 030 and 30, are seldom different categories."""
    pair = twins(sorted(set().union(*counts.values())), respelled)
    if pair and not any(set(pair) <= words.keys() for words in counts.values()):
        sites = [next(site for site in counts if word in counts[site]) for word in pair]
        fault = f"{shown(name)} is {shown(pair[0])} at {sites[0]} but {shown(pair[1])} at {sites[1]}"
        refuse_unless_confirmed(name, fault, "write it alike at all sites", is_confirmed)
    if all(_DIGIT.fullmatch(word) for words in counts.values() for word in words):
        common = {site: [int(w) for w in words if words[w] >= FEWEST_OF_A_CODE] for site, words in counts.items()}
        check_codes(name, common, is_confirmed)


def question_categories(name: str, words: list[str]) -> None:
    if pair := twins(words, lambda w: unicodedata.normalize("NFKC", w).casefold().rstrip(".")):
        doubt(f"{shown(name)}: {' and '.join(map(shown, pair))} count as two categories")
    if all(map(_DATE.match, words)):
        doubt(
            f"{shown(name)} seems to hold dates. Each counts as a category, so the model will know nothing "
            "of a later one; turn them into numbers, or leave the column out with data.ignore"
        )
