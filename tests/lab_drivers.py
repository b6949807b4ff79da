"""Qibolab's own drivers, with a simulated chip in place of each vendor's package and instrument."""

import contextlib
import importlib
import sys
from collections import defaultdict
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import qibo
import qibolab
from pulse_chip import FLIGHT, PROBE, RELAXATION, Chip, Event, native_gates

KINDS = ("drive", "flux", "probe", "acquisition")
CHANNELS = [f"{q}/{kind}" for kind in KINDS for q in range(3)]


def lab(driver, monkeypatch):
    """Return a backend on one of ``DRIVERS``, and the chip behind it."""
    chip = Chip()
    controller, configs = DRIVERS[driver](chip, monkeypatch)
    parameters = qibolab.Parameters.model_validate(
        {"settings": {"relaxation_time": RELAXATION}, "native_gates": native_gates()}
    )
    parameters.configs.update(configs)
    qubits = {q: qibolab.Qubit.default(q, channels=list(KINDS)) for q in range(3)}
    platform = qibolab.Platform("lab", parameters, {"controller": controller}, qubits)
    return qibo.construct_backend("qibolab", platform=platform), chip


def _imported(driver, stand_in, packages):
    """Import a driver, with one object in place of all the vendor's modules."""
    missing = [name for name in packages.split() if name not in sys.modules]
    sys.modules.update(dict.fromkeys(missing, stand_in))
    try:
        return importlib.import_module(f"qibolab._core.instruments.{driver}")
    finally:
        for name in missing:
            del sys.modules[name]


def _wiring(place, acquisition=qibolab.AcquisitionConfig, flux=qibolab.DcConfig, lo=None):
    """Return the channels and their configurations. ``place`` gives each channel's address."""
    channels, configs = {}, {}
    for name in CHANNELS:
        qubit, kind = int(name[0]), name[2:]
        if kind == "flux":
            channels[name], configs[name] = qibolab.DcChannel(**place(name)), flux(offset=0)
        elif kind == "acquisition":
            channels[name] = qibolab.AcquisitionChannel(**place(name), probe=f"{qubit}/probe")
            configs[name] = acquisition(delay=FLIGHT[qubit], smearing=0, threshold=0.5, iq_angle=0)
        else:
            channels[name] = qibolab.IqChannel(**place(name), lo=lo)
            configs[name] = qibolab.IqConfig(frequency=5e9)
    return channels, configs


def qblox(chip, monkeypatch):
    vendor = "qblox_instruments qblox_instruments.qcodes_drivers"
    parts = " ".join(f"qblox_instruments.qcodes_drivers.{one}" for one in ("module", "sequencer"))
    packages = f"lark qcodes qcodes.instrument {vendor} {parts}"
    cluster = _imported("qblox.cluster", MagicMock(__version__="0.17.1"), packages)
    monkeypatch.setattr(cluster, "integration_lengths", MagicMock())

    class Offline(cluster.Cluster):
        _modules = property(lambda _: {1: MagicMock(is_qrm_type=True)})

        def connect(self, *_):
            pass

        disconnect = reset = _configure_modules = connect

        def _configure_sequencers(self, **_):
            self._cluster = MagicMock()
            return {}, {}

        def _execute(self, sequencers, programs, *_):
            events = [event for one in programs.items() for event in _sequencer(*one)]
            stored = [(on, *one) for on in programs for one in programs[on].acquisitions.items()]
            bits, data = chip.play(events, stored[0][2].num_bins), defaultdict(dict)
            for channel, name, acquisition in stored:
                bins = {"threshold": bits[channel, acquisition.index]}
                data[channel][str(name)] = {"acquisition": {"bins": bins}}
            return data

    channels, configs = _wiring(lambda _: {"path": "1/o1"})
    return Offline(name="", address="", channels=channels), configs


def _sequencer(channel, program):
    """Yield what one shot of a Q1ASM program plays."""
    samples = {wave.index: wave.data for wave in program.waveforms.values()}
    clock, phase, repeats = 0, 0.0, 1
    for line in program.program.lines:
        step, kind = line.instruction, type(line.instruction).__name__
        if kind == "Move":
            repeats = step.source
        elif kind == "SetPhDelta":
            phase += 2 * np.pi * step.value / 1e9
        elif kind == "Play":
            wave = samples[step.wave_0]
            played = Event(clock, len(wave), channel, wave[0], phase)
            yield from [played] * (played.kind != "acquisition")
        elif kind == "Acquire":
            yield played._replace(key=(channel, step.acquisition))
        if kind in ("Play", "Acquire", "Wait"):
            assert 4 <= step.duration < 2**16, f"A sequencer cannot time {step}"
            clock += step.duration * (repeats if str(line.label).startswith("wait") else 1)


