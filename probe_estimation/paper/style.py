"""Each method's colour, the same in every figure. The Okabe-Ito palette suits colour-blind readers."""

from probe_estimation.paper.experiments import OURS

COLORS = {
    "F0": "#0072B2",
    "F1": "#56B4E9",
    "F2": "#CC79A7",
    "F3": "#E69F00",
    "F4": "#D55E00",
    "IPLF": "#8C8C8C",
    OURS: "#009E73",
    "control": "#333333",
}
