"""A Bloch simulation of a .seq file, block by block from pypulseq. It shares no code with mrftorch."""

import warnings

import numba
import numpy as np
import pypulseq
import scipy.special


def load(path):
    sequence = pypulseq.Sequence()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sequence.read(str(path), remove_duplicates=False)
    return sequence


def gradient_area(gradient, times):
    if gradient is None:
        return np.zeros(len(times))
    if gradient.type == "trap":
        corners = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        values = gradient.amplitude * np.array([0, 1, 1, 0])
    else:
        corners = gradient.delay + np.array([0, *gradient.tt, gradient.shape_dur])
        values = np.array([gradient.first, *gradient.waveform, gradient.last])
    fine = np.union1d(corners, np.clip(times, corners[0], corners[-1]))
    values = np.interp(fine, corners, values)
    return np.interp(times, fine, np.cumsum([0, *(np.diff(fine) * (values[1:] + values[:-1]) / 2)]))


def timeline(sequence, readouts, heartbeat):
    """Rows of duration, the two parts of the nutation angle, the moment along z, and the phase of any ADC."""
    rows, since_trigger = [], None
    for number in sequence.block_events:
        block = sequence.get_block(number)
        if hasattr(block, "trigger") and heartbeat is not None:
            if since_trigger is not None:
                rows.append([[heartbeat - since_trigger, 0, 0, 0, np.nan]])
            since_trigger = 0
        if since_trigger is not None:
            since_trigger += block.block_duration
        edges, rf, adc = [0, block.block_duration], block.rf, block.adc
        if rf is not None:
            steps = max(int(rf.shape_dur * (5e4 + 20 * abs(rf.freq_offset))), 25)
            edges += [*(rf.delay + np.linspace(0, rf.shape_dur, steps + 1))]
        if adc is not None:
            edges.append(adc.delay + adc.dwell / 2)
        edges = np.unique(edges)
        nutation, read = np.zeros(len(edges) - 1, complex), np.full(len(edges) - 1, np.nan)
        if rf is not None:
            fine = (np.arange(round(rf.shape_dur / 1e-6)) + 0.5) * 1e-6
            phase = rf.phase_offset + 2 * np.pi * (rf.freq_offset + 127.7 * rf.freq_ppm) * fine
            turns = 2e-6 * np.pi * np.interp(fine, rf.t, rf.signal) * np.exp(1j * phase)
            np.add.at(nutation, np.searchsorted(edges, rf.delay + fine) - 1, turns)
        if adc is not None:
            read[np.searchsorted(edges, adc.delay + adc.dwell / 2) - 1] = adc.phase_offset
        moments = np.diff(gradient_area(block.gz, edges))
        rows.append(np.column_stack([np.diff(edges), nutation.real, nutation.imag, moments, read]))
        if (readouts := readouts - (adc is not None)) == 0:
            break
    return np.concatenate(rows)


@numba.njit(fastmath={"contract", "reassoc"})
def play(rows, heights, t1, t2, df):
    signal = np.zeros(len(rows), np.complex128)
    e1, e2 = np.exp(-rows[:, 0] / t1 / 2), np.exp(-rows[:, 0] / t2 / 2)
    for height in heights:
        x, y, z = 0.0, 0.0, 1.0
        for step in range(len(rows)):
            x, y, z = x * e2[step], y * e2[step], 1 + (z - 1) * e1[step]
            u, v, w = rows[step, 1], rows[step, 2], 2 * np.pi * (rows[step, 3] * height + df * rows[step, 0])
            angle = np.sqrt(u * u + v * v + w * w) + 1e-30
            u, v, w, cos, sin = u / angle, v / angle, w / angle, np.cos(angle), np.sin(angle)
            along = (u * x + v * y + w * z) * (1 - cos)
            x, y, z = (
                x * cos + (v * z - w * y) * sin + u * along,
                y * cos + (w * x - u * z) * sin + v * along,
                z * cos + (u * y - v * x) * sin + w * along,
            )
            x, y, z = x * e2[step], y * e2[step], 1 + (z - 1) * e1[step]
            signal[step] += x + 1j * y
    return signal / len(heights)


def simulate(path, tissues, *, span, centre=0.0, count=601, readouts=-1, heartbeat=None, df=0.0):
    """The first sample (tissues, readouts) of every ADC, from `count` spins over `span` metres along z."""
    rows = timeline(load(path), readouts, heartbeat)
    heights, read = centre + span * ((np.arange(count) + 0.5) / count - 0.5), ~np.isnan(rows[:, 4])
    return np.array([play(rows, heights, *each, df)[read] * np.exp(-1j * rows[read, 4]) for each in tissues])


def difference(signal, reference):
    """Relative to the reference, after the best complex factor."""
    signal = np.asarray(signal)
    scaled = signal * np.vdot(signal, reference) / np.vdot(signal, signal)
    return np.linalg.norm(scaled - reference) / np.linalg.norm(reference)


def scan_of_discs(path, tissues, *, radius, heartbeat=None, coils=2, **options):
    """Readouts (n, coils, samples) of a ring of discs, one for each tissue; and the discs' centres in metres.

    Each sample is a disc's Fourier transform times its signal, which decays with T2 during the readout.
    """
    sequence = load(path)
    signals = simulate(path, tissues, heartbeat=heartbeat, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        k, *_, times = sequence.calculate_kspace()
    k = np.nan_to_num(k[0] + 1j * k[1]).reshape(signals.shape[1], 1, -1)
    centres = 2.2 * radius * np.exp(2j * np.pi * (np.arange(len(tissues)) / len(tissues) + 0.03))
    # A coil is a uniform sensitivity with a wave across it.
    waves = 0.08 / radius * np.exp(1j * np.arange(coils))[:, None]
    data = 0
    for signal, centre, (_, t2) in zip(signals, centres, tissues, strict=True):
        for shifted, weight in ((k, 1), (k - waves, 0.5)):
            argument = 2 * np.pi * radius * np.abs(shifted) + 1e-9
            disc = (
                scipy.special.j1(argument) / argument * np.exp(-2j * np.pi * (shifted * centre.conj()).real)
            )
            data = data + weight * disc * signal[:, None, None] * np.exp(
                (times[0] - times[: k.shape[-1]]) / t2
            )
    return data, np.c_[centres.real, centres.imag]
