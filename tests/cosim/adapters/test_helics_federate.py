"""The HELICS federate, with real brokers and partners that the tests start on 127.0.0.1."""

import json
import runpy
import socket
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import helics as h
import pytest

import cosim

ROOT = Path(__file__).parents[3]
STEP_SECONDS = 3600
SETPOINTS = [{"p_kw": {"pv_end": 10 * k}, "q_kvar": {"pv_spur": -1 - k}} for k in range(3)]
SOURCE_PU = [0.99, 1.01, 0.98]
MESSAGES = [json.dumps(each) for each in SETPOINTS]

BROKER_PROCESS = """
import sys, helics as h
broker = h.helicsCreateBroker("zmq_ss", "", sys.argv[1])
print("ready", flush=True)
sys.stdin.read()
"""
# This partner answers for step 0, reports that the step is solved, and then does nothing more.
PARTNER_PROCESS = """
import sys, helics as h
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, "zmq_ss")
h.helicsFederateInfoSetCoreInitString(info, sys.argv[1])
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
partner = h.helicsCreateValueFederate("partner", info)
source_pu = partner.register_global_publication("feeder/source_pu", "double")
partner.register_subscription("feeder/step")
print("ready", flush=True)
partner.enter_executing_mode()
source_pu.publish(0.99)
partner.request_time(3600)
print("solved", flush=True)
sys.stdin.read()
"""


def stepped_directly(setpoints=(None,) * 3, source_pu=(None,) * 3):
    """Return the observations and the results of a `Simulation` that is given these inputs."""
    with cosim.Simulation("tiny") as simulation:
        seen = [simulation.observation]
        for given, pu in zip(setpoints, source_pu, strict=False):
            seen.append(simulation.step(given and cosim.Setpoints(**given), source_pu=pu))
        return seen, simulation.results()


def voltages(results):
    return list(results.tables["voltages"].v_pu)


def free_port():
    """Return the first of 20 free ports, since a broker gives those after its own to its cores."""
    while True:
        with suppress(OSError, OverflowError), ExitStack() as probes:
            first = probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for port in range(first + 1, first + 20):
                probes.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


def broker_options(port):
    return f"-f 2 --local_interface=127.0.0.1 --port={port} --loglevel=no_print"


def run_partner(core_type, broker, inputs, steps, interruptible):
    """Publish `inputs[key][k]` at the start of step k, unless it is None. Return what was read."""
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, core_type)
    h.helicsFederateInfoSetCoreName(info, f"partner_{uuid.uuid4().hex}")
    h.helicsFederateInfoSetCoreInitString(info, f"--broker={broker} --loglevel=no_print")
    h.helicsFederateInfoSetIntegerProperty(
        info, h.HELICS_PROPERTY_INT_LOG_LEVEL, h.HELICS_LOG_LEVEL_NO_PRINT
    )
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, not interruptible)
    partner = h.helicsCreateValueFederate("partner", info)
    kinds = {"setpoints": "string", "source_pu": "double"}
    sent = {key: partner.register_global_publication(f"feeder/{key}", kinds[key]) for key in inputs}
    keys = {"description": "string", "devices": "string", "step": "integer", "source_kw": "double"}
    keys |= {"voltage_pu": "vector", "loading_percent": "vector", "converged": "boolean"}
    subscriptions = {key: partner.register_subscription(f"feeder/{key}") for key in keys}
    read = []
    try:
        partner.enter_executing_mode()
        for step in range(steps + 1):
            read.append({key: getattr(subscriptions[key], kind) for key, kind in keys.items()})
            if step == steps:
                break
            for key, values in inputs.items():
                if values[step] is not None:
                    sent[key].publish(values[step])
            partner.request_time((step + 1) * STEP_SECONDS)
    except h.HelicsException as error:
        read.append(str(error))
    partner.disconnect()
    return read


