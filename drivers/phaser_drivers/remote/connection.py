"""A controller's line to one node: deadlines, retries, the lease, and recovery when the node restarts."""

import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from threading import Event, RLock, Thread
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from phaser_drivers.errors import BenchBusy, HardwareError, InputError, RadioRestarted
from phaser_drivers.ndarray import Array
from phaser_drivers.remote.sockets import Socket, host_of, read_key
from phaser_drivers.remote.wire import (
    CLAIM_FIRST,
    LEASE_S,
    MAX_MESSAGE_BYTES,
    Offer,
    Op,
    Refused,
    Reply,
    Request,
    decode,
    encode,
)

DEADLINE_S = 10.0
_FIRST_CONTACT_S = 4.0
_RETRY_S = 1.0
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Connection:
    def __init__(self, address: str, node_key: Path | None = None, key: Path | None = None) -> None:
        if bool(node_key) != bool(key):
            raise InputError(f"{address}: give both node_key (the node's .key) and key (your .key_secret)")
        self.address, self._host = address, host_of(address)
        self._keys = (read_key(node_key)[0], *read_key(key, secret=True)) if node_key and key else None
        self._client, self._seq = uuid.uuid4().hex, 0
        self.lock = RLock()
        self.staged: dict[int, tuple[int | None, list[Array]]] = {}
        """Beams that wait to go out in one request, by transmitter."""
        self._state: dict[tuple[Op, tuple[int, ...]], tuple[Sequence[Array], dict[str, Any]]] = {}
        self._closed, self._held, self._dead = Event(), False, False
        self._socket = self._new_socket()
        monitor = self._socket.get_monitor_socket(_HANDSHAKE_FAILED)
        try:
            self._connect(self._socket)
            described = self._exchange("describe", (), {}, _FIRST_CONTACT_S)[0]
            self.offer, self.hazards = self._offer_in(described), described.message.splitlines()
        except BaseException as error:
            refused = isinstance(error, HardwareError) and monitor.poll(0) and recv_monitor_message(monitor)
            self._socket.disable_monitor()
            self._socket.close()
            if refused:
                raise HardwareError(
                    f"the node at {address} refused our keys. Check that node_key is the node's .key file, and that "
                    "the node was started with --allow and this machine's .key file. If the node runs without keys, "
                    "remove key and node_key from the bench file."
                ) from None
            raise
        else:
            self._socket.disable_monitor()
        finally:
            monitor.close(0)

    def _new_socket(self) -> Socket:
        socket: Socket = zmq.Context.instance().socket(zmq.DEALER)
        socket.linger, socket.sndhwm, socket.ipv6 = 0, 16, ":" in self._host
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        if self._keys:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        return socket

    def _connect(self, socket: Socket) -> None:
        try:
            socket.connect(self.address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to '{self.address}' ({error}): name one host and port") from error

    def _offer_in(self, reply: Reply) -> Offer:
        if reply.offer is None:
            raise HardwareError(f"the node at {self.address} did not describe its radios")
        return reply.offer

    def _claim(self) -> Offer:
        return self._offer_in(self._exchange("claim", (), {}, DEADLINE_S)[0])

    def claim(self) -> None:
        """Hold the node until `close`, or until this process goes silent."""
        if not self._held:
            self.offer, self._held = self._claim(), True
            Thread(target=self._keep_alive, daemon=True).start()

    def _keep_alive(self) -> None:
        ping = encode(Request(op="ping", client=self._client, seq=0))
        with self._new_socket() as socket:
            self._connect(socket)
            while not self._closed.wait(LEASE_S / 5):
                with suppress(zmq.Again):
                    socket.send_multipart(ping, zmq.NOBLOCK)
                while socket.poll(0):
                    socket.recv_multipart()

    def call(self, op: Op, arrays: Sequence[Array] = (), **fields: Any) -> tuple[Reply, list[Array]]:
        with self.lock:
            which = fields.get("transmitters", ())
            if op == "mute":
                self._state.pop(("start", which), None)
            try:
                answer = self._exchange(op, arrays, fields, DEADLINE_S)
            except RadioRestarted:
                if op == "mute":  # a node that has let go of us is muted already
                    return Reply(seq=None), []
                self._restore()
                raise
            if op in ("tune", "load", "start", "place"):
                self._state[op, which] = (arrays, fields)
            return answer

    def verify(self) -> None:
        """A `steer` of no transmitter asks for it. An earlier release's node answers without looking."""
        if not self.offer.simulated:
            self.call("steer")

    def _restore(self) -> None:
        if self._claim() != self.offer:
            raise HardwareError(f"the node at {self.address} came back with other radios. Start the run again.")
        for (op, _), (arrays, fields) in self._state.items():
            self._exchange(op, arrays, fields, DEADLINE_S)

    def _exchange(
        self, op: Op, arrays: Sequence[Array], fields: dict[str, Any], deadline_s: float
    ) -> tuple[Reply, list[Array]]:
        """Send until the answer to this very request comes. The node does a repeated request only once."""
        self._seq += 1
        frames = encode(Request(op=op, client=self._client, seq=self._seq, **fields), arrays)
        if sum(map(len, frames)) > MAX_MESSAGE_BYTES:
            raise InputError(f"a '{op}' request is over the limit of {MAX_MESSAGE_BYTES} bytes: use fewer slots")
        end = time.monotonic() + deadline_s
        while not self._dead and (now := time.monotonic()) < end:
            with suppress(zmq.Again):
                self._socket.send_multipart(frames, zmq.NOBLOCK)
            retry = min(now + _RETRY_S, end)
            while self._socket.poll(max(0, int(1000 * (retry - time.monotonic())))):
                try:
                    reply, received = decode(Reply, self._socket.recv_multipart())
                except Refused as error:
                    raise HardwareError(f"the node at {self.address} is not understood: {error}") from None
                if reply.seq == self._seq or (reply.seq is None and reply.error):
                    return self._accept(reply), received
        self._dead = True
        raise HardwareError(
            f"the node at {self.address} did not answer within {deadline_s:g} s. "
            "Check that testbed node is running there, and the network between."
        )

    def _accept(self, reply: Reply) -> Reply:
        if reply.error == "not-holder" and reply.message != CLAIM_FIRST:
            raise RadioRestarted(f"at the node at {self.address}, {reply.message}")
        if reply.error == "not-holder":
            raise RadioRestarted(f"the node at {self.address} restarted, or lost touch with us")
        if reply.error:
            kind = {"input": InputError, "busy": BenchBusy}.get(reply.error, HardwareError)
            raise kind(f"the node at {self.address}: {reply.message}")
        return reply

    def close(self) -> None:
        with self.lock:
            if not self._closed.is_set():
                self._closed.set()
                if self._held:
                    with suppress(HardwareError):  # without our pings it mutes and frees itself
                        self._exchange("release", (), {}, _RETRY_S)
                self._socket.close()
