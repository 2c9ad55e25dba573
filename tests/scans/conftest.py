import numpy as np
import pytest
from PIL import ImageCms


@pytest.fixture
def picture():
    """Noise, so that any flip, shift or lost bit shows."""
    return np.random.default_rng(0).integers(0, 256, (37, 53, 3), np.uint8)


@pytest.fixture
def deep_picture():
    return np.random.default_rng(1).integers(0, 65536, (37, 53, 3), np.uint16)


@pytest.fixture(scope="session")
def profile():
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