@contextmanager
def federation(core_type="inproc", steps=3, interruptible=False, **inputs):
    """Start a broker and a partner. Yield `federate`'s arguments and the partner's future."""
    if core_type == "inproc":
        address = f"broker_{uuid.uuid4().hex}"
        broker = h.helicsCreateBroker(core_type, address, "-f 2 --loglevel=no_print")
    else:
        port = free_port()
        address, broker = (
            f"127.0.0.1:{port}",
            h.helicsCreateBroker(core_type, "", broker_options(port)),
        )
    with ThreadPoolExecutor() as pool:
        partner = pool.submit(run_partner, core_type, address, inputs, steps, interruptible)
        try:
            yield {"broker": address, "core_type": core_type, "timeout": 20}, partner
            partner.result(20)
        finally:
            broker.disconnect()


@contextmanager
def process(code, options):
    command = [sys.executable, "-c", code, options]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline().strip() == b"ready"
            yield child
        finally:
            child.kill()


@pytest.mark.parametrize(
    ("core_type", "interruptible"), [("zmq", False), ("tcp", False), ("inproc", True)]
)
def test_inputs_apply_to_the_step_at_whose_start_they_are_published(core_type, interruptible):
    expected, direct = stepped_directly(SETPOINTS, SOURCE_PU)
    inputs = {"setpoints": MESSAGES, "source_pu": SOURCE_PU}
    with federation(core_type, interruptible=interruptible, **inputs) as (arguments, partner):
        results = cosim.federate("tiny", **arguments)
    assert voltages(results) == voltages(direct)
    assert results.summary["status"] == "complete"
    assert results.summary["warnings"] == direct.summary["warnings"]
    for read, seen in zip(partner.result(), expected, strict=True):
        description = json.loads(read["description"])
        assert (description["steps"], description["step_seconds"]) == (3, STEP_SECONDS)
        assert (read["step"], read["converged"]) == (seen.step, True)
        assert read["source_kw"] == seen.source_kw
        for key, names in (("voltage_pu", "nodes"), ("loading_percent", "elements")):
            by_name = dict(zip(description[names], read[key], strict=True))
            assert by_name == getattr(seen, key).to_dict()
        p_max_kw = {name: row["p_max_kw"] for name, row in json.loads(read["devices"]).items()}
        assert p_max_kw == pytest.approx(seen.devices.p_max_kw.to_dict())


def test_a_partner_may_send_one_input_and_an_old_value_is_reported():
    with federation(source_pu=[None, 0.99, None]) as (arguments, _):
        results = cosim.federate("tiny", **arguments)
    assert voltages(results) == voltages(stepped_directly(source_pu=[None, 0.99, 0.99])[1])
    assert "source_pu had no new value for 2 of the steps" in results.summary["warnings"][-1]

    with federation(setpoints=[MESSAGES[0], None, "{}"]) as (arguments, _):
        results = cosim.federate("tiny", **arguments)
    assert voltages(results) == voltages(stepped_directly([SETPOINTS[0], SETPOINTS[0], None])[1])


def test_a_partner_that_only_listens_sees_the_static_case():
    with federation() as (arguments, partner):
        results = cosim.federate("tiny", **arguments)
    expected, _ = stepped_directly()
    assert [read["source_kw"] for read in partner.result()] == [s.source_kw for s in expected]
    assert "No federate publishes feeder/setpoints" in results.summary["warnings"][-1]


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"setpoints": ["{}", "p=3", "{}"]}, "is not JSON: 'p=3'"),
        ({"setpoints": ["{}", '{"pv_end": 3}', "{}"]}, "only the keys p_kw and q_kvar"),
        ({"setpoints": ["{}", '{"p_kw": {"pv_end": NaN}}', "{}"]}, "pv_end is NaN"),
        ({"setpoints": ["{}", '{"p_kw": {"pv_ned": 1}}', "{}"]}, "no such device"),
        ({"source_pu": [1.0, 120.0, 1.0]}, "Give it in per unit"),
    ],
)
def test_a_bad_input_names_its_step_and_keeps_those_before(inputs, words):
    with federation(**inputs) as (arguments, partner):
        results = cosim.federate("tiny", **arguments)
    reason = results.summary["warnings"][0]
    assert reason.startswith("At step 1 (2021-05-15 13:00)") and words in reason
    assert results.summary["status"] == "partial"
    assert results.tables["voltages"].time.nunique() == 1
    assert words in partner.result()[-1]  # The partner is told why.


