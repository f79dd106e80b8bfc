"""The parser keeps what a script means, and sends OpenDSS nothing that corrupts it."""

from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import cosim
from dss_models.engine.instance import Engine, vocabulary
from dss_models.errors import FeederError
from dss_models.parsing import guards
from dss_models.parsing.arithmetic import evaluate
from dss_models.parsing.reader import parse_circuit, read_circuit
from tests.by_hand import two_bus_flow, write_two_bus
from tests.plain_opendss import compile_master, engine


def parsed(extra, edits=()):
    """Parse the two-bus feeder with more lines, the first of which is line 6."""
    return parse_circuit(str(write_two_bus(extra=extra)), edits)


@contextmanager
def compiled(extra):
    with closing(Engine(read_circuit(str(write_two_bus(extra=extra))))) as ours:
        ours.compile()
        yield ours.circuit


def open_phases(circuit, line, terminal=1):
    circuit.SetActiveElement(line)
    element = circuit.ActiveCktElement
    return [phase for phase in range(1, element.NumPhases + 1) if element.IsOpen(terminal, phase)]


@pytest.mark.parametrize("allowed", ["yes", "no"])
def test_a_line_code_is_redefined_whether_or_not_duplicates_are_allowed(allowed):
    master = write_two_bus(
        extra=f"""set allowduplicates={allowed}
new linecode.c r1=1 x1=8 r0=1 x0=8 c1=0 c0=0
new linecode.c r1=6 r0=6
edit line.only linecode=c"""
    )
    source_kw = cosim.check(feeder=master).summary["feeder"]["source_kw"]
    assert source_kw == pytest.approx(350 + two_bus_flow(350, 0)[2], abs=0.01)


def test_a_duplicate_element_is_a_second_one_and_its_name_means_the_first():
    extra = """set allowduplicates=yes
new load.town bus1=far kv=12.47
~ kw=20
edit load.town kw=100
batchedit load.^town$ kvar=7"""
    with compiled(extra) as circuit:
        assert [(load.kW, load.kvar) for load in circuit.Loads] == [(100, 7), (20, 7)]


def test_a_continuation_after_like_edits_the_model_as_in_opendss_and_is_warned_of():
    extra = "new load.copy like=town bus1=far\n~ kw=5"
    plain = compile_master(write_two_bus(extra=extra)).to_dss_python().ActiveCircuit
    with compiled(extra) as circuit:
        assert [load.kW for load in circuit.Loads] == [load.kW for load in plain.Loads] == [5, 350]
    [warning] = parsed(extra).warnings
    assert "line 7: OpenDSS applies this line to load.town and not to load.copy" in warning


@pytest.mark.parametrize(
    "expression",
    [
        *("24 4 *", "1, 2, -", "2 3 ^", "1 2 swap /", "1 2 3 rolldn", "1 2 rollup +", "3 4 atan2"),
        *(f"0.5 {name}" for name in ("sqr", "SQRT", "inv", "ln", "log10", "exp", "pi *")),
        *(f"0.5 {arc}{name}" for arc in ("", "a") for name in ("sin", "cos", "tan")),
    ],
)
def test_arithmetic_gives_what_opendss_gives(expression):
    dss = engine()
    dss.Text.Commands(["clear", "new circuit.c", f"new load.x kw=({expression})"])
    assert evaluate(expression) == pytest.approx(dss.Loads.kW(), rel=1e-12)


def test_sizes_options_and_variables_take_arithmetic():
    extra = """var @hours=(12 2 *)
new loadshape.s npts={@hours 4 *}
new load.x phases="1 2 +" bus1=far
set loadmult='1 4 /' numallociterations=[2 3 *]"""
    assert [command.text for command in parsed(extra).commands[-6:-2]] == [
        "new loadshape.s npts=96",
        "new load.x phases=3 bus1=far",
        "set loadmult=0.25",
        "set numallociterations=6",
    ]


FUSE = "new fuse.f line.only 1"
FIVE_PHASES = """new linecode.five nphases=5
new line.wide bus1=far.1.2.3.4.5 bus2=end.1.2.3.4.5 linecode=five
new fuse.w line.wide 1"""


