"""Ctrl-C is a real signal here, raised at a chosen moment."""

import contextlib
import signal

import pytest

import dynalyze as dz
import network
from dynalyze import DynalyzeError, DynalyzeWarning
from dynalyze.interrupts import held

MODEL = dz.Model({"x": "a - x - y*x", "y": "x - y"}, parameters={"a": 1}, initial={"x": 1, "y": 1})


@pytest.fixture(autouse=True)
def ordinary_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press(*_):
    signal.raise_signal(signal.SIGINT)


class PressedInADestructor:
    """Python drops the exception, as it does in those of h5py's objects."""

    def __init__(self, *_):
        pass

    __del__ = press


def press_and_catch(*_):
    with contextlib.suppress(KeyboardInterrupt):
        press()


def test_a_direct_call_returns_its_part_and_the_next_is_whole():
    with pytest.warns(DynalyzeWarning, match="Interrupted"):
        assert dz.diagram(MODEL, "a", (1, 2), progress=press).interrupted
    assert not dz.diagram(MODEL, "a", (1, 2)).interrupted


@pytest.mark.parametrize("how", [press, press_and_catch, PressedInADestructor])
def test_a_sweep_stops_and_stores_no_part(tmp_path, how):
    def function(top):
        report = (lambda *_: how() and None) if top == 3 else None
        return len(dz.diagram(MODEL, "a", (1, top), progress=report).branches)

    done = []
    with pytest.raises(KeyboardInterrupt):
        dz.sweep(function, {"top": [2, 3, 4]}, store=tmp_path, workers=1, progress=done.append)
    assert done == [0, 1 / 3]
    assert dz.open(tmp_path).top.values.tolist() == [2]


def test_a_held_block_finishes_first():
    steps = []
    with pytest.raises(KeyboardInterrupt), held():
        press()
        steps.append("finished")
    assert steps == ["finished"]


@pytest.fixture(scope="module")
def net():
    return network.auditory_cortex()


@pytest.mark.parametrize("how", [press, press_and_catch, PressedInADestructor])
@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_run_loses_no_interrupt_and_leaves_no_file(tmp_path, net, how, is_streamed):
    stream = tmp_path / "run.nc" if is_streamed else None
    with pytest.raises(KeyboardInterrupt):
        net.run(duration=5, settle=0, stream=stream, reduce=lambda chunk: how() and None)
    assert not list(tmp_path.iterdir())


def test_an_error_in_the_users_reduction_stays_their_own(tmp_path, net):
    with pytest.raises(FileNotFoundError, match="weights"):
        net.run(
            duration=5, settle=0, stream=tmp_path / "run.nc", reduce=lambda _: (tmp_path / "weights").open()
        )
    with pytest.raises(DynalyzeError, match=r"End it in \.nc"):
        net.run(duration=5, settle=0).save(tmp_path / "run.csv")
    assert not list(tmp_path.iterdir())
