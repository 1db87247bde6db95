"""The tweezer on the first of two rings. It neither measures nor drives the second."""

import numpy as np

import tweezer_hil as th


class Tweezer(th.ControlLaw):
    def start(self):
        coupling, self.n = self.config.coupling, self.config.ring.n // 2
        links = coupling.strength * np.array(coupling.network)[: self.n, : self.n]
        places_above = (np.arange(self.n) - np.arange(self.n)[:, None]) % self.n
        self.links, self.side = links, np.where(places_above < self.n / 2, 1, -1)
        self.given_sigma = coupling.interaction.sin[0]

    def step(self, view):
        points = np.exp(1j * view.phases[: self.n])
        z1, z2 = points.reshape(2, -1).mean(axis=1)
        sigma = view.ks * (1 - abs(z1 + z2) / 2) + self.side * view.ka * (abs(z1) - abs(z2))
        # The network already gives every link a sine, so add only what is lacking.
        pulls = (self.links * (sigma - self.given_sigma)) @ points
        return {"shift": np.append((pulls / points).imag, np.zeros(self.n))}
