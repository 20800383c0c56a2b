from .auditory.cortex import auditory_cortex as auditory_cortex
from .auditory.sound import load_sound as load_sound
from .auditory.thalamus import thalamic_drive as thalamic_drive
from .signals.gamma import gbo as gbo
from .signals.population import lfp as lfp
from .signals.population import psth as psth
