"""Bytes become the text that was typed, however short the file and wherever its one accent is."""

from pathlib import Path

import pytest

from hivjax import InputError
from hivjax.inputs.reading.text import decoded, toml

PATH = Path("mine.csv")
TABLE = "source,year,sex,prevalence,se,region\nsurvey,1992,both,0.03,0.01,{}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("word", ["", "a", "é", "£", "≥15", "−0.5", "Київ", "+AGE-", "~{ab~}", "\x1b[1mé\x1b[0m"])
def test_unicode_is_never_taken_for_anything_else(encoding, word):
    for form in ("{}", "MZ,{}\n", "# coding: cp1252\n{}\n", TABLE):
        text = form.format(word)
        assert decoded(PATH, text.encode(encoding))[1:3] == (text, False)


@pytest.mark.parametrize("name", ["Thiès", "Bié", "Huíla", "São Tomé", "Côte d’Ivoire", "Ñuble", "Gôh", "£"])
@pytest.mark.parametrize("end", ["", "\x1a"])
def test_a_western_name_keeps_its_accents(name, end):
    text = TABLE.format(name)
    assert decoded(PATH, (text + end).encode("cp1252"))[1:3] == (text, True)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_at_the_end_of_a_long_file_is_seen(encoding):
    text = "2001,12,0.5,North\n" * 100_000 + "2002,12,0.5,Bié"
    assert decoded(PATH, text.encode(encoding)).text[-3:] == "Bié"


@pytest.mark.parametrize(
    ("name", "encoding"), [("Łódź", "cp1250"), ("İzmir", "cp1254"), ("Одеса", "cp1251"), ("Ѓорче", "cp1251")]
)
def test_a_wrong_guess_changes_no_number(name, encoding):
    figures = ";1\xa0234;1’234;15–49;0,5\n"
    assert decoded(PATH, (name + figures).encode(encoding)).text.endswith(figures)


@pytest.mark.parametrize(("title", "encoding"), [("Côte", "cp1252"), ("Одесская область", "cp1251")])
def test_toml_in_a_code_page_is_refused(title, encoding):
    with pytest.raises(InputError, match="line 2: this text is not UTF-8"):
        toml(decoded(PATH, f'a = 1\ntitle = "{title}"\n'.encode(encoding)))
