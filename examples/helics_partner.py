"""A HELICS partner that sets the feeder's source voltage and its PV inverters' reactive power.

python examples/helics_partner.py

This script runs a broker on 127.0.0.1, the partner and the feeder's federate together. In a real
co-simulation, the first and last are usually the programs `helics_broker` and `cosim federate`.
"""

import json
import socket
from threading import Thread

import helics as h

import cosim


def run_partner(address: str) -> None:
    """Join the broker at this address, and decide each step from the outcome of the one before."""
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq_ss")
    h.helicsFederateInfoSetCoreName(info, "partner_core")  # so that it has a core of its own
    h.helicsFederateInfoSetCoreInitString(info, f"--broker_address={address}")
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    partner = h.helicsCreateValueFederate("partner", info)
    setpoints = partner.register_global_publication("feeder/setpoints", "string")
    source_pu = partner.register_global_publication("feeder/source_pu", "double")
    description = partner.register_subscription("feeder/description")
    devices = partner.register_subscription("feeder/devices")
    voltage_pu = partner.register_subscription("feeder/voltage_pu")
    partner.enter_executing_mode()

    period = json.loads(description.string)
    for step in range(period["steps"]):
        # What is published at the start of a step applies to that step.
        q_kvar = {
            name: -device["kvar_per_kw"] * device["own_p_kw"]
            for name, device in json.loads(devices.string).items()
            if device["kind"] == "pv" and device["v_pu"] > 1.03
        }
        setpoints.publish(json.dumps({"q_kvar": q_kvar}))
        source_pu.publish(1.0 + 0.005 * step)
        partner.request_time((step + 1) * period["step_seconds"])
        print(f"Step {step}: the highest voltage is {max(voltage_pu.vector):.4f} pu.")
    partner.disconnect()


with socket.socket() as probe:  # The operating system chooses a free port.
    probe.bind(("127.0.0.1", 0))
    port = probe.getsockname()[1]
address = f"127.0.0.1:{port}"

# A zmq_ss broker needs only this one port. It starts the federation when two federates have joined.
broker = h.helicsCreateBroker("zmq_ss", "", f"-f 2 --local_interface=127.0.0.1 --port={port}")
partner_thread = Thread(target=run_partner, args=(address,), daemon=True)
partner_thread.start()
results = cosim.federate("tiny", broker=address, core_type="zmq_ss")
partner_thread.join()
broker.disconnect()
print(results)
