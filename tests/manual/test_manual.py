"""The manual's examples and the notebooks. Those marked `manual` fit models, and need the extra `docs`.

They share a fit of South Africa. To reuse one that `hivjax fit` has made, set SOUTH_AFRICA_FIT to its folder.
"""

import os
import pkgutil
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest

import hivjax
import imisjax
from hivjax.analyses.projection import Projector
from hivjax.commands import cli
from hivjax.models import calls
from hivjax.policy.scenario_files import read_scenarios
from hivjax.surveillance import Stratum

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = r'^```{}(?: title="([^"]*)")?\n(.*?)^```'

pytestmark = pytest.mark.filterwarnings("error::imisjax.ConvergenceWarning")
shares_south_africa = pytest.mark.xdist_group("south-africa")


def blocks(page, language, titled=False):
    found = re.findall(BLOCK.format(language), PAGES[page], re.MULTILINE | re.DOTALL)
    return [(title, code) if titled else code for title, code in found if bool(title) == titled]


def commands(page):
    parts = [part for block in blocks(page, "sh") for part in re.split(r"&&|\n", block)]
    words = [shlex.split(part.partition(" > ")[0], comments=True) for part in parts]
    return [each[1:] for each in words if each and each[0].endswith("hivjax") and each[1:] != ["--help"]]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    for name in ("data", "examples"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def south_africa(tmp_path_factory):
    folder = Path(os.environ.get("SOUTH_AFRICA_FIT") or tmp_path_factory.mktemp("fit"))
    hivjax.fit("south-africa", out=folder, reuse=True)
    return folder


def test_every_command_is_one_that_hivjax_understands():
    found = [words for page in PAGES for words in commands(page)]
    assert len(found) > 30
    for words in found:
        cli._parser().parse_args(words)


def test_the_api_page_has_every_public_name():
    public = {f"{package.__name__}.{name}" for package in (hivjax, imisjax) for name in package.__all__}
    assert set(re.findall(r"^::: (\S+)", PAGES["api"], re.MULTILINE)) == public


def test_the_data_files_are_read(clone, command):
    tables = blocks("data", "csv")
    for kind, text in zip(("prevalence", "prevalence", "art"), tables, strict=True):
        (clone / "example.csv").write_text(text)
        assert text.splitlines()[1][:4] in command("data", "example.csv", "--kind", kind)


def test_the_study_and_priors_files_are_read(clone):
    study, _, priors = blocks("files", "toml")
    (clone / "study.toml").write_text(study)
    (clone / "my-priors.toml").write_text(priors)
    for name, copy in (("prevalence", "prevalence"), ("prevalence", "later"), ("art", "art")):
        shutil.copy(clone / "data" / "botswana" / f"{name}.csv", clone / f"{copy}.csv")
    assert hivjax.load_study("study.toml").priors["assortativity"].family == "beta"


def test_the_scenario_file_is_read(clone):
    (clone / "plans.toml").write_text(*blocks("projections", "toml"))
    assert [each.start for each in read_scenarios("plans.toml", hivjax.load_study().model.futures)] == [2010, 2016]


def test_the_page_on_convergence_quotes_what_hivjax_says():
    paths = [*ROOT.glob("hivjax/**/*.py"), *ROOT.glob("inference/**/*.py")]
    source = " ".join(path.read_text(encoding="utf-8") for path in paths)
    rows = [line for line in PAGES["convergence"].splitlines() if line.startswith("|")]
    quoted = [words for row in rows for words in re.findall(r'"(.+?)"', row)]
    assert len(quoted) > 25
    assert [words for words in quoted if words not in source] == []


def added_model(kind):
    """A class of the page on adding a model, as a study loads it, and values for its parameters."""
    Path("curve.py").write_text("\n\n".join(code for _, code in blocks("adding-a-model", "python", titled=True)))
    values = {"plateau": 0.2, "growth": 0.5, "midpoint": 2004.5, "anc_bias": 0.1}
    priors = [f"{name} = {{distribution = 'uniform', low = 0, high = {2 * x}}}" for name, x in values.items()]
    Path("priors.toml").write_text("\n".join(priors))
    Path("study.toml").write_text(
        f"model = 'curve.py:{kind}'\npriors = 'priors.toml'\ndata.prevalence = 'data/south-africa-2014/prevalence.csv'"
    )
    return hivjax.load_study("study.toml").model, values


def test_the_added_model_gives_its_curve(clone):
    model, values = added_model("Curve")
    strata = [Stratum("both", 15, 49, 2004.5, measure) for measure in ("prevalence", "incidence")]
    found = calls.simulate(model, values, strata).values
    assert found.tolist() == pytest.approx([0.1, 0.1 * (0.25 + 0.1) / 0.9])


def test_the_added_policies_prevent_their_share_of_infections(clone):
    model, values = added_model("ProjectedCurve")
    assert set(re.findall(r"^from (\S+)", Path("curve.py").read_text(), re.MULTILINE)) == {"hivjax"}
    (scenario,) = read_scenarios({"prevented": 0.3, "start_year": 2004}, model.futures)
    (arms,) = Projector(model)(values, [scenario])
    first = scenario.years.index(2005)  # at the middle of the year before, 100,000 are infected
    assert arms["impact"]["infections_averted"][0, first] == pytest.approx(0.3 * 1e5 * (0.25 + 0.1))
    assert arms["impact"]["share_of_infections_averted"][0, -1] == pytest.approx(0.3)
    assert not arms["impact"]["incidence_reduction"][0, :first].any()


@pytest.mark.manual
@shares_south_africa
def test_the_example_of_sensitivity_refits(clone, south_africa):
    shutil.copytree(south_africa, clone / "results" / "south-africa")
    exec(*blocks("sensitivity", "python"), {})
    assert [hivjax.load_result(folder).converged for folder in Path("results/refits").iterdir()] == [True]


@pytest.mark.manual
@shares_south_africa
def test_the_tutorial_can_be_followed(clone, command, south_africa):
    """Its fit is run on a small budget. The shared one then stands in, once hivjax has found it to be the same fit."""
    printed = ""
    for language, title, text in re.findall(BLOCK.format(r"(\w+)"), PAGES["tutorial"], re.MULTILINE | re.DOTALL):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(text, {})
        elif language == "csv":
            assert set(text.splitlines()) <= set(Path("mine/prevalence.csv").read_text().splitlines())
        elif language == "text":
            if "Posterior mean" in text:
                assert text.splitlines()[-1] == hivjax.load_result("mine/results").summary["verdict"]
            else:  # the policy's outcomes, whose last digits depend on the draws
                for label, mean in re.findall(r"(\S.*?)  +([\d,]+) \(", text):
                    found = re.search(rf"{re.escape(label)} +([\d,]+) ", printed)[1]
                    assert int(found.replace(",", "")) == pytest.approx(int(mean.replace(",", "")), rel=0.05)
        elif (words := shlex.split(text)[1:])[0] == "fit":
            assert "ran out" in command(*words, "--sampler", "imis", "--max-evaluations", 20_000, status=3)
            shutil.copytree(south_africa, words[-1], dirs_exist_ok=True)
            title, rows = Path("mine/art.csv").read_text().split("\n", 1)
            assert title == "# South Africa"  # which changes no figure, but would make it another file
            Path("mine/art.csv").write_text(rows)
            assert hivjax.fit(words[1], words[-1], reuse=True).converged
        else:
            printed += command(*words)
    assert "The priors reach the data, so the study can be fitted" in printed
    assert all(Path(path).exists() for path in [*re.findall(r"`(mine/\S+)`", PAGES["tutorial"]), "incidence.png"])

    summary = hivjax.load_result("mine/results").summary
    rows = re.findall(r"^\| `(\w+)` \| ([\d.]+) \| ([\d.]+) to ([\d.]+) ", PAGES["tutorial"], re.MULTILINE)
    assert len(rows) == 4
    for name, *quoted in rows:
        found = summary["parameters"][name]
        expected = [found[key] for key in ("mean", "lower", "upper")]
        assert list(map(float, quoted)) == pytest.approx(expected, abs=0.4 * found["sd"])  # they are rounded


@pytest.mark.manual
def test_the_page_on_own_models_can_be_followed(clone, command):
    for name, text in blocks("own-model", "(?:python|toml)", titled=True):
        with (clone / name).open("a") as file:  # a later block adds to its file
            file.write(text)
    printed = [command(*words) for words in commands("own-model")]
    assert "can be fitted" in printed[-1]  # the model with a vector
    assert hivjax.load_result("results/mine").summary["cross_check"]["agree"]


def test_the_page_on_declaring_quotes_its_example():
    example = (ROOT / "examples" / "cascade" / "model.py").read_text(encoding="utf-8")
    quoted = [code for title, code in blocks("declaring", "python", titled=True) if title.endswith("model.py")]
    assert len(quoted) == 5 and [code for code in quoted if code.rstrip() not in example] == []


@pytest.mark.manual
def test_the_page_on_declaring_can_be_followed(clone, capsys):
    """Its fit is of two parameters only, and its model is given the page's outputs."""
    names = {}
    for code, printed in zip(blocks("declaring", "python"), blocks("declaring", "text"), strict=False):
        exec(code, names)
        assert capsys.readouterr().out == printed
    titled = blocks("declaring", "python", titled=True)
    model = clone / "examples" / "cascade" / "model.py"
    outputs = next(code for _, code in titled if code.startswith("outputs"))
    model.write_text("from hivjax.declare import *\n" + model.read_text() + textwrap.indent(outputs, "    "))
    fix = {name: x for name, x in names["defaults"].items() if name not in ("beta", "log_seed")}
    study = hivjax.load_study("examples/cascade/study.toml", fix=fix)
    result = hivjax.fit(study, "results/cascade", sampler="imis", ess=500)
    exec(dict(titled)["after the fit"], names)
    projection = hivjax.project(result, "examples/cascade/policies.toml", draws=24, by="sex")
    assert Path("young.png").exists() and {"late_share", "untreated"} <= set(projection.table()["quantity"])


def test_the_terms_in_the_page_on_the_likelihood_are_read(clone):
    ((name, function),), (terms, population) = blocks("likelihood", "python", titled=True), blocks("likelihood", "toml")
    rows = ["anc,2000,female,15,49,30,200,,a", "anc_routine,2001,female,15,49,30,200,,a"]
    rows += [f"{source},2005,both,15,,,,9000," for source in ("hiv_deaths", "on_art")]
    named = ("routine_bias", "deaths_dispersion", "early_completeness", "dispersion")
    priors = "".join(f"{each} = {{ distribution = 'uniform', low = 0.1, high = 1 }}\n" for each in named)
    own = f"[[term]]\nsource = 'on_art'\nfamily = '{name}:reported'\n"
    (clone / name).write_text(function)
    (clone / "data.csv").write_text("\n".join(["source,year,sex,age_min,age_max,positive,n,count,site", *rows]))
    (clone / "priors.toml").write_text(f"based_on = 'eaton-hallett'\n{priors}")
    (clone / "study.toml").write_text(
        f"model = 'eaton-hallett'\npriors = 'priors.toml'\ndata.prevalence = 'data.csv'\n{terms}{population}{own}"
    )
    assert set(named) < hivjax.load_study("study.toml").priors.keys()


# The first needs SLURM, and the others have tests of their own.
OTHERWISE = ("batches", "tutorial", "sensitivity", "declaring")
EXAMPLES = [page for page in PAGES if blocks(page, "python") and page not in OTHERWISE]


@pytest.mark.manual
@shares_south_africa
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_python_examples_run(page, clone, south_africa):
    shutil.copytree(south_africa, clone / "results" / "south-africa")
    names = {}  # a page's later examples may build on its earlier ones
    for code in blocks(page, "python"):
        exec(code, names)


# In place of each notebook's cell that is tagged `parameters`.
QUICK = 'settings = {"sampler": "imis", "ess": 500}\n'
SMALL = {
    # One of its two searches starts from the shared fit, which is of the other variant.
    "2": QUICK + 'import hivjax; fix = {}; settings["start"] = hivjax.load_result("results/south-africa").draws()',
    "3": "bundled = []",
    "7": 'settings = {"ess": 2000}',
    "8": QUICK,
    "4": QUICK + "fix = {}",
    "5": QUICK
    + """
from hivjax.models import MODELS
draws = 24
settings["max_evaluations"] = 24_000  # which makes the first batches smaller
fix_by_age, fix_kzn = (
    {name: x.default for name, x in MODELS[model].parameters.items() if "seed" not in name}
    for model in ("medlock-galvani", "cremin")
)""",
}
LONGEST_FIRST = [
    pytest.param(x, marks=[shares_south_africa] * (x.name[0] in "123"))
    for x in sorted(NOTEBOOKS, key=lambda path: "47582631".find(path.name[0]))
]


@pytest.mark.manual
@pytest.mark.parametrize("path", LONGEST_FIRST, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, clone, request, monkeypatch):
    import nbclient
    import nbformat

    (folder := clone / "notebooks").mkdir()
    notebook = nbformat.read(path, as_version=4)
    if path.name[0] in "123":
        shutil.copytree(request.getfixturevalue("south_africa"), folder / "results" / "south-africa")
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source = SMALL[path.name[0]]
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import hivjax.process; hivjax.process.tune_memory()"))
    monkeypatch.delenv("MPLBACKEND")
    nbclient.execute(notebook, cwd=folder, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)


def test_every_name_and_flag_that_the_manual_shows_is_there():
    text = "\n".join([*PAGES.values(), *(path.read_text(encoding="utf-8") for path in NOTEBOOKS)])
    names = set(re.findall(r"(?<![\w/.])((?:hivjax|imisjax)(?:\.\w+)+)", text)) - {"hivjax.py"}
    assert len(names) > 40
    for name in names:
        pkgutil.resolve_name(name)
    (parsers,) = (action.choices for action in cli._parser()._actions if isinstance(action.choices, dict))
    flags = {flag for parser in parsers.values() for action in parser._actions for flag in action.option_strings}
    shown = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", PAGES["commands"]))
    assert len(shown) > 20 and shown - flags <= {"--version"}
