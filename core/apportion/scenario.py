"""What a user asks for: a total, the agents that share it, and how they negotiate."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from apportion.costs import MAX_PRICE, Cost, Custom, Exponential, Model, Number
from apportion.names import check_name

SCENARIO_VERSION = 1
MAX_AGENTS = 200_000
MAX_ROUNDS = 10_000_000

Name = Annotated[str, AfterValidator(check_name)]
Shape = Literal["auto", "ring", "path", "star", "grid", "complete"]
LossPolicy = Literal["redistribute", "hold"]
Grace = Annotated[float, Field(ge=0.2, le=3600)]


class Placeholder(Model):
    """An agent whose node brings its own limits and cost."""

    id: Name
    start: Number | None = None
    fallback: Number = 0.0


class Agent(Model):
    """One agent: its limits, its cost, and the share that it takes when it is on its own."""

    id: Name
    min: Number = 0.0
    max: Number
    cost: Cost
    start: Number | None = None
    fallback: Number = 0.0

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:.12g}) is above max ({self.max:.12g})")
        if isinstance(self.cost, Exponential) and self.marginal(self.max) > MAX_PRICE:
            raise ValueError("min and max are too close for an exponential cost; make them equal")
        if isinstance(self.cost, Custom):  # try the user's functions while the error can be shown
            self.value(self.min)
            self.value(self.max)
            self.cost.segments(self.min, self.max)
        return self

    def value(self, share: float) -> float:
        """The cost of a share."""
        return self.cost.value(share, self.min, self.max)

    def marginal(self, share: float) -> float:
        """The marginal cost at a share."""
        return self.cost.marginal(share, self.min, self.max)


def _entry_kind(entry: object) -> str:
    if isinstance(entry, dict):
        return "placeholder" if entry.keys() <= {"id", "start", "fallback"} else "agent"
    return "placeholder" if isinstance(entry, Placeholder) else "agent"


Entry = Annotated[
    Annotated[Agent, Tag("agent")] | Annotated[Placeholder, Tag("placeholder")],
    Discriminator(_entry_kind),
]


class Graph(Model):
    """Links given one by one, or as a 0/1 matrix in the order of the agents."""

    edges: tuple[tuple[Name, Name], ...] | None = None
    adjacency: tuple[tuple[Annotated[int, Field(ge=0, le=1)], ...], ...] | None = None


Topology = Annotated[
    Annotated[Shape, Tag("shape")] | Annotated[Graph, Tag("graph")],
    Discriminator(lambda value: "graph" if isinstance(value, dict | Graph) else "shape"),
]


class ReplicatorSettings(Model):
    """The paper's Δt and T1."""

    step: Literal["auto"] | Annotated[Number, Field(gt=0)] = "auto"
    rounds: int = Field(default=10, ge=0, le=MAX_ROUNDS)


class ConsensusSettings(Model):
    """How the two costs are compared. `rounds` is the paper's T2, used by `average` alone."""

    method: Literal["tree", "average"] = "tree"
    rounds: int = Field(default=200, ge=1, le=MAX_ROUNDS)


class Scenario(Model):
    """A whole problem. Whether the limits can meet the total is left to whoever solves it."""

    version: int = Field(default=SCENARIO_VERSION, ge=1, le=SCENARIO_VERSION)
    total: Number
    unit: Name | None = None
    topology: Topology = "auto"
    replicator: ReplicatorSettings = Field(default_factory=ReplicatorSettings)
    consensus: ConsensusSettings = Field(default_factory=ConsensusSettings)
    on_loss: LossPolicy = "redistribute"
    grace: Grace = 5.0
    agents: tuple[Entry, ...] = Field(max_length=MAX_AGENTS)
