"""The protocol, with no socket."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phaser_drivers.codebook import CODE
from phaser_drivers.radio import Tuning
from phaser_drivers.remote.node import Node
from phaser_drivers.remote.wire import MAX_MESSAGE_BYTES, Op, Refused, Reply, Request, decode, encode
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import open_radios

STATE = np.array([(0, 127, False, True)] * 8, CODE)
TONE = np.ones(1024, complex)


class Served:
    def __init__(self):
        self.now, self.seq = 0.0, 0
        self.radios = open_radios(bench_from({"transmitters": [{"driver": "sim"}]}))
        self.node = Node(lambda: self.radios, lambda: self.now)

    def send(self, frames):
        return decode(Reply, self.node.handle(frames))

    def ask(self, op, *arrays, client="a", seq=None, **fields):
        self.seq += 1
        return self.send(encode(Request(op=op, client=client, seq=self.seq if seq is None else seq, **fields), arrays))

    def ready(self):
        assert not self.ask("claim")[0].error and not self.ask("tune", tuning=Tuning(10.4e9, 10.0))[0].error
        return self

    @property
    def transmitting(self):
        return self.radios.simulation.emitters[0].waveform is not None

    def still_serves(self):
        return self.ask("capture", STATE, rows=(None,))[1][0].shape == (1, 2, 1024)


@pytest.fixture
def served():
    return Served().ready()


def test_a_repeated_request_is_done_once(served):
    first, again, later = (served.ask("capture", STATE, rows=(None,), seq=seq)[1][0] for seq in (50, 50, 51))
    assert np.array_equal(first, again) and not np.array_equal(first, later)


def test_an_old_request_is_refused(served):
    served.seq = 50
    assert served.still_serves()
    reply, arrays = served.ask("capture", STATE, rows=(None,), seq=49)
    assert (reply.error, reply.seq, arrays) == ("out-of-order", 49, [])


def test_one_controller_at_a_time(served):
    assert served.ask("claim", client="b")[0].error == "busy"
    assert served.ask("mute", client="b")[0].error == "not-holder"
    assert served.ask("describe", client="b")[0].offer.receiver.array.elements == 8
    served.ask("release")
    assert served.ask("claim", client="b")[0].error is None


def test_silence_mutes_and_frees_within_two_seconds(served):
    served.ask("start", TONE, transmitters=(0,))
    for _ in range(5):
        served.now += 1
        served.node.tick()
        served.ask("ping")
    assert served.transmitting
    served.now += 1.9
    served.ask("ping", client="b")  # a stranger's pings keep nothing alive
    served.node.tick()
    assert not served.transmitting
    assert served.ask("claim", client="b")[0].error is None


def test_a_table_is_uploaded_once_and_used_by_row(served):
    assert served.ask("capture", rows=(0,))[0].error == "input"
    served.ask("load", np.stack([STATE, np.zeros(8, CODE)]))
    (captures,) = served.ask("capture", rows=(1, 0, 1))[1]
    noise = np.median(np.abs(np.fft.fft(captures)), axis=(1, 2))
    assert noise[1] > 3 * max(noise[0], noise[2])


def test_a_controller_cannot_pass_the_power_cap(served):
    assert served.ask("start", 3 * TONE, transmitters=(0,))[0].error == "input"
    assert served.ask("steer", STATE, np.array([2 + 0j]), transmitters=(0,), rows=(None,))[0].error == "input"
    assert not served.transmitting


def header(**fields):
    return json.dumps({"version": 1, "op": "ping", "client": "a", "seq": 3} | fields).encode()


@pytest.mark.parametrize(
    ("frames", "kind", "words"),
    [
        ([], "malformed", "header"),
        ([pickle.dumps({"op": "ping"})], "malformed", "JSON"),
        ([b"[" * 100_000], "malformed", "JSON"),
        ([header(version=2)], "version", "version 2"),
        ([header(op="reboot")], "malformed", "op"),
        ([header(colour=1)], "malformed", "colour"),
        ([header(), b"1234"], "malformed", "0 arrays announced"),
        ([header(arrays=[{"dtype": "complex64", "shape": [9, 9]}]), b"1234"], "malformed", "4 bytes"),
        ([header(), bytes(MAX_MESSAGE_BYTES)], "malformed", "at most"),
        ([header(op="capture", rows=[0] * 17)], "malformed", "capture"),
    ],
)
def test_bad_messages_are_refused(served, frames, kind, words):
    reply, _ = served.send(frames)
    assert reply.error == kind and words in reply.message
    assert served.still_serves()


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5), st.lists, max_leaves=4
)
arrays = st.sampled_from([STATE, STATE[None], STATE[:3], TONE, TONE[:1], TONE.reshape(4, -1), TONE.astype("c8")])


@given(st.lists(st.binary(max_size=60), max_size=3))
def test_the_decoder_refuses_noise(frames):
    with pytest.raises(Refused):
        decode(Request, frames)


@given(st.dictionaries(st.sampled_from(list(Request.model_fields)), values), st.lists(st.binary(), max_size=2))
def test_the_decoder_raises_nothing_else(fields, frames):
    try:
        request, _ = decode(Request, [header(**fields), *frames])
    except Refused as refusal:
        assert str(refusal)
    else:
        assert request.version == 1


@given(st.lists(arrays, max_size=3), st.lists(st.none() | st.integers(0, 99)))
def test_messages_round_trip(sent, rows):
    request, received = decode(Request, encode(Request(op="capture", client="a", seq=1, rows=tuple(rows)), sent))
    assert list(request.rows) == rows
    assert [(a.dtype, a.shape, a.tobytes()) for a in received] == [(a.dtype, a.shape, a.tobytes()) for a in sent]


indices = st.lists(st.integers(0, 1), max_size=2).map(tuple)
requests = st.tuples(
    st.sampled_from([op for op in Op.__args__ if op != "release"]),
    st.lists(arrays, max_size=2),
    indices,
    st.lists(st.none() | st.integers(0, 1), max_size=2).map(tuple),
)


@given(st.lists(requests, max_size=12))
def test_any_well_formed_requests_leave_the_node_serving(sequence):
    served = Served().ready()
    for op, sent, transmitters, rows in sequence:
        reply, _ = served.ask(op, *sent, transmitters=transmitters, rows=rows)
        assert reply.seq == served.seq and reply.error in (None, "input", "malformed")
    assert served.still_serves()


def test_a_free_running_source_outlasts_a_controller():
    radios = open_radios(bench_from(None))
    radios.transmitters[0].mute()  # as a node does when its claim lapses
    assert radios.simulation.emitters[0].waveform is not None
