"""Schedules, and the signal models that play them."""

from mrftorch.physics.models import FISP, BalancedSSFP
from mrftorch.physics.schedule import Delay, Inversion, Schedule, T2Prep

__all__ = ["FISP", "BalancedSSFP", "Delay", "Inversion", "Schedule", "T2Prep"]
