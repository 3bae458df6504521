"""The information about theta, as a utility like any other."""

import dataclasses

from jaxnest._checks import check_choice
from jaxnest._toolkit import Method, Nested, NestedMC, or_default
from jaxnest._trees import PyTree
from jaxnest.design._gain.plans import Bound, Plan, ProposalChoice
from jaxnest.design._gain.problems import gain_problem, plan_with_remedy
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._objectives.utility import Use, Utility


@dataclasses.dataclass(frozen=True, eq=False)
class InformationGain(Utility):
    """The expected information gain of one model, or a contrastive bound on it."""

    experiment: Experiment
    bound: Bound = None

    scale = 1.0
    has_one_problem = True

    def plan(self, design: PyTree, proposal: ProposalChoice, *, quiet: bool = False) -> Plan:
        return plan_with_remedy(self.experiment, design, proposal, self.bound, quiet=quiet)

    def problem(self, design: PyTree, plan: Plan, method: Method | None, use: Use) -> Nested:
        return gain_problem(self.experiment, design, plan, self.bound, method)

    def bounded(self, bound: Bound, method: Method | None) -> "InformationGain":
        check_choice("bound", bound, (None, "lower", "upper"))
        if isinstance(method, NestedMC):
            bound = bound or "upper"
        elif bound and not isinstance(or_default(method, NestedMC(1)), NestedMC):
            raise ValueError(
                "A bound has a fixed number of inner draws. Use method=NestedMC(draws)."
            )
        return InformationGain(self.experiment, bound)
