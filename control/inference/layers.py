"""How scenarios and priors enter a problem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..compiled.checks import listed
from ..compiled.layer import Layer, Opener
from ..compiled.statement import Statement
from ..errors import ModelError
from ..linear.matrices import Resources
from ..unknowns.roles import Role, is_among
from .ensemble import Ensemble, WarmStart
from .groups import Groups
from .member import Member
from .precision import CompiledPrior
from .prior import Prior
from .prior_model import PriorModel, Priors
from .scenario_data import ScenarioData
from .scenarios import Scenarios, probabilities
from .usage import common_constraints


def inference_layers(
    statement: Statement, scenarios: Scenarios | None, prior: Prior | Sequence[Prior] | None
) -> list[Layer]:
    """Innermost first. A prior counts once, however many scenarios there are."""
    if scenarios is not None and not isinstance(scenarios, Scenarios):
        raise ModelError(f"scenarios must be Scenarios(...), not {scenarios!r:.80}.")
    groups = Groups(statement.mesh, None if scenarios is None else scenarios.comm)
    layers: list[Layer] = []
    if scenarios is not None:
        layers.append(ScenarioLayer(statement, scenarios, groups))
        statement = layers[-1].statement
    if priors := listed(() if prior is None else prior):
        layers.append(PriorLayer(statement, priors, groups))
    return layers


class ScenarioLayer(Layer):
    def __init__(self, statement: Statement, scenarios: Scenarios, groups: Groups) -> None:
        self.scenarios, self.groups, self.comm = scenarios, groups, groups.comm
        self._data, self._warm_start = ScenarioData(scenarios, statement), WarmStart()
        self.statement = replace(statement, data=self._data.in_time)
        self._statement = statement
        mine = groups.share(len(probabilities(scenarios)))
        with groups.together():
            for index in mine:
                self._data.of(index)

    def wrap(self, open_inner: Opener, resources: Resources) -> Ensemble:
        weights, groups = probabilities(self.scenarios), self.groups
        mine = groups.share(len(weights))
        with groups.together():
            members = [Member(index, self._data, partial(open_inner, resources)) for index in mine]
        first = members[0].model
        own = [level.state.function for level in first.levels.free]
        own = own if first.compiled.merges_constraints else self._statement.states
        common = common_constraints(self._statement, self.scenarios.data, own)
        return Ensemble(members, groups, weights, self.scenarios.risk, common, self._warm_start)


class PriorLayer(Layer):
    def __init__(self, statement: Statement, priors: list[Prior], groups: Groups) -> None:
        self.statement, self.priors, self.groups = statement, priors, groups
        for prior in priors:
            if not isinstance(prior, Prior):
                raise ModelError(f"prior must be a Prior or a list of them, not {prior!r:.80}.")
            if not is_among(prior.control, statement.controls):
                raise ModelError("A prior must be for one of the controls, with no abs() of it.")
            arguments = [prior.mean, prior.sigma, prior.length]
            statement.roles().refuse(arguments, Role, "A prior", "Pass a copy() for its values.")
        if len({id(prior.control) for prior in priors}) < len(priors):
            raise ModelError("A control has two priors.")
        self._compiled = [CompiledPrior(prior, statement.mesh) for prior in priors]

    def wrap(self, open_inner: Opener, resources: Resources) -> PriorModel:
        inner = open_inner(resources)
        with self.groups.together():
            priors = Priors(self._compiled, inner, self.groups, resources)
        return PriorModel(inner, priors)