def test_a_bad_input_for_the_first_step_is_raised():
    with (
        federation(setpoints=["[]"] * 3) as (arguments, _),
        pytest.raises(cosim.InputError, match="At step 0"),
    ):
        cosim.federate("tiny", **arguments)


def test_a_partner_that_leaves_early_stops_the_federate():
    with federation(steps=2, source_pu=SOURCE_PU) as (arguments, _):
        results = cosim.federate("tiny", **arguments)
    assert results.summary["status"] == "partial"
    assert "At step 2" in results.summary["warnings"][0]
    assert "source_pu has left the federation" in results.summary["warnings"][0]
    assert voltages(results) == voltages(stepped_directly(source_pu=SOURCE_PU[:2])[1])


@pytest.mark.parametrize(
    "killed", ["partner", "broker", pytest.param("neither", marks=pytest.mark.built)]
)
def test_a_partner_that_goes_silent_leaves_partial_results(killed, cli):
    port = free_port()
    address = f"127.0.0.1:{port}"
    with (
        process(BROKER_PROCESS, broker_options(port)) as broker,
        process(PARTNER_PROCESS, f"--broker_address={address} --loglevel=no_print") as partner,
    ):

        def kill_after_the_first_step():
            partner.stdout.readline()
            if killed != "neither":
                {"partner": partner, "broker": broker}[killed].kill()

        threading.Thread(target=kill_after_the_first_step, daemon=True).start()
        options = ["--broker", address, "--core-type", "zmq_ss", "--timeout", 3, "--json"]
        status, out, err = cli("federate", "tiny", *options)
    saved = cosim.Results.load("results/federate")
    assert (status, saved.summary["status"]) == (1, "partial")
    assert json.loads(out) == saved.summary
    assert saved.summary["warnings"][0].startswith("At step 1 (2021-05-15 13:00), the federate")
    assert f"Error: {saved.summary['warnings'][0]}" in err
    assert voltages(saved) == voltages(stepped_directly(source_pu=[0.99])[1])


def test_a_partner_that_never_joins_is_an_error():
    name = f"broker_{uuid.uuid4().hex}"
    broker = h.helicsCreateBroker("inproc", name, "-f 2 --loglevel=no_print")
    with pytest.raises(ConnectionError, match=r"waited 0\.5 s for the other federates to join"):
        cosim.federate("tiny", broker=name, core_type="inproc", timeout=0.5)
    broker.disconnect()


def test_no_broker_is_an_error(cli):
    with socket.socket() as held:  # The test holds the port, so that no other broker can take it.
        held.bind(("127.0.0.1", 0))
        address, started = f"127.0.0.1:{held.getsockname()[1]}", time.monotonic()
        status, out, err = cli("federate", "tiny", "--broker", address, "--timeout", 0.5)
    assert (status, out) == (1, "") and f"could not join a zmq broker at {address}" in err
    assert time.monotonic() - started < 20 and not Path("results").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "mine"], "holds notes.txt"),
        (["--core-type", "pigeon"], "must be one of zmq"),
        (["--timeout", "nan"], "Give it in seconds"),
        (["--name", "two words"], "Write it with letters"),
    ],
)
def test_bad_options_are_refused_before_joining(options, words, cli):
    Path("mine").mkdir()
    Path("mine/notes.txt").touch()
    status, _, err = cli(
        "federate", "tiny", "--broker", "unused", "--core-type", "inproc", *options
    )
    assert status == 2 and words in err


def test_the_example_runs(capfd):
    example = runpy.run_path(str(ROOT / "examples" / "helics_partner.py"), run_name="__main__")
    printed, results = capfd.readouterr().out, example["results"]
    assert results.summary["status"] == "complete"
    for step, highest in enumerate(results.tables["voltages"].groupby("time").v_pu.max()):
        assert f"Step {step}: the highest voltage is {highest:.4f} pu." in printed
