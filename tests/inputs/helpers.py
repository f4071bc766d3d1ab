"""Small files of each layout, and short ways to read them."""

import csv
import io
import zipfile
from pathlib import Path

import openpyxl

from hivjax.inputs.art import read_art
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import read_prevalence
from hivjax.inputs.preview import preview
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.selection import Reader
from hivjax.likelihood.links import estimate, usual_link

HEADER = "source,year,sex,age_min,age_max,prevalence,lower,upper,se,n,site,region\n"


def adults_only(stratum):
    return None if stratum.ages == "15-49" else f"the model gives ages 15-49 only, not {stratum.ages}"


def any_age(stratum):
    return None


def observed(text, model=adults_only, **options):
    found, notes = read_prevalence(Source(Path("mine.csv"), text), Reader(model), DataOptions(**options))
    return found, "\n".join(notes)


def as_fitted(row):
    """Its value, and its standard error on the logit scale or that of the log, as the usual terms take them."""
    return estimate(row, usual_link(row))


def treated(text, **options):
    history, notes = read_art(Source(Path("art.csv"), text), DataOptions(**options))
    return history, "\n".join(notes)


def shown(path, kind=None, **options):
    """The lines under the header that `hivjax data` prints, and its notes."""
    text, notes = preview(str(path), kind, DataOptions(**options))
    return text.splitlines()[1:], "\n".join(notes)


def saved(folder, content, name="mine.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def workbook(sheets, change=lambda book: None):
    """Each sheet is given as CSV."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in csv.reader(io.StringIO(text)):
            sheet.append([float(cell) if cell.replace(".", "", 1).isdigit() else cell or None for cell in line])
    change(book)
    book.save(content := io.BytesIO())
    return content.getvalue()


def section(tag, rows):
    """Of a .DP member. `rows` gives the cells from column 3 on, by the row's distance below the tag."""
    lines = [",,," + ",".join(map(str, rows.get(row, ()))) for row in range(1, max(rows) + 1)]
    return "\r\n".join([f"<{tag}>,,,", *lines, "<End>", ""])


def spectrum(population="BigPop MV3", women_from=84, extra=""):
    """2002-2007, saved in March 2006. There are 100 men and 200 women of each age, so 19,800 adults."""
    people = {3 + age: [100] * 6 for age in range(81)} | {women_from + age: [200] * 6 for age in range(81)}
    ages = ["2-4", *(f"{age}-{age + 4}" for age in range(5, 80, 5)), "80+"]
    values = {("Males", "30-34"): "20,15,26", ("Females", "80+"): "0,0,9", ("Males", "5-9"): "-100,-100,-100"}
    block = [
        f",{sex}, {age} ,0,{values.get((sex, age), '0,0,0')},77400"
        for sex in ("M+F", "Males", "Females")
        for age in ages
    ]
    return "".join(
        [
            section("CountryProjBigPop MV", {2: [9] * 6}),
            section("FirstYear MV2", {2: [2002]}),
            section("FinalYear MV2", {2: [2007]}),
            section("ValidDate MV", {2: [38791.5]}),
            section(population, people),
            section("HAARTBySex MV", {4: [0, 0, 98, 196, 500, 90], 5: [0, 0, 100, 200, 700, 95]}),
            section("HAARTBySexPerNum MV", {4: [0, 0, 0, 0, 0, 1], 5: [0, 0, 0, 0, 0, 1]}),
            "\r\n".join(["<PrevSurveyData MV3>", "", "", ",First", *block, ",Unused", *block, "<End>", ""]),
            section("PrevSurveyUsed MV", {2: [1, 0]}),
            section("PrevSurveyYear MV", {2: [2005, 1990]}),
            extra,
        ]
    )


def array(values):
    """As Java writes one: without its zeros."""
    items = (
        f'<void index="{index}">{array(value) if isinstance(value, list) else f"<v>{value}</v>"}</void>'
        for index, value in enumerate(values)
        if value
    )
    return f'<array length="{len(values)}">{"".join(items)}</array>'


def workset(regions=("Urban", "Rural"), new_layout=False):
    def field(key, value):
        setter = f'<void method="set"><object idref="a"/><v>{value}</v></void>'
        return f'<void method="getField"><string>{key}</string>{setter}</void>'

    def survey(year, percent, se):
        data = f'<void property="aggregateData">{field("surveyHIV", percent)}{field("surveyStandardError", se)}</void>'
        return f'<void method="add"><object>{field("year", year) if year else ""}{data}</object></void>'

    fields = {
        "siteNames": array(["Clinic (%)", "Pseudo site (%)", "Closed (%)"]),
        "siteSelected": array(["true", "true", False]),
        "survData": array([[-1, 0, 12.5], [5, 5, 5], [7, 7, 7]]),
        "survSampleSizes": array([[-1, 200, 400], [300] * 3, [300] * 3]),
        "censusPMTCTSampleSizes": array([-1, -1, -1, 9000]),
    }
    if new_layout:
        fields["surveyData"] = f"<object>{survey(None, 21, 1.5)}{survey(2004, 24.2, 1.08)}</object>"
    else:
        fields["surveyYears"], fields["surveyIsUsed"] = array([2009, 2004, 2009]), array(["true", "true", False])
        fields["surveyHIV"], fields["surveyStandardError"] = array([21, 24.2, 0]), array([1.5, 1.08, 1])
    body = "".join(f'<void property="{key}">{value}</void>' for key, value in fields.items())
    sets = (
        f'<object class="epp2011.core.sets.ProjectionSet">'
        f'<void property="name"><string>{name}</string></void>{body}</object>'
        for name in regions
    )
    return f'<java><object><void property="eppSetChildren">{"".join(sets)}</void></object></java>'
