"""A connection to a HELICS federation in which no call waits for longer than a timeout.

HELICS's own calls can block for ever when another federate or the broker dies. Each call that
waits for them therefore runs in a thread, which the caller stops waiting for after the timeout.
"""

import logging
import re
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from cosim.errors import InputError

try:
    import helics
except ImportError:
    raise InputError(
        'cosim federate needs HELICS. In the clone of dss-cosim, run: pip install ".[helics]"'
    ) from None

_log = logging.getLogger(__name__)

CORE_TYPES = ("zmq", "zmq_ss", "tcp", "tcp_ss", "inproc")

# These cores never deliver a message that is larger than their buffer, and they report no error.
_TCP_CORE_TYPES = ("tcp", "tcp_ss")
# The default buffer is a few kilobytes. This one holds the table of about 10,000 devices.
_TCP_BUFFER_BYTES = 4_000_000
# HELICS tries to reach a broker once, and then this many more times. This is its default.
_RETRIES = 5
# The time that HELICS has to shut down. It needs well under a second unless it is stuck.
_SHUTDOWN_SECONDS = 5.0
# A week is more than any partner needs, and Python and HELICS overflow on far larger timeouts.
_LONGEST_TIMEOUT_SECONDS = 604_800


class Connection:
    """One value federate, whose publications and subscriptions have the keys `NAME/KEY`.

    The arguments are those of `cosim.federate`. Every method raises `ConnectionError` if HELICS
    fails or the timeout passes. Once connected, its message is a clause to which the caller adds
    the step.
    """

    def __init__(
        self, name: str, broker: str, core_type: str, interface: str, timeout: float
    ) -> None:
        for option, value in (("name", name), ("broker", broker), ("interface", interface)):
            # These go into HELICS's command line, where a space or a quote starts another option.
            if not re.fullmatch(r"\w[\w.:/-]*", value, re.ASCII):
                raise InputError(
                    f"The {option} {value!r} cannot be used. Write it with letters, digits and "
                    ". : / - _ only."
                )
        if core_type not in CORE_TYPES:
            raise InputError(
                f"The core type {core_type!r} cannot be used. Give the broker's type, which must "
                f"be one of {', '.join(CORE_TYPES)}."
            )
        if not 0 < timeout <= _LONGEST_TIMEOUT_SECONDS:
            raise InputError(
                f"The timeout is {timeout:g}. Give it in seconds, above 0 and up to "
                f"{_LONGEST_TIMEOUT_SECONDS:,}."
            )
        self.name, self._broker, self._core_type = name, broker, core_type
        self._interface, self._timeout = interface, timeout
        self._federate: Any = None
        self._publications: dict[str, Any] = {}
        self._inputs: dict[str, Any] = {}
        self._publishers: dict[str, int] = {}  # by input, HELICS's number for its publisher
        self.received_inputs: set[str] = set()  # those that have had a value so far

    @property
    def connected_inputs(self) -> list[str]:
        """The inputs that some other federate has registered a publication for."""
        return list(self._publishers)

    def connect(self) -> None:
        """Connect to the broker."""
        try:
            # HELICS gives up by itself after the timeout, and its reason is the more useful one.
            self._federate = _call_within(self._timeout + _SHUTDOWN_SECONDS, self._create_federate)
        except (helics.HelicsException, TimeoutError) as error:
            raise ConnectionError(
                f"The federate {self.name} could not join a {self._core_type} broker at "
                f"{self._broker} ({error}). Start the broker first, check --broker and "
                "--core-type, and give each federate its own --name. A broker on another machine "
                "also needs --interface."
            ) from None

    def register(self, outputs: Mapping[str, str], inputs: Iterable[str]) -> None:
        """Register the outputs, which map keys to types, and the inputs. Then wait for the rest."""

        def register_all() -> None:
            for key, kind in outputs.items():
                self._publications[key] = helics.helicsFederateRegisterGlobalTypePublication(
                    self._federate, f"{self.name}/{key}", kind, ""
                )
            for key in inputs:
                self._inputs[key] = helics.helicsFederateRegisterSubscription(
                    self._federate, f"{self.name}/{key}", ""
                )
                helics.helicsInputSetOption(
                    self._inputs[key], helics.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL, 1
                )
            helics.helicsFederateEnterInitializingMode(self._federate)

        self._wait_for("the other federates to join", register_all)

    def start(self) -> None:
        """Wait until every federate is at time 0, and find out who publishes each input."""
        self._wait_for(
            "the other federates to start",
            lambda: helics.helicsFederateEnterExecutingMode(self._federate),
        )
        # HELICS lists the inputs in the order in which they were registered.
        for key, links in zip(self._inputs, self._query("data_flow_graph")["inputs"], strict=True):
            if links.get("sources"):
                self._publishers[key] = links["sources"][0]["federate"]

    def publish(self, values: Mapping[str, Any]) -> None:
        """Publish each value under its key, at the time that was last granted."""
        publish_by_type = {
            bool: helics.helicsPublicationPublishBoolean,
            int: helics.helicsPublicationPublishInteger,
            float: helics.helicsPublicationPublishDouble,
            str: helics.helicsPublicationPublishString,
            list: helics.helicsPublicationPublishVector,
        }

        def publish_all() -> None:
            for key, value in values.items():
                publish_by_type[type(value)](self._publications[key], value)

        self._wait_for("HELICS to take the feeder's values", publish_all)

    def advance_to(self, seconds: float) -> set[str]:
        """Wait until this time is granted, and return the inputs that have a new value.

        A publisher that has left the federation without sending a new value is an error, since its
        old values would otherwise be used for the rest of the period.
        """
        granted = self._wait_for(
            "the partner to advance its time",
            lambda: helics.helicsFederateRequestTime(self._federate, seconds),
        )
        if granted >= helics.HELICS_TIME_MAXTIME:
            raise ConnectionError("the federation was shut down. See the broker's log.")
        updated = {key for key, each in self._inputs.items() if helics.helicsInputIsUpdated(each)}
        self.received_inputs |= updated
        answered = {self._publishers.get(key) for key in updated}
        waiting = {
            key: number for key, number in self._publishers.items() if number not in answered
        }
        finished = self._finished_federates() if waiting else set()
        for key, number in waiting.items():
            if number in finished:
                raise ConnectionError(
                    f"the partner that publishes {self.name}/{key} has left the federation. It "
                    "must publish for every step, or stay until the end of the period."
                )
        return updated

    def text(self, key: str) -> str:
        """Return an input's latest value as text."""
        return str(helics.helicsInputGetString(self._inputs[key]))

    def number(self, key: str) -> float:
        """Return an input's latest value as a number."""
        return float(helics.helicsInputGetDouble(self._inputs[key]))

    def leave(self, failure: str | None = None) -> None:
        """Disconnect. A failure is first sent to all the other federates as a global error.

        The error stops them from going on with the feeder's old values, and it also ends any call
        of this federate that is still blocked.
        """
        federate, self._federate = self._federate, None
        if federate is None:
            return
        if failure is not None:
            message = failure.encode("ascii", "replace").decode()
            with suppress(helics.HelicsException, TimeoutError):
                _call_within(
                    _SHUTDOWN_SECONDS,
                    lambda: helics.helicsFederateGlobalError(federate, 1, message),
                )
        with suppress(helics.HelicsException, TimeoutError):
            _call_within(_SHUTDOWN_SECONDS, lambda: helics.helicsFederateDisconnect(federate))

    def _create_federate(self) -> Any:
        options = ["--loglevel=no_print"]  # HELICS logs on standard output, which --json needs.
        if self._core_type == "inproc":
            options.append(f"--broker={self._broker}")
        else:
            # The zmq and tcp cores apply the network timeout to each try, and not to all together.
            tries = _RETRIES + 1 if self._core_type in ("zmq", "tcp") else 1
            options += [
                f"--broker_address={self._broker}",
                f"--local_interface={self._interface}",
                f"--networkretries={_RETRIES}",
                f"--networktimeout={max(round(1000 * self._timeout / tries), 1)}ms",
            ]
        if self._core_type in _TCP_CORE_TYPES:
            options.append(f"--maxsize={_TCP_BUFFER_BYTES}")
        _log.info("Joining a %s broker with %s", self._core_type, " ".join(options))
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, self._core_type)
        # With no name for its core, HELICS reuses any core in this process, whatever its broker.
        helics.helicsFederateInfoSetCoreName(info, f"{self.name}_{uuid.uuid4().hex}")
        helics.helicsFederateInfoSetCoreInitString(info, " ".join(options))
        helics.helicsFederateInfoSetIntegerProperty(
            info, helics.HELICS_PROPERTY_INT_LOG_LEVEL, helics.HELICS_LOG_LEVEL_NO_PRINT
        )
        # Without this flag, a new input wakes the federate before the time that it asks for.
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        return helics.helicsCreateValueFederate(self.name, info)

    def _finished_federates(self) -> set[int]:
        """Return the numbers of the publishers that will never advance to another time.

        This reads the records from which the federate's own time was granted. The broker's list of
        federates can be out of date at that instant.
        """
        records = self._query("global_time_debugging")["dependencies"]
        running = {each["id"] for each in records if each["next"] < helics.HELICS_TIME_MAXTIME}
        return set(self._publishers.values()) - running

    def _query(self, subject: str) -> Any:
        """Return HELICS's answer to a query about this federate."""
        query = helics.helicsCreateQuery(self.name, subject)
        answer = self._wait_for(
            "HELICS to answer a query", lambda: helics.helicsQueryExecute(query, self._federate)
        )
        if not isinstance(answer, dict) or "error" in answer:
            raise ConnectionError(f"HELICS could not answer a query ({answer}). Check the broker.")
        return answer

    def _wait_for(self, event: str, call: Callable[[], Any]) -> Any:
        """Return the result of a HELICS call. `event` says what it waits for, for the message."""
        try:
            return _call_within(self._timeout, call)
        except TimeoutError:
            message = (
                f"it waited {self._timeout:g} s for {event}. Check that the partner and the broker "
                "are running, and raise --timeout if they are only slow."
            )
            if self._core_type in _TCP_CORE_TYPES:
                message += " A tcp core also stalls on large messages, which a zmq core does not."
            raise ConnectionError(message) from None
        except helics.HelicsException as error:
            raise ConnectionError(
                f"the federation failed while it waited for {event} ({error}). See the logs of the "
                "partner and the broker."
            ) from None


def _call_within(seconds: float, call: Callable[[], Any]) -> Any:
    """Return what `call` returns, or raise TimeoutError and leave it running in its thread."""
    returned: list[Any] = []
    raised: list[Exception] = []

    def run() -> None:
        try:
            returned.append(call())
        except Exception as error:
            raised.append(error)

    thread = threading.Thread(target=run, daemon=True)  # A daemon does not delay Python's exit.
    thread.start()
    thread.join(seconds)
    if raised:
        raise raised[0]
    if not returned:
        raise TimeoutError("no answer")
    return returned[0]