@pytest.mark.parametrize(
    ("extra", "line", "expected"),
    [
        (f"{FUSE} action=close", "only", []),
        (f"{FUSE} action=open", "only", [1, 2, 3]),
        (f"{FUSE} act=O", "only", [1, 2, 3]),
        (f"{FUSE} delay=0 open", "only", [1, 2, 3]),
        ("new fuse.f action=open monitoredobj=line.only", "only", [1, 2, 3]),
        (f"{FUSE}\n~ a=open\nfuse.f.ratedcurrent=90", "only", [1, 2, 3]),
        (f"{FUSE} action=open\nedit fuse.f action=close", "only", []),
        (f"{FUSE} action=open\nclose line.only 1", "only", []),
        (f"{FUSE}\nbatchedit fuse..* action=open", "only", [1, 2, 3]),
        (f"{FUSE} action=open state=[closed]", "only", [2, 3]),
        (f"{FUSE} state=[o c o o o o o o] normal=[o o o o o o o o]", "only", [1, 3]),
        (f"{FUSE} a=open\nnew line.b far b\nnew fuse.g like=f monitoredobj=line.b", "b", [1, 2, 3]),
        ("new line.b far.2 b.2 phases=1\nnew fuse.g line.b action=open", "b", [1]),
        (
            f"{FUSE}\nnew line.b far.2 b.2 phases=1\nnew fuse.g line.b action=open\n"
            "~ switchedobj=line.only",
            "only",
            [1, 2, 3],
        ),
        (f"{FIVE_PHASES} action=open", "wide", [1, 2, 3, 4, 5]),
        (f"{FIVE_PHASES} action=open\nbatchedit fuse.w action=close\nsolve", "wide", []),
        (f"{FIVE_PHASES} state=[c o c c o]", "wide", [2, 5]),
    ],
)
def test_a_fuses_state_reaches_its_conductors_safely(extra, line, expected):
    assert not any("action" in command.text for command in parsed(extra).commands)
    with compiled(extra) as circuit:
        assert open_phases(circuit, f"line.{line}") == expected


def test_a_curves_points_and_a_sensors_powers_are_sent_in_a_safe_form():
    extra = """new xycurve.a npts=2 points=[0, 1.2  25, 1]
new xycurve.b points=(1 2 3 4 5 6)
new sensor.s element=line.only kvbase=12.47 kws=[10 20 30]"""
    with compiled(extra) as circuit:
        curves = []
        for name in "ab":
            circuit.SetActiveClass("xycurve")
            circuit.ActiveClass.Name = name
            values = circuit.ActiveDSSElement.Properties("points").Val
            curves.append([float(value) for value in values.strip("[]").split()])
        assert curves == [[0, 1.2, 25, 1], [1, 2, 3, 4, 5, 6]]
        assert [list(sensor.kWS) for sensor in circuit.Sensors] == [[10, 20, 30]]


SHAPES = "\n".join(f"new loadshape.s{n} npts=1 mult=[1]" for n in range(30))
DOUBLING = "\n".join(f"var @v{n + 1}=(@v{n} @v{n})" for n in range(19))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("new load.x phases=(50 50 *)", "line 6: phases=50 50 . should be a number"),
        ("new line.x phases=(*)", "should be a number"),
        ("new load.x phases=4", "up to 3"),
        ("new linecode.x seasons=2e9", "seasons"),
        ("new monitor.m line.only 0", "terminal=0"),
        ("new load.x bus1=far" + ".1" * 60, "more than 50 nodes"),
        ("new transformer.t phases=1 windings=2\n~ phases=3", "line 7: .* Write phases, then"),
        ("new energymeter.m line.only action=reduce", "is not run here"),
        (f"{FUSE} action=blow", "open or close"),
        ("set numalloc=(1e5 sqr)", "line 6: NumAllocIterations"),
        ("set miniterations=1e9", "MinIterations"),
        ("set year=2e9", "year"),
        (SHAPES.replace("npts=1", "npts=4e7"), "line 11: with npts=40000000 .* in all"),
        (SHAPES.replace("npts=1", "npts=4e6"), "line 18: with npts=4000000 .* no data"),
        (f"{SHAPES}\nbatchedit loadshape..* npts=4e7", "line 36: with npts"),
        ("new tshape.a npts=4e7\nnew tshape.b like=a", "line 7: with npts"),
        ("var @a=(1 @b +) @b=(1 @a +)\nedit load.town kw=@a", "circular"),
        (f"var @v0={'1' * 1000}\n{DOUBLING}\nedit load.town kw=@v19", "too much text"),
    ],
    ids=lambda text: text[-40:],
)
def test_what_would_corrupt_or_exhaust_opendss_is_refused(extra, message):
    with pytest.raises(FeederError, match=message):
        parsed(extra)


