"""How a measure is named, explained and drawn."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Wording:
    """All that tables, figures and the report know of a measure. Results keep and save it.

    Only `name` and `label` are needed. In the phrases, "{first}" stands for an edge's first region
    and "{time}" for its peak time. In the methods, "{lags}", "{max_lag}" and "{contrast}" stand for
    the test's.
    """

    name: str  # as in the tables' "kind" column: "steady"
    label: str  # the subject of a sentence: "steady coupling"
    unit: str = "value"  # of an estimate, as in "Difference in r"
    axis: str = ""  # over the subjects' values: "Correlation (r)"; by default the label
    of_edge: str = "whose value"  # "The clearest edge joins A and B, whose correlation is 0.3"
    methods: str = ""  # what is computed for each scan: "the Fisher-transformed correlation"
    procedure: str = ""  # whole sentences in place of that, where a phrase will not do
    sources: tuple[str, ...] = ()  # what those cite, as keys of the report's references
    caveat: str = ""  # a sentence that must stand beside any finding of this kind
    quantity: str = ""  # "... a difference in correlation of 0.1"; by default the label

    comparatives: tuple[str, str] = ("higher", "lower")  # "... in patients"
    trends: tuple[str, str] = ("rises", "falls")  # "... with age"
    qualifier: str = ""  # before either, in a legend: "at times"
    unsigned: str = ""  # in place of either, where signs are not worth counting: "the delay"
    plural: bool = False  # The label takes a plural verb.

    bounded: bool = False  # The values are correlations, to be averaged as Fisher z.
    view: str = "values"  # what shows an edge best: subjects' "values", or a curve by "lag", "time"
    line: str = "solid"  # or "dashed"; or "arrow", if the sign only says which end leads
    colours: tuple[str, ...] = ()  # of higher and lower edges; by default the next that are free

    @property
    def directed(self) -> bool:
        return self.line == "arrow"

    @property
    def is_size(self) -> bool:
        """Without a unit, the measure is a size that has no sign."""
        return not self.unit


DELAYS = "A delay need not be neural: blood transit and slice timing cause delays too."
CONDITION = Wording(
    "condition",
    "coupling",
    "r",
    "Difference in r",
    "whose correlation",
    procedure="Each scan's evoked response was regressed out (Cole et al., 2019), on the canonical "
    "haemodynamic response, four principal components of a family of others (Woolrich, Behrens and "
    "Smith, 2004) and a response to each onset. All curves were passed through one filter that "
    "partly flattens the spectrum below 0.1 Hz. Any mean response that the scans still shared was "
    "removed, and changes in amplitude with the conditions and over time were divided out. What "
    "each volume adds to an edge's correlation was then regressed on the conditions, convolved "
    "with the canonical response, giving each scan's {contrast} contrast.",
    quantity="correlation",
    sources=("Cole et al., 2019", "Woolrich, Behrens and Smith, 2004"),
)
SURFACE = Wording(
    "surface",
    "covariance functions",
    "",
    methods="unthresholded covariance functions",
    comparatives=("stronger", "weaker"),
    trends=("strengthens", "weakens"),
    plural=True,
)
LAG = replace(
    SURFACE,
    name="lag",
    label="lagged covariance",
    methods="cross-covariances at lags of up to {max_lag} volumes",
    caveat=DELAYS,
    plural=False,
)
PEARSON = Wording(
    "pearson", "Pearson correlation", "Fisher z", methods="Fisher-transformed correlations"
)