def rfsoc(chip, monkeypatch):
    qibosoq = MagicMock()
    qibosoq.components.base.Config = SimpleNamespace
    qibosoq.components.pulses.Pulse = qibosoq.components.pulses.Rectangular = dict
    packages = "qibosoq qibosoq.components qibosoq.components.base qibosoq.components.pulses"
    board = _imported("qibosoq.board", qibosoq, packages)

    def server(commands, *_):
        events, clock, by_input = [], 0.0, defaultdict(list)
        for key, step in enumerate(commands["sequence"]):
            clock += 1000 * step["start_delay"]
            channel = CHANNELS[step["dac"]].replace("probe", "acquisition")
            drive = step["amplitude"], np.radians(step["relative_phase"])
            events.append(Event(clock, 1000 * step["duration"], channel, *drive, key))
            if step["type"] == "readout":
                by_input[step["adc"]].append(key)
        bits = chip.play(events, commands["cfg"]["reps"])
        # The board stores shot after shot, and the server takes that for reading after reading.
        stored = [np.array([bits[key] for key in keys], float).T for keys in by_input.values()]
        signal = [one.reshape(one.shape[::-1]) for one in stored]
        return signal, [0 * one for one in signal]

    monkeypatch.setattr(board, "client", SimpleNamespace(connect=server))
    monkeypatch.setattr(board, "asdict", vars)
    monkeypatch.setattr(sys.modules[f"{board.__package__}.convert"], "asdict", dict)
    channels, configs = _wiring(lambda name: {"path": str(CHANNELS.index(name))})
    return board.RFSoC(address=":0", channels=channels), configs


class _Qua:
    """The statements of one shot that take time or turn a frame."""

    def __init__(self):
        self.statements = []

    def __getattr__(self, name):
        return lambda *arguments, **_: self.statements.append((name, *arguments))

    @contextlib.contextmanager
    def program(self):
        self.statements = []
        yield self.statements

    stream_processing = contextlib.nullcontext
    dual_demod = Cast = MagicMock()


def quantum_machines(chip, monkeypatch):
    qm = MagicMock()
    for name in ("QuantumMachinesManager", "QuantumMachine", "QmApiWithDeprecations"):
        setattr(qm, name, type(name, (), {}))
    for name in ("QmPendingJob", "Variable", "_Variable", "_ResultSource"):
        setattr(qm, name, object)
    packages = "qm qm.qua qm.qua._dsl qm.api.v2.qm_api_old qm.simulate.credentials"
    controller = _imported("qm.controller", qm, packages)
    package, qua, shots = sys.modules[controller.__package__], _Qua(), []

    class Variable(int):
        def __lt__(self, count):
            """The loop over shots is the only comparison of this kind."""
            shots.append(count)

    for name in ("instructions", "acquisition"):
        module = sys.modules[f"{package.__name__}.program.{name}"]
        monkeypatch.setattr(module, "qua", qua)
        monkeypatch.setattr(module, "declare", lambda _: Variable())

    class Manager(controller.QuantumMachinesManager):
        def __init__(self, **_):
            pass

        def open_qm(self, config):
            return Machine(config)

    class Machine(controller.QuantumMachine):
        def __init__(self, config):
            self.config, self.queue, self.result_handles = config, self, self

        def compile(self, statements):
            self.streams = defaultdict(list)
            for (name, _), bits in chip.play(_opx(statements, self.config), shots[-1]).items():
                self.streams[name].append(bits)
            return "program"

        def get(self, name):
            stream = np.array(self.streams[name]).T
            return SimpleNamespace(
                fetch_all=lambda: stream[:, 0] if stream.shape[1] == 1 else stream
            )

        def add_compiled(self, *_):
            return self

        wait_for_execution = wait_for_all_values = add_compiled

    monkeypatch.setattr(controller, "QuantumMachinesManager", Manager)

    def place(name):
        fem = 2 if "flux" in name else 1
        return {"device": f"con1/{fem}", "path": str(1 + CHANNELS.index(name))}

    kinds = package.QmAcquisitionConfig, package.OpxOutputConfig
    channels, configs = _wiring(place, *kinds, lo="lo")
    configs["lo"] = package.MwFemOscillatorConfig(frequency=5.1e9)
    fems = {"con1/1": "MW", "con1/2": "LF"}
    return controller.QmController(address=":0", channels=channels, fems=fems), configs