def test_thousands_of_yearly_shapes_are_within_the_limits():
    Path("year.csv").write_text("0.5\n" * 35040)
    shapes = (
        f"new loadshape.s{n} npts=35040 minterval=15 mult=(file=year.csv)" for n in range(5000)
    )
    assert len(parsed("\n".join(shapes)).shapes()) == 5000


def test_a_huge_limit_on_iterations_is_lowered():
    assert "set maxcontroliter=1000" in [c.text for c in parsed("set maxcontroliter=2e9").commands]


def test_every_command_and_option_is_in_exactly_one_list():
    def listed(ending):
        return sorted(
            name for title, names in vars(guards).items() if ending in title for name in names
        )

    assert listed("_VERBS") == sorted(vocabulary().commands)
    assert listed("_OPTIONS") == sorted(vocabulary().options)


def test_a_name_in_no_list_is_warned_of(monkeypatch):
    monkeypatch.setattr(guards, "HARMLESS_VERBS", ())
    monkeypatch.setattr(guards, "HARMLESS_OPTIONS", ())
    command, option = parsed("summary\nset markercode=3").warnings
    assert command.startswith("two_bus.dss, line 6: The command 'Summary' is not run.")
    assert option.startswith("two_bus.dss, line 7: 'Set markercode=3' is not applied.")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("set seasonrating=yes", "feeder.ratings"),
        ("set normvmaxpu=1.03", "limits.v_max_pu"),
        ("set ncimqgain=1", "'ncimqgain' is no option"),
        ("solve daily", "Mode=daily"),
        ("next", "Set Time"),
        ("_samplecontrols", "Put a Solve before it"),
        ("edit circuit.two pu=1.05", "Vsource.source"),
        ("edit load.town kw=(5) , kvar=3", "'kvar=3' is not applied"),
    ],
)
def test_what_is_dropped_gets_one_warning_however_often_it_is_repeated(line, words):
    [warning] = parsed("\n".join([line] * 3)).warnings
    assert warning.startswith("two_bus.dss, line 6: ")
    assert words in warning
    assert warning.endswith("in 2 more places.")


def test_what_changes_nothing_gets_no_warning():
    extra = "set normvminpu=.95 seasonrating=no casename=x\nsolve all\nplot profile,, x\nsample"
    assert parsed(extra).warnings == ()


def test_the_masters_own_study_is_kept_apart_from_the_definition():
    extra = "set pricesignal=40 hour=3 20\nallocateloads\nsolve genmult=2\nreset controls\n_docon"
    assert [(c.role, c.text) for c in parsed(extra).commands[-11:-2]] == [
        ("setting", "set pricesignal=40"),
        ("setting", "set hour=3"),
        ("setting", "set sec=20"),
        ("circuit", "allocateloads"),
        ("setting", "set genmult=2"),
        ("circuit", "makebuslist"),
        ("solve", "solve"),
        ("setting", "reset controls"),
        ("setting", "_docontrolactions"),
    ]


def test_an_edit_may_set_a_study_option_but_not_one_that_changes_nothing():
    last = parsed("", ["Set ControlMode=static"]).commands[-1]
    assert (last.role, last.text) == ("setting", "set controlmode=static")
    with pytest.raises(FeederError, match="does not change the circuit"):
        parsed("", ["Set MarkerCode=3"])
