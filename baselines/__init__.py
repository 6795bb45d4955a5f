"""The optimum, a lower bound, the simple rules, and scores against them."""

from baselines.acoe.grid import Grid
from baselines.acoe.iteration import NotConverged
from baselines.bound.search import lower_bound
from baselines.evaluation import evaluate
from baselines.optimum import bucket_optimum, solve
from baselines.refinement import TooLarge
from baselines.regret import regret_map
from baselines.rules import RULES, rule
from baselines.scores import FamilyScore, Score
from baselines.scoring import score
from baselines.solution import Solution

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
]
