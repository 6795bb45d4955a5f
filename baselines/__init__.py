"""The optimum, a lower bound, the simple rules, and scores against them."""

from aoi_env.base.packages import add_users_baselines
from aoi_env.base.renames import keep_importable
from baselines.bounds.lower_bound import lower_bound
from baselines.errors import NotConverged, TooLarge
from baselines.moved import OLD_NAMES
from baselines.rules.named import RULES, rule
from baselines.scoring.evaluation import evaluate, score
from baselines.scoring.regret import regret_map
from baselines.scoring.scores import FamilyScore, Score
from baselines.scoring.values import true_values
from baselines.solver.acoe.grid import Grid
from baselines.solver.optimum import bucket_optimum, solve
from baselines.solver.solution import Solution

__all__ = [
    "RULES",
    "FamilyScore",
    "Grid",
    "NotConverged",
    "Score",
    "Solution",
    "TooLarge",
    "bucket_optimum",
    "evaluate",
    "lower_bound",
    "regret_map",
    "rule",
    "score",
    "solve",
    "true_values",
]

keep_importable(__name__, OLD_NAMES)
add_users_baselines()
