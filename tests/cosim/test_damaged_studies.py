"""Deep nesting and a damaged stored study get one line and exit status 2."""

import shutil
import time
from pathlib import Path

import pytest

import cosim
from cosim.config.loading import load_study

RELEASED = Path(__file__).with_name("stored") / "format1-commands"
READERS = (
    "report run",
    "export run --to text --format csv",
    "export run --to programs --format lp",
    "compare run tiny",
    "simulate run",
    "hca run/study.toml",
    "init --example run",
)
DEEP = {
    "lists": "a = " + "[" * 5000 + "]" * 5000,
    "inline tables": "a = " + "{a = " * 5000 + "1" + "}" * 5000,
    "few enough to parse": "feeder.taps = " + "{a = " * 100 + "1" + "}" * 100,
    "heading": "[feeder.taps" + ".a" * 200_000 + "]",
    "dotted key": "feeder.taps" + ' . "a"' * 200_000 + " = 1",
}


@pytest.fixture
def run():
    return Path(shutil.copytree(RELEASED / "simulate", "run"))


def assert_refused(cli, words, *arguments):
    status, out, err = cli(*arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1), arguments
    assert words in err
    assert len(err) < 400


@pytest.mark.parametrize("form", DEEP)
def test_a_deeply_nested_study_is_refused_quickly(cli, run, form):
    Path("deep.toml").write_text(DEEP[form])
    shutil.copy("deep.toml", run / "study.toml")
    started = time.process_time()
    for command in ("check deep.toml", "compare deep.toml", *READERS):
        assert_refused(cli, "nested too deeply", *command.split())
    assert time.process_time() - started < 10


@pytest.mark.parametrize("form", ["lists", "inline tables", "few enough to parse"])
def test_a_deeply_nested_option_is_refused(cli, form):
    assert_refused(cli, "nested too deeply", "check", "--set", DEEP[form])


def test_a_number_of_thousands_of_digits_is_refused(cli):
    assert_refused(cli, "too many digits", "check", "--set", "seed=" + "1" * 5000)


def test_settings_that_hold_themselves_are_refused():
    taps = {}
    taps |= {"a": taps, "b": taps}
    with pytest.raises(cosim.InputError, match="nested too deeply"):
        cosim.check("tiny", settings={"feeder.taps": taps})


@pytest.mark.parametrize("depth", [400, 100_000])
def test_a_deeply_nested_summary_is_refused(cli, run, depth):
    text = (run / "summary.json").read_text("utf-8")
    (run / "summary.json").write_text(f'{{"a": {"[" * depth}{"]" * depth},{text[1:]}', "utf-8")
    for command in READERS[:4]:
        assert_refused(cli, "nested too deeply", *command.split())


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: 'seed = 1\n[feeder]\nsource = "tiny"\n',
        lambda text: text[: text.index("[battery]")],
        lambda text: text[: text.index('"tiny"') + 3],
        lambda text: text.replace("\nv_min_pu =", "\n# v_min_pu ="),
        lambda text: text.replace("\nv_min_pu = 0.95", '\nv_min_pu = "low"'),
        lambda text: "\0" * len(text),
    ],
    ids=["empty", "cut early", "cut late", "cut in a value", "lost key", "wrong type", "zeros"],
)
def test_a_damaged_stored_study_is_refused_by_every_command(cli, run, damage):
    path = run / "study.toml"
    path.write_text(damage(path.read_text("utf-8")), "utf-8")
    for command in READERS:
        assert_refused(cli, "is damaged" if command in READERS[:4] else "", *command.split())


def test_a_cut_in_the_last_value_is_noticed_and_an_edit_is_not_taken_for_one():
    path = cosim.check("tiny", out="run").folder / "study.toml"
    text = path.read_text("utf-8")
    path.write_text(text.replace("\nseed = 1\n", "\nseed = 7\n"), "utf-8")
    assert load_study("run").seed == cosim.Results.load("run").settings["seed"] == 7
    path.write_text(text[: text.rindex(" = ") + 4], "utf-8")
    for read in (load_study, cosim.Results.load):
        with pytest.raises(cosim.InputError, match="cut short"):
            read("run")


def test_a_cut_comparison_is_refused(cli):
    path = Path(shutil.copytree(RELEASED / "compare", "run"), "study.toml")
    path.write_text(path.read_text("utf-8").partition("tolerance_pu")[0], "utf-8")
    assert_refused(cli, "is damaged", "report", "run")
    assert_refused(cli, "is damaged", "compare", path)
