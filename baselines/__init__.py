"""The optimum, the paper's baselines, the timeout rule, and scores against them."""

from baselines.acoe.grid import Grid
from baselines.acoe.iteration import NotConverged
from baselines.evaluation import evaluate
from baselines.optimum import TooLarge, bucket_optimum, solve
from baselines.regret import regret_map
from baselines.rules import RULES, rule
from baselines.scoring import Score, score
from baselines.solution import Solution

__all__ = [
    "RULES",
    "Grid",
    "NotConverged",
    "Score",
    "Solution",
    "TooLarge",
    "bucket_optimum",
    "evaluate",
    "regret_map",
    "rule",
    "score",
    "solve",
]
