tweezer run serial12 --set plant.backend=examples/own_backend.py:MyPlant --set loop.pacing=simulated --set loop.duration_s=15
