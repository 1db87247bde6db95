import pytest
import tweezer_hil as th
from tweezer_hil.testing import PlantContract


class TestMine(PlantContract):
    @pytest.fixture
    def config(self):
        return th.load_config("vdp12", {"plant.backend": "examples/own_backend.py:MyPlant"})
