"""Switches off downloads, version checks and telemetry. Import it first: some libraries check while they load."""

import os

os.environ.update(
    DO_NOT_TRACK="1",
    HF_DATASETS_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_HUB_OFFLINE="1",
    LIGHTLY_DID_VERSION_CHECK="True",
    NO_ALBUMENTATIONS_UPDATE="1",
    RAY_USAGE_STATS_ENABLED="0",
)
