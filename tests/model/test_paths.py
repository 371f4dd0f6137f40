"""The paths of a model's numbers, their printed names, and the roles that are declared for them."""

import pickle

import equinox as eqx
import numpy as np
import pytest

import dme_jax as dme
from dme_jax import Forces, Free, Model, Steps
from dme_jax._inference.optimise.unknowns import Unknowns
from dme_jax._inference.specification import specify
from dme_jax._model.lines import lineage
from dme_jax._model.numbers import POSITIVE
from dme_jax._model.unknowns import roles
from dme_jax._model.unknowns.parameters import leaves_of, require_values
from dme_jax._model.unknowns.paths import ParameterPath, Section

DATA = dme.Observations([10, 20, 40], trait_mean=[0.0, 1.0, 3.0])
TRAITS = ("gland", "bract")
PAIR = dme.Variances(additive=np.eye(2), environmental=np.eye(2))


def locus(**forces):
    return Model(Forces(**{"population_size": 100} | forces), dme.Frequency(0.3))


def test_names_are_printed_from_paths():
    forces = Forces(population_size=100, selection={"gland": dme.Truncation(Steps([1, 0.5], [3]))})
    paths = {str(x.path): x.path for x in leaves_of(Model(forces, PAIR, traits=TRAITS))}
    assert paths["selection.gland.kept.at"] == (
        ParameterPath(Section.FORCES, "selection", "gland", ("kept", "at"))
    )
    assert str(paths["start.additive"]._replace(entry=(0, 1))) == "start.additive[0,1]"
    assert "loci.effects" in paths


def test_a_lineage_keeps_the_names_and_domains_of_its_lines():
    forces = Forces(population_size=100, selection={"gland": dme.Truncation(0.5)})
    lines = {"a": Model(forces, PAIR, traits=TRAITS), "b": Model(forces, dme.Branch("a", 2))}
    own, whole = (
        {str(x.path): x.domain for x in leaves_of(model)}
        for model in (lines["a"], lineage(lines, "b"))
    )
    assert whole["selection.gland.kept"] == own["selection.gland.kept"]


@pytest.mark.parametrize("name", ["loci.mine", "near_optimum", "at", "p"])
def test_a_users_name_is_not_mistaken_for_a_part_of_the_model(name):
    def coordinates(name):
        model = locus(selected={name: dme.Selected(lambda p: p**3, Free(0.01))})
        unknowns = Unknowns(specify(model, DATA))
        assert unknowns.coordinates.names == [name]
        assert not unknowns.positions_where(lambda path: path.is_genetic)
        return unknowns.coordinates.box

    np.testing.assert_equal(coordinates(name), coordinates("plain"))


class Cycle(eqx.Module):
    amplitude: object
    period: object

    def __call__(self, t):
        return self.amplitude * (t / self.period % 1)


def test_one_declaration_gives_a_new_class_its_domain_unit_and_coordinate(monkeypatch):
    declared = {"amplitude": lambda force: force, "period": roles.Role(POSITIVE)}
    monkeypatch.setitem(roles.ROLES, Cycle, declared)
    model = locus(selection=Cycle(Free(0.0), Free(8.0)))
    found = Unknowns(specify(model, DATA)).coordinates
    constant = Unknowns(specify(locus(selection=Free(0.0)), DATA)).coordinates
    assert found.names == ["selection.amplitude", "selection.period"]
    assert found.is_log.tolist() == [False, True] and found.lower.tolist() == [-np.inf, 0]
    assert found.units[0] == constant.units[0] != 1
    with pytest.raises(ValueError, match="selection.period is -1"):
        require_values(locus(selection=Cycle(0.1, -1.0)))


def test_a_long_list_of_lines_is_abbreviated_and_survives_pickling():
    shared = Free(0.0)
    models = {name: locus(selection=shared) for name in "abcd"} | {"e": locus()}
    unknowns = pickle.loads(pickle.dumps(Unknowns(specify(models, dict.fromkeys(models, DATA)))))
    assert unknowns.coordinates.names == ["a+b+c+d.selection"]
    assert unknowns.short_names == ["a+…+d.selection"]


def test_a_number_is_not_swept_both_for_all_traits_and_for_one():
    model = Model(Forces(population_size=100), PAIR, traits=TRAITS)
    with pytest.raises(ValueError, match="both for all traits and for one"):
        dme.sweep(model, [1], {"initial_trait_mean": [0], "initial_trait_mean.gland": [1]})
