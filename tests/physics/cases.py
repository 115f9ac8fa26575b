import math

import pytest
import torch

from mrftorch.physics import FISP, BalancedSSFP, Delay, Inversion, Schedule, T2Prep

both_models = pytest.mark.parametrize("kind", [BalancedSSFP, FISP])


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def varied_schedule(frames, phase="spoiled"):
    frame = torch.arange(frames, dtype=torch.float64)
    phases = {
        "constant": 0.7,
        "alternating": math.pi * frame,
        "spoiled": math.radians(117) * frame * (frame + 1) / 2,
    }
    return Schedule(
        0.1 + torch.rand(frames, dtype=torch.float64),
        tr=0.01 + 0.004 * torch.rand(frames, dtype=torch.float64),
        te=0.002 + 0.003 * torch.rand(frames, dtype=torch.float64),
        rf_phase=phases[phase],
        inversion_time=0.02,
        preparations=[
            Delay(frames // 4, 0.03),
            Delay(frames // 2, 0.2),
            Inversion(frames // 2, 0.021, efficiency=0.9),
            T2Prep(3 * frames // 4, 0.05),
        ],
    )
