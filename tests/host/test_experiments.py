"""The commands of docs/experiments.md show what the page claims, by the phases of the recorded x."""

import runpy
from types import SimpleNamespace

from helpers import ROOT

page = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/make_experiments.py")))


def test_the_chimera_goes_where_the_pacemaker_is():
    # Without a pacemaker a chimera may lie anywhere, so one such run could prove nothing.
    at_6, at_15, _ = page.phases_of_runs("pacemaker")
    assert page.has_a_chimera_at(6, *at_6, pacemaker=6)
    assert page.has_a_chimera_at(15, *at_15, pacemaker=15)


def test_the_second_ring_is_held_only_by_its_link_to_the_tweezers_ring():
    linked, apart, no_tweezer = (page.each_ring(*run) for run in page.phases_of_runs("two-rings"))
    assert [page.has_a_chimera_at(6.5, *ring) for ring in (*linked, *apart)] == [True, True, True, False]
    assert [page.is_in_step(*ring) for ring in (*apart, *no_tweezer)] == [False, True, True, True]


def test_the_clusters_are_those_of_the_design():
    (_, linked), (_, unlinked) = page.phases_of_runs("clusters")
    assert page.misses_deg(linked).max() < 10
    assert page.misses_deg(unlinked).max() > 45
