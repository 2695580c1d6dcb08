"""The arguments of each kind of kernel. Formulas and their callers both go by these names."""

from collections import namedtuple

FilterBuffers = namedtuple(
    "FilterBuffers",
    "theta row steps table scratch paths normals log_weights outside arrivals look_aheads ahead "
    "parameters",
)
SimulationBuffers = namedtuple(
    "SimulationBuffers", "theta row steps table scratch paths normals records"
)
GuideBuffers = namedtuple(
    "GuideBuffers",
    "theta row steps table last_step last_table nominal belief end look_aheads ahead",
)
MomentBuffers = namedtuple(
    "MomentBuffers", "theta row steps table nominal stiffness belief moments"
)
ForcingBuffers = namedtuple("ForcingBuffers", "theta span panel nodes values")
TableBuffers = namedtuple("TableBuffers", "theta steps forcing table")
StartBuffers = namedtuple("StartBuffers", "theta starts origins")
CellBuffers = namedtuple("CellBuffers", "theta row paths log_weights")
NoiseBuffers = namedtuple("NoiseBuffers", "words normals")
WalkBuffers = namedtuple(
    "WalkBuffers", "theta sds start normals chosen coordinates parameters paths"
)
SolverBuffers = namedtuple(
    "SolverBuffers",
    "theta parameters row steps control paths arrivals errors transition records point rates "
    "scratch",
)
LoopBuffers = namedtuple("LoopBuffers", "theta row steps table mean values record")
WeightBuffers = namedtuple("WeightBuffers", "log_weights largest weights")

# `theta` holds the parameters, and then these.
RHO, LOG_RHO = -2, -1
# The solver's `control`. An adaptive step covers SIZE of its piece, from BEGUN on, and looks no
# nearer than MARGIN to the piece's ends, where a condition on time may switch. One stage of it is
# at PLACE. For the exact step, SIZE is the share of the piece before any doubling.
CONTROLS = BEGUN, SIZE, MARGIN, TOLERANCE, IS_SHORTEST, IS_ROUGH, PLACE = range(7)
