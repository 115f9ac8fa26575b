"""Small Pulseq files, written by pypulseq."""

import warnings

import numpy as np
import pypulseq as pp

FOV, MATRIX, THICKNESS, SAMPLES = 0.2, 16, 5e-3, 200
LIMITS = {"system": pp.Opts(max_grad=900, grad_unit="mT/m", max_slew=1e5, slew_unit="T/m/s", B0=3)}


class Builder:
    def __init__(self, spoiler=4):
        self.sequence, self.spoiler, self.arms = pp.Sequence(**LIMITS), spoiler, 0
        self.sequence.set_definition("FOV", [FOV, FOV, THICKNESS])

    def add(self, *events):
        self.sequence.add_block(*events)
        return self

    def wait(self, seconds):
        return self.add(pp.make_delay(seconds))

    def area(self, channel, area, duration=1e-3):
        return pp.make_trapezoid(channel, area=area, duration=duration, **LIMITS)

    def spoil(self, cycles=330):
        return self.add(self.area("z", cycles / THICKNESS, 4e-3))

    def hard(self, degrees, phase=0, duration=4e-4, use="excitation", **options):
        flip, phase = np.radians(degrees), np.radians(phase)
        return self.add(
            pp.make_block_pulse(flip, duration=duration, phase_offset=phase, use=use, **options, **LIMITS)
        )

    def invert(self):
        pulse = pp.make_adiabatic_pulse("hypsec", duration=8e-3, beta=800, mu=4.9, use="inversion", **LIMITS)
        return self.add(pulse).spoil()

    def t2_prepare(self, duration, crusher=0.0, tip_up=180):
        self.hard(90)
        for after in (lambda: self.hard(180, 90), lambda: self.hard(90, tip_up)):
            self.add(self.area("x", crusher or 1e-9, round(duration / 2 - 4e-4, 5)))
            after()
        return self.spoil()

    def saturate_fat(self):
        options = {"duration": 8e-3, "bandwidth": 430, "freq_ppm": -3.45, "use": "saturation"}
        return self.add(pp.make_gauss_pulse(np.radians(110), **options, **LIMITS))

    def adc(self, phase=0.0):
        return pp.make_adc(SAMPLES, dwell=1e-5, phase_offset=phase, **LIMITS)

    def frame(self, degrees, phase=0.0, *, read=True, height=0.0, kz=0.0, receiver=None, rewind=1, product=4):
        """A TR of 7.2 ms with a spiral arm, turned by the golden angle from the last."""
        pulse, select, rephase = pp.make_sinc_pulse(
            np.radians(degrees), duration=1e-3, slice_thickness=THICKNESS, time_bw_product=product,
            apodization=0.5, return_gz=True, use="excitation", delay=1e-4, **LIMITS,
        )  # fmt: skip
        pulse.freq_offset = select.amplitude * height
        pulse.phase_offset = phase - 2 * np.pi * pulse.freq_offset * pulse.center
        time = np.linspace(0, 1, SAMPLES + 1)
        k = MATRIX / FOV / 2 * time * np.exp(1j * (6 * np.pi * time + 2.39996 * self.arms))
        self.arms += read and height >= 0
        spiral = [
            pp.make_arbitrary_grad(axis, np.diff(part) / 1e-5, first=0, last=0, **LIMITS)
            for axis, part in (("x", k.real), ("y", k.imag))
        ]
        self.add(pulse, select, pp.make_delay(1.2e-3)).add(self.area("z", rephase.area + kz))
        self.add(*spiral, *([self.adc(phase if receiver is None else receiver)] if read else []))
        back = [
            self.area(axis, 1e-9 - rewind * part[-1], 3e-3) for axis, part in (("x", k.real), ("y", k.imag))
        ]
        return self.add(*back, self.area("z", self.spoiler / THICKNESS + rephase.area - kz, 3e-3))

    def train(self, count=30, alternate=False, **options):
        """A lobe of flips that change by a few degrees from frame to frame, as in published schedules."""
        for frame in range(count):
            self.frame(
                5 + count * np.sin(np.pi * frame / count), np.pi * (alternate and frame % 2), **options
            )
        return self

    def trigger(self, duration=0.05):
        return self.add(pp.make_trigger("physio1", duration=duration, **LIMITS))

    def write(self, path):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.sequence.write(str(path), check_timing=False)
        return path