def _opx(statements, config):
    """Yield what one shot of a QUA program plays."""
    clocks, frames = dict.fromkeys(config["elements"], 0), defaultdict(float)
    for name, *arguments in statements:
        if name == "align":
            elements = arguments or list(clocks)
            clocks |= dict.fromkeys(elements, max(clocks[element] for element in elements))
        elif name == "wait":
            assert arguments[0] >= 4
            clocks |= {on: clocks[on] + 4 * arguments[0] for on in arguments[1:] or clocks}
        elif name == "frame_rotation_2pi":
            frames[arguments[1]] += 2 * np.pi * arguments[0]
        elif name in ("play", "measure"):
            operation, element = arguments[:2]
            pulse = config["pulses"][config["elements"][element]["operations"][operation]]
            waves = [config["waveforms"][wave] for wave in pulse["waveforms"].values()]
            volts = complex(*(wave.get("samples", [wave.get("sample")])[0] for wave in waves))
            start, length = clocks[element], pulse["length"]
            key = f"{operation}_{element}_shots".replace("/", "|"), start
            yield Event(
                start, length, element, 2 * abs(volts), np.angle(volts) + frames[element], key
            )
            clocks[element] += length


def keysight(chip, monkeypatch):
    vendor = MagicMock()
    vendor.qcs.ChannelMapper, vendor.qcs.Channels, vendor.qcs.Scalar = MagicMock, str, float
    driver = _imported("keysight.qcs", vendor, "keysight")
    qcs = driver.qcs

    class Layer(list):
        def insert(self, channel, operation):
            self.append((channel, operation))

    class Program:
        def n_shots(self, shots):
            self.shots = shots
            return self

        def extend(self, *layers):
            self.layers = layers

    def apply(program):
        by_channel = defaultdict(list)
        for (channel, _), bits in chip.play(_layers(program.layers), program.shots).items():
            by_channel[channel].append(bits)
        found = {on: np.array(one).T if one[1:] else one[0] for on, one in by_channel.items()}
        return SimpleNamespace(results=SimpleNamespace(get_classified=lambda *_, **__: found))

    stand_ins = {
        "Layer": Layer,
        "Program": Program,
        "Delay": lambda duration: {"duration": duration},
        "IntegrationFilter": lambda probe: probe["duration"],
        "Acquisition": lambda integration_filter, **_: {"duration": integration_filter, "reads": 1},
        "HclBackend": lambda *_, **__: MagicMock(apply=apply),
    }
    stand_ins |= dict.fromkeys(["RFWaveform", "DCWaveform", "PhaseIncrement"], dict)
    for name, stand_in in stand_ins.items():
        setattr(qcs, name, stand_in)
    monkeypatch.setattr(driver, "time", MagicMock())
    acquisition = sys.modules[driver.__package__].QcsAcquisitionConfig
    channels, configs = _wiring(lambda name: {"path": name}, acquisition)
    maps = {"qcs_channel_map": MagicMock(), "virtual_channel_map": {on: on for on in CHANNELS}}
    return driver.KeysightQCS(address="", channels=channels, **maps), configs


def _layers(layers):
    """Yield what one shot of a QCS program plays. A layer starts when the last has ended."""
    clocks, frames = dict.fromkeys(CHANNELS, 0.0), defaultdict(float)
    for layer in layers:
        clocks = dict.fromkeys(clocks, max(clocks.values()))
        for channel, step in layer:
            start, length = clocks[channel], 1e9 * step.get("duration", 0)
            frames[channel] += step.get("phase", 0)
            if "reads" in step:
                assert abs(clocks[f"{channel[0]}/probe"] - PROBE[int(channel[0])] - start) < 1e-3
                yield Event(start, length, channel, key=(channel, start))
            elif "amplitude" in step and "probe" not in channel:
                phase = step.get("instantaneous_phase", 0) + frames[channel]
                yield Event(start, length, channel, step["amplitude"], phase)
            clocks[channel] += length


DRIVERS = {"Qblox": qblox, "RFSoC": rfsoc, "QM": quantum_machines, "Keysight": keysight}
